"""Each family's coverage by 95% intervals: python benchmarks/family_coverage.py [SETS] [NAME ...]

Each data set has 300 rows in 20 groups, whose effects are drawn afresh, and comes from the distributions in
tests/families/cases.py. `effects` pools the fixed effects, `parameters` the family's own and the groups'
standard deviation, and `rows` each row's linear predictor. The target for all of them together is 92 to 98%.
"""

import os

os.environ.update(NUMBA_NUM_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "families"))

from cases import CASES, fit, true_parameters

ROWS, GROUPS, SD = 300, 20, 0.5
SLOPES = {"a": 0.4, "b": -0.3, "c": 0.0}


def inside(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def one_set(name, seed):
    rng, case = np.random.default_rng(seed), CASES[name]
    data = pd.DataFrame(rng.uniform(-1, 1, (ROWS, 3)), columns=list(SLOPES))
    data["g"] = np.arange(ROWS) % GROUPS
    eta = (case.centre + data[list(SLOPES)] @ list(SLOPES.values())).to_numpy() + rng.normal(0, SD, GROUPS)[
        data["g"]
    ]
    found = fit(name, "a + b + c + (1 | g)", data.assign(y=case.law(eta, **case.truth).rvs(random_state=rng)))
    table = found.parameters()
    prefix = next(each for each in table.index if each == "a" or each.endswith(": a"))[:-1]
    effects = pd.Series({prefix + key: value for key, value in {"Intercept": case.centre, **SLOPES}.items()})
    effects = effects[effects.index.isin(table.index)]
    others = pd.Series({**true_parameters(name), f"{prefix}sd(Intercept | g)": SD})
    return {
        "effects": inside(table.loc[effects.index], effects),
        "parameters": inside(table.loc[others.index], others),
        "rows": inside(found.predict(scale="link"), eta),
        "converged": found.converged,
    }


def main():
    warnings.simplefilter("ignore")
    sets, short = int(sys.argv[1]) if sys.argv[1:] else 200, False
    print(f"{'':32}{'effects':>11}{'parameters':>11}{'rows':>11}{'converged':>11}{'all':>11}")
    # The SVM's score estimates no true value.
    for name in sys.argv[2:] or [name for name in CASES if "score" not in CASES[name].refuses]:
        shares = 100 * pd.DataFrame([one_set(name, seed) for seed in range(sets)]).mean()
        shares["all"] = shares[["effects", "parameters", "rows"]].mean()
        print(f"{name:32}" + "".join(f"{each:11.1f}" for each in shares), flush=True)
        short |= not 92 <= shares["all"] <= 98
    return short


if __name__ == "__main__":
    sys.exit(main())
