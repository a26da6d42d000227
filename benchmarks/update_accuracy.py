"""How far an update lies from one fit to all rows: python benchmarks/update_accuracy.py [repeats] [families]

The first batch has a third of the rows. Errors are in posterior standard deviations of the full fit:
the worst coefficient, the worst point of the curve, and the worst variance parameter. Each is given
as its median and its largest over the repeats.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import spvmp

FORMULA = "y ~ z + f + s(x, k=12, range=(0, 1)) + (1 | g)"
RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "logistic": lambda rng, eta: rng.binomial(1, expit(eta)),
    "probit": lambda rng, eta: rng.binomial(1, ndtr(0.6 * eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(0.7 * eta)),
}
# Groups, rows in each, and the standard deviation between them.
GROUPS = (60, 60, 1.0), (300, 12, 1.0), (600, 6, 1.0), (1200, 3, 1.0), (600, 6, 2.0), (3000, 6, 1.0)


def simulate(family: str, n_groups: int, size: int, sd: float, seed: int) -> pd.DataFrame:
    rng, count = np.random.default_rng(seed), n_groups * size
    g = np.repeat(np.arange(n_groups), size)
    x, z, f = rng.uniform(size=count), rng.normal(size=count), rng.integers(2, size=n_groups)[g]
    eta = -0.5 + np.sin(2 * np.pi * x) + 0.5 * z + 0.5 * f + rng.normal(0, sd, n_groups)[g]
    visit = np.tile(np.arange(size), n_groups)
    return pd.DataFrame({"y": RESPONSES[family](rng, eta), "x": x, "z": z, "f": f, "g": g, "visit": visit})


def errors(fit: spvmp.Fit, full: spvmp.Fit) -> list[float]:
    def gaps(found: pd.DataFrame, wanted: pd.DataFrame) -> pd.Series:
        return (found["mean"] - wanted["mean"]).abs() / wanted["sd"]

    grid = pd.DataFrame({"x": np.linspace(0, 1, 50), "z": 0.0, "f": 0})
    parameters = gaps(fit.parameters(), full.parameters())
    curve = gaps(*(each.predict(grid, scale="link", groups=False) for each in (fit, full)))
    return [parameters.iloc[:3].max(), curve.max(), parameters.iloc[3:].max()]


def trial(family: str, groups: tuple[int, int, float], seed: int) -> list[list[float]]:
    """The errors, and whether there was a warning: when the update brings new groups, and when it splits."""
    data = simulate(family, *groups, seed)
    full, found = spvmp.fit(FORMULA, data, family), []
    for early in data.g < groups[0] / 3, data.visit < groups[1] / 3:
        try:
            first = spvmp.fit(FORMULA, data[early], family)
        except spvmp.SpvmpError:  # one Gaussian row in each group
            found.append([np.nan] * 4)
            continue
        updated = first.update(data[~early])
        found.append([*errors(updated, full), "The update" in str(updated.summary()).partition("Warning")[2]])
    return found


def main(repeats: int) -> None:
    warnings.simplefilter("ignore")
    print("| Family | Groups × rows, sd | Later rows | Coefficients | Curve | Variances | Warned |")
    print("|---|---|---|---|---|---|---|")
    for family, groups in product(sys.argv[2:] or RESPONSES, GROUPS):
        found = np.array([trial(family, groups, seed) for seed in range(repeats)])
        for later, values in zip(("new groups", "old groups"), found.swapaxes(0, 1), strict=True):
            cells = [f"{np.median(each):.2f} / {each.max():.2f}" for each in values.T[:3]]
            cells.append(f"{values[:, 3].sum():.0f} of {repeats}")
            print(
                "| {} | {} × {}, {:g} | {} | {} |".format(family, *groups, later, " | ".join(cells)),
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
