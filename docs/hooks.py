"""MkDocs hooks that let the same Markdown read well in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
SOURCES = (
    "README.md CONTRIBUTING.md CITATION.cff LICENSE data/README.md benchmarks/reference/data/README.md "
    "docs/**/*.md docs/**/*.png docs/**/*.svg vignettes/*.md vignettes/**/*.png"
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Lay the site out as the repository is, so that links between its folders hold in both."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(ROOT).as_posix() for pattern in SOURCES.split() for path in ROOT.glob(pattern)]
    return Files(
        theme + [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    )


def on_page_markdown(markdown: str, **_: object) -> str:
    """GitHub needs a bar escaped in a table's code, whereas Python-Markdown would print the backslash."""

    def unescaped(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", unescaped, markdown, flags=re.MULTILINE)
