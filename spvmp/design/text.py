"""Recognise text that is not the factor it seems: numbers, dates, or one level typed two ways."""

import re
import unicodedata

from spvmp.arrays import Array
from spvmp.design.wording import listing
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


def look_alikes(levels: Array, name: str, first_new: int = 0) -> list[str]:
    """A caution about levels that differ only in case or spaces. Those before `first_new` may do so."""
    if levels.dtype.kind not in "OU":
        return []
    seen: dict[str, str] = {}
    pairs = []
    for place, level in enumerate(levels.tolist()):
        twin = seen.setdefault(" ".join(unicodedata.normalize("NFKC", level).casefold().split()), level)
        if twin != level and place >= first_new:
            pairs.append(f"{twin!r} and {level!r}")
    if not pairs:
        return []
    return [
        f"{name} has levels that differ only in case or spaces: {'; '.join(pairs[:5])}. "
        "They are kept apart. If they are the same, tidy the column with str.strip() and str.lower()."
    ]
