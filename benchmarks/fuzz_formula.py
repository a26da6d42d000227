"""Throw random formulas at the parser and the design layer.

    python benchmarks/fuzz_formula.py [SECONDS] [SEED]

Each must either be refused with SpvmpError, or give finite rows that replay exactly. Any other
exception or warning, or more than two seconds on one formula, is a fault and is printed.
"""

import random
import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from spvmp.design import learn
from spvmp.design.expressions.functions import OUR_FUNCTIONS
from spvmp.errors import SpvmpError, SpvmpWarning
from spvmp.families import Logistic

NAMES = ["x", "z", "n", "f", "g", "id", "flag", "when", "span", "one", "`a b`", "C", "s", "pi"]
LITERALS = [
    "0",
    "1",
    "2",
    "3",
    "7",
    "-1",
    "0.5",
    "1e400",
    "1e-300",
    "TRUE",
    "F",
    "NULL",
    "'a'",
    '"2020-02-01"',
]
LISTS = ["c(1, 2)", "c(4, 5)", "(0, 9)", "['a', 'b', 'c']", "c('cc', 'cr')", "c()", "[[0, 1], [0, 2]]"]
OPERATORS = ["+", "+", "-", "*", ":", "/", "^", "|", "||", "%in%", "%%", "==", "<", "&", "**"]
FUNCTIONS = [
    "s",
    "s",
    "te",
    "ti",
    "offset",
    "I",
    "C",
    "poly",
    "scale",
    "log",
    "cbind",
    "Q",
    "double",
    "Treatment",
]
OPTIONS = ["k", "by", "bs", "period", "range", "d", "m", "fx", "levels", "ref", "raw", "degree", "center"]
BASES = ['"cc"', '"re"', '"fs"', '"cr"', '"tp"']
STRAY = [*"()[]{}~|,=`'\".$#\\ \n\0é−", "%in%", "1e", "9" * 30]


def make_frame(rows=60):
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(0.5, 3, rows) for name in ["y", "x", "z", "a b", "C", "s"]}
    return pd.DataFrame(numbers).assign(
        n=rng.integers(1, 8, rows),
        f=rng.choice(["a", "b", "c"], rows),
        g=pd.Categorical(rng.choice(["u", "v"], rows), ["v", "u", "w"]),
        id=rng.integers(6, size=rows),
        flag=rng.random(rows) < 0.5,
        when=pd.date_range("2020-01-01", periods=rows, tz="Europe/Paris"),
        span=pd.to_timedelta(rng.integers(1, 99, rows), unit="h"),
        one=1.0,
    )


def expression(rng, depth):
    roll = rng.random()
    if depth == 0 or roll < 0.3:
        return rng.choice(NAMES if rng.random() < 0.85 else LITERALS + LISTS)
    if roll < 0.55:
        joined = f"{expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)}"
        return f"({joined})" if rng.random() < 0.6 else joined
    if roll < 0.65:
        return f"({expression(rng, depth - 1)} {rng.choice(['|', '||'])} {expression(rng, rng.randrange(2))})"
    arguments = [expression(rng, depth - 1) for _ in range(rng.choice([1, 1, 1, 1, 2, 2, 3, 0]))]
    for option in rng.sample(OPTIONS, rng.choice([0, 0, 0, 1, 1, 2])):
        values = {"bs": BASES, "by": NAMES}.get(option, LITERALS + LISTS)
        arguments.append(f"{option}={rng.choice(values)}")
    return f"{rng.choice(FUNCTIONS if rng.random() < 0.7 else OUR_FUNCTIONS)}({', '.join(arguments)})"


def formula(rng):
    response = "y" if rng.random() < 0.85 else expression(rng, 2)
    text = f"{response} ~ " + " + ".join(expression(rng, rng.randint(1, 3)) for _ in range(rng.randint(1, 2)))
    while rng.random() < 0.15:
        place = rng.randrange(len(text))
        text = text[:place] + rng.choice(STRAY) + text[place + rng.randrange(2) :]
    return text


def check(text, frame):
    binary = not text.startswith("y ") and len(text) % 2 == 0
    design, training = learn(
        [text], frame, family=Logistic() if binary else None, functions={"double": lambda x: 2 * x}
    )
    fitted, transform = training.rows[0].matrix, design.predictors[0].transform
    assert np.isfinite(transform).all() and np.isfinite(fitted.values).all()
    try:
        replayed = design.rows(training.frame.iloc[:3]).rows[0].matrix
        design.rows(frame.iloc[:0])
    except SpvmpError as error:
        raise AssertionError("the training rows were refused") from error
    np.testing.assert_allclose(replayed.values, fitted.values[:3], atol=1e-6)


def main(seconds=60.0, seed=0.0):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", SpvmpWarning)
    rng, frame, outcomes, places = random.Random(seed), make_frame(), Counter(), set()
    deadline = time.monotonic() + seconds
    while (start := time.monotonic()) < deadline:
        text = formula(rng)
        try:
            try:
                check(text, frame)
                outcome = "accepted"
            except SpvmpError:
                outcome = "refused"
            assert time.monotonic() - start < 2, "slow"
        except Exception as error:
            outcome, place = "faults", traceback.extract_tb(error.__traceback__)[-1]
            if (place.filename, place.lineno) not in places:
                places.add((place.filename, place.lineno))
                print(f"{text!r}\n    {error!r:.200} at {place.filename}:{place.lineno}")
        outcomes[outcome] += 1
    print(dict(outcomes))
    return outcomes["faults"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
