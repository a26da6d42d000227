"""Cut a formula into tokens, and point at a place in it."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from spvmp.errors import SpvmpError

MAX_LENGTH = 20_000
_SHOWN = 60

# Anything beyond ASCII may be part of a name, but for a word processor's dashes and quotes.
_LETTER = r"[A-Za-z_.]|[^\x00-\x7f\s\u2010-\u201f\u2212]"
_NAME = rf"(?:{_LETTER})(?:{_LETTER}|[0-9])*"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\ufeff]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>{_NAME})
    |(?P<quoted>`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|\|\||%in%|%/%|%%|//|[<>=!]=|[-+*/^:~|&!<>%=,()\[\]{{}}])""",
    re.VERBOSE,
)
_PLAIN_NAME = re.compile(rf"(?!\.[0-9]){_NAME}")


class Place(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def end(self) -> int: ...


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class Misplaced(Exception):
    """A fault at one place in a formula. `pointing_into` turns it into a refusal."""

    def __init__(self, place: Place, message: str) -> None:
        super().__init__(message)
        self.start, self.end = place.start, place.end


@contextmanager
def pointing_into(formula: str) -> Iterator[None]:
    """Refuse with the formula shown, and the place of the fault underlined."""
    try:
        yield
    except Misplaced as fault:
        first, last = max(fault.start - _SHOWN, 0), min(fault.end, fault.start + _SHOWN)
        before = "..." * (first > 0) + formula[first : fault.start]
        after = formula[fault.start : last + _SHOWN] + "..." * (last + _SHOWN < len(formula))
        line = re.sub(r"\s", " ", before + after)
        underline = " " * len(before) + "^" * max(last - fault.start, 1)
        raise SpvmpError(f"{fault}\n    {line}\n    {underline}") from None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    folded = {each.casefold(): each for each in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {quote(folded[nearest[0]])}?" if nearest else ""


def quote(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if _PLAIN_NAME.fullmatch(name) else f"`{name}`"


def tokenize(formula: str) -> list[Token]:
    """The tokens, and a last one of kind "end"."""
    if len(formula) > MAX_LENGTH:
        raise SpvmpError(f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}.")
    tokens, position = [], 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            character = formula[position]
            raise Misplaced(Token("", character, position, position + 1), _stray(character))
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match.group(), position, match.end()))
        position = match.end()
    return [*tokens, Token("end", "", position, position)]


def _stray(character: str) -> str:
    if character in "`\"'":
        return f"This {character} is never closed, or encloses nothing."
    if character == "$":
        return "Write a column's name alone, without the frame's. Put `backticks` round a name that has a $."
    if not character.isascii():
        return f"A formula cannot hold {character!r}. Retype it as a plain quote or minus sign."
    return f"A formula cannot hold {character!r}. Put `backticks` round a column name that has it."
