"""Recognise text that is not the factor it seems: numbers, dates, or one level typed two ways."""

import re
import unicodedata
from collections.abc import Iterator

from spvmp.arrays import Array
from spvmp.design.data.formatting import listing
from spvmp.errors import SpvmpError

# Up to this many distinct whole numbers or dates, held as text, pass for the codes of a factor.
HANDFUL = 6
_MOST_INSPECTED = 2000

_CURRENCY = r"(?:[$€£¥₹]|CHF|EUR|USD|GBP|kr\.?)?"
_NUMBER = re.compile(
    rf"'?[<>≤≥~(]?\s*[-+−–]?\s*{_CURRENCY}\s*[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s*[%‰]?{_CURRENCY}[-)*]?"
)
_PLAIN_NUMBER = re.compile(r"-?[0-9.]+")
_MEASUREMENT = re.compile(r"[-+−]?\d[\d.,]*\s?(?P<unit>[^\d\s]{1,6})")
_DAY = r"\d{1,4}[-/.]\s?\d{1,2}[-/.]\s?\d{1,4}|\d{4}[-/]\d\d"
_MONTH = r"(?:\d{1,2}[-/. ]+)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+\d[\d, ]*"
_TIME = r"\d{1,2}:\d\d(?::[\d.]+)?\s*(?:[ap]m|z|utc|[-+][\d:]+)?"
_DATE = re.compile(rf"(?:\w+day, )?(?:{_DAY}|{_MONTH})(?:[ t]*{_TIME})?|{_TIME}", re.IGNORECASE)
_MISSING = re.compile(r"#.*|n\.?/?a\.?|n\.?d\.?|nan|null|none|missing|[-–—?.*]+", re.IGNORECASE)

_MARK = r"""[.,;:!?"`“”„‘’_/\\|~^()\[\]{}·•†\x00-\x08\xad\u0301\u200b-\u200f\u2060\ufeff\ufffd]"""
# The first group is punctuation that is part of a number, as in 1.1, 1_1 and .5.
_STRAY = re.compile(rf"((?<=\d)(?:{_MARK}| ){{1,3}}(?=\d)|[.,](?=\d))|{_MARK}|(?<=[^\W\d])[-'](?=\w)")
# These often mean something, so they are suspect only on a level that is rare beside its twin.
_SIGNS = "+-−–—#*'=<>%&@$ "
_NOT_ALPHANUMERIC = re.compile(r"[^\w\0]|_")
_RARE = 0.2
_GRADE_OR_NUMBER = re.compile(r"[a-fo]{1,3}\d?|.|[\d.,]+")


def disguise(levels: Array, handful: int = HANDFUL) -> str | None:
    """What a text column seems to hold instead of levels, with the way out, or None."""
    # Stray words sort to either end of numbers, so the ends are always inspected.
    inspected = dict.fromkeys([*levels[:: 1 + len(levels) // _MOST_INSPECTED], *levels[:3], *levels[-3:]])
    texts = [text.strip()[:100] for text in inspected]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if len(dates) > max(handful, len(texts) / 2):
        return f"dates as text ({listing(dates, 3)}). Convert it with pandas.to_datetime, stating the format"
    numbers = [text for text in texts if _NUMBER.fullmatch(text)] or _measurements(texts)
    others = sorted(set(texts) - set(numbers))
    formatted = [text for text in numbers if not _PLAIN_NUMBER.fullmatch(text)]
    gaps = len(numbers) > 2 and others and all(map(_MISSING.fullmatch, others))
    decimals = any(re.search(r"[.,%$€£¥]", text) for text in numbers)
    if len(numbers) <= len(others) or not (len(numbers) > handful or decimals or gaps):
        return None
    beside = f", beside {listing(others)}" if others else ""
    return (
        f"numbers as text ({listing(formatted or numbers)}{beside}). One stray cell, even of spaces, makes a "
        "whole column text. Read the file with decimal=, thousands= or na_values=, or use pandas.to_numeric"
    )


def _measurements(texts: list[str]) -> list[str]:
    """Many numbers that share one unit, such as "12 kg"."""
    matches = [match for text in texts if (match := _MEASUREMENT.fullmatch(text))]
    one_unit = len({match["unit"] for match in matches}) == 1
    return [match.string for match in matches] if one_unit and len(matches) > HANDFUL else []


def refuse_disguised(levels: Array, name: str) -> None:
    """Refuse to make one dummy for each number or date."""
    if levels.dtype == object and (found := disguise(levels)):
        raise SpvmpError(f"The column {name} holds {found}. If they really are levels, write C({name}).")


def look_alikes(levels: Array, name: str, weights: Array | None = None, first_new: int = 0) -> list[str]:
    """Cautions about levels that differ only in case, spaces or a stray mark.

    A level may be repeated, each time with some of its weight. Those before `first_new` may look alike.
    """
    if levels.dtype.kind not in "OU":
        return []
    # Nearly always, no two levels share their letters and digits, and that is quick to see.
    distinct = set(levels.tolist())
    skeletons = unicodedata.normalize("NFKC", "\0".join(distinct)).casefold()
    if (
        len(set(_NOT_ALPHANUMERIC.sub("", skeletons).split("\0")))
        == len(distinct)
        == skeletons.count("\0") + 1
    ):
        return []
    counts: dict[str, float] = {}
    for level, weight in zip(
        levels.tolist(), [0] * len(levels) if weights is None else weights.tolist(), strict=True
    ):
        counts[level] = counts.get(level, 0) + weight
    old = set(levels[:first_new].tolist())
    tidied: dict[str, str] = {}
    cased = []
    for level in counts:
        twin = tidied.setdefault(" ".join(unicodedata.normalize("NFKC", level).casefold().split()), level)
        if twin != level:
            cased.append((twin, level))
    warnings = []
    for pairs, difference, cure in (
        (cased, "in case or spaces", "str.strip() and str.lower()"),
        (_marked(tidied, counts), "by a stray mark", "replace()"),
    ):
        if shown := [f"{twin!r} and {level!r}" for twin, level in pairs if not {twin, level} <= old]:
            warnings.append(
                f"{name} has levels that differ only {difference}: {'; '.join(shown[:5])}. "
                f"They are kept apart. If they are the same, tidy the column with {cure}."
            )
    return warnings


def _marked(tidied: dict[str, str], counts: dict[str, float]) -> Iterator[tuple[str, str]]:
    """Pairs of levels that are the same but for a mark. `tidied` finds a level by its tidy text."""
    spaced: dict[str, str] = {}
    for text, level in tidied.items():
        if text.isalnum():
            continue
        pieces = [piece or "" for piece in _STRAY.split(text)]
        joined, apart = "".join(pieces).strip(), " ".join(" ".join(pieces).split())
        if not any(map(str.isalnum, joined)):
            continue
        twins = tidied.get(joined), tidied.get(apart), spaced.setdefault(apart, level)
        if twin := next((each for each in twins if each not in (None, level)), None):
            yield twin, level
        elif (stem := joined.strip(_SIGNS)) != joined and (twin := tidied.get(stem)):
            rare = counts[level] <= max(_RARE * counts[twin], counts[twin] > 1)
            if rare and not _GRADE_OR_NUMBER.fullmatch(stem):
                yield twin, level
