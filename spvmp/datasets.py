"""Small real data sets for the examples. `data/README.md` credits each and gives its licence."""

from difflib import get_close_matches
from pathlib import Path

import pandas as pd

from spvmp.errors import SpvmpError

# The wheel carries the folder inside the package; a clone has it beside the package.
_PACKAGE = Path(__file__).parent
_FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"

# For each data set, the columns that R holds as factors although they look like numbers.
_NUMBERED_FACTORS: dict[str, tuple[str, ...]] = {
    "airquality": (),
    "cars93": (),
    "cbpp": ("herd", "period"),
    "epil": (),
    "lung": (),
    "grouseticks": ("BROOD", "YEAR", "LOCATION"),
    "mcycle": (),
    "nottem": (),
    "quakes": (),
    "sleepstudy": ("Subject",),
    "soybean": ("Year",),
}


def names() -> tuple[str, ...]:
    """List the bundled data sets.

    Returns
    -------
    tuple of str
        The names that `load` accepts.

    Examples
    --------
    >>> "cars93" in spvmp.datasets.names()
    True
    """
    return tuple(_NUMBERED_FACTORS)


def load(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A fresh copy, with R's column names and its factors as categories.

    Examples
    --------
    >>> spvmp.datasets.load("sleepstudy").head(2)
       Reaction  Days Subject
    0  249.5600     0     308
    1  258.7047     1     308
    """
    key = str(name).lower()
    if key not in _NUMBERED_FACTORS:
        guess = "".join(f" Did you mean {close!r}?" for close in get_close_matches(key, names(), n=1))
        raise SpvmpError(f"There is no data set {name!r}.{guess} The data sets are {', '.join(names())}.")
    # Only an empty field is missing: "None" is a level of cars93's AirBags.
    frame = pd.read_csv(_FOLDER / f"{key}.csv", keep_default_na=False, na_values=[""])
    if "date" in frame:
        frame["date"] = pd.to_datetime(frame["date"])
    text = [column for column in frame if pd.api.types.is_string_dtype(frame[column])]
    return frame.astype(dict.fromkeys([*text, *_NUMBERED_FACTORS[key]], "category"))
