"""The container of a saved fit: a zip of one JSON document and the bytes of its arrays.

Nothing here unpickles, and no size stated in the file is believed before it is checked.
"""

import io
import json
import os
import secrets
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spvmp.arrays import Array
from spvmp.errors import SpvmpError
from spvmp.io import migrations, packing
from spvmp.io.limits import Budget, DamagedFile, require

FORMAT = "spvmp fit"
VERSION = 2

_DOCUMENT = "fit.json"
# Once parsed, a byte of JSON can take this many.
_JSON_EXPANSION = 32
# Members larger than this are compressed at the quickest level.
_QUICK_BYTES = 1 << 18


def write(path: Path, contents: dict[str, Any]) -> None:
    """Write beside `path` and then rename, so that a reader sees the old file or the whole new one."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise SpvmpError(f"Cannot save to {str(path)!r}: it is not an ordinary file. Give a file's name.")
    draft = target.with_name(f".spvmp-{secrets.token_hex(8)}.partial")
    try:
        with open(draft, "xb") as file:
            _write_zip(file, contents)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode & 0o777)
        os.replace(draft, target)
    except OSError as error:
        raise SpvmpError(f"Cannot save to {str(path)!r}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _write_zip(file: BinaryIO, contents: dict[str, Any]) -> None:
    def add(name: str, raw: Any, compressed: bool) -> None:
        method = zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED
        # A bare ZipInfo has a fixed date, so the same fit always gives the same bytes.
        archive.writestr(zipfile.ZipInfo(name), raw, method, 1 if len(raw) > _QUICK_BYTES else 6)

    packer, headers = packing.Packer(), []
    document = {"format": FORMAT, "version": VERSION, **packer.pack(contents)}
    with zipfile.ZipFile(file, "w") as archive:
        for number, array in enumerate(packer.arrays):
            header, raw = packing.to_bytes(array)
            add(str(number), raw.data, header["shuffled"])
            headers.append(header)
        add(_DOCUMENT, json.dumps(document | {"arrays": headers}, separators=(",", ":")), True)


def read(path: Path, max_bytes: float | None = None) -> tuple[dict[str, Any], Budget]:
    """The contents in the latest version. A damaged file may raise anything: the caller words the refusal."""
    with _open(path) as file:
        if file.read(2) != b"PK":
            raise _foreign(path)
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise _foreign(path)
            file_size = os.fstat(file.fileno()).st_size
            budget = Budget(path, file_size, max_bytes)
            _check_sizes(archive.infolist(), file_size, budget)
            document = json.loads(_member(archive, _DOCUMENT))
            _check_version(document, path)
            if document["version"] == 1:
                return migrations.from_version_1(document, partial(_member, archive), budget), budget
            return _contents(archive, document, budget), budget


def _contents(archive: zipfile.ZipFile, document: dict[str, Any], budget: Budget) -> dict[str, Any]:
    headers = document["arrays"]
    # An array counts in full at each use, since each use may be copied or worked on.
    for number in packing.uses(document):
        packing.claim_array(np.dtype(headers[number]["type"]), headers[number]["shape"], budget)

    @cache
    def array(number: int) -> Array:
        return packing.from_bytes(headers[number], _member(archive, str(number)))

    rest = {key: each for key, each in document.items() if key not in ("format", "version", "arrays")}
    contents: dict[str, Any] = packing.unpack(rest, array)
    return contents


def _open(path: Path) -> io.BufferedReader:
    try:
        if path.exists() and not path.is_file():
            raise SpvmpError(f"Cannot read {str(path)!r}: it is not an ordinary file.")
        return open(path, "rb")
    except OSError as error:
        raise SpvmpError(f"Cannot read {str(path)!r}: {error.strerror or error}.") from error


def _foreign(path: Path) -> SpvmpError:
    return SpvmpError(
        f"{str(path)!r} is not a saved spvmp fit. load() reads only what fit.save() wrote, never a pickle."
    )


def _check_version(document: Any, path: Path) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DamagedFile("it has no valid format version")
    if version > VERSION:
        raise SpvmpError(
            f"{str(path)!r} has format version {version}, which is newer than the version {VERSION} "
            "that this spvmp reads. Upgrade spvmp."
        )


def _check_sizes(members: list[zipfile.ZipInfo], file_size: int, budget: Budget) -> None:
    known = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
    require(all(member.compress_type in known for member in members), "it is compressed in an unknown way")
    require(sum(member.compress_size for member in members) <= file_size, "its parts overlap")
    budget.claim(
        sum(each.file_size * (_JSON_EXPANSION if each.filename == _DOCUMENT else 1) for each in members)
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)
