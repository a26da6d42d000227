"""The fits in version_1/, which try the corners of its migration. The first release wrote them:

PYTHONPATH=<a checkout of c27a91a> python older_fits.py
"""

import json
import warnings
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import spvmp

FOLDER = Path(__file__).with_name("version_1")
QUICK = {"method": "mean_field"}
# Formulas, options, and the release's limits, changed so that a small fit gets a large one's layout.
FITS = {
    "small_groups": ("event ~ z + (1 | i)", {"family": "logistic"}, {}),
    "separated": ("high ~ z", {"family": "logistic", "weights": "repeats"}, {}),
    "nested": (["y ~ halve(z) + when + (1 | g/f)", "sigma ~ (1 | g)"], QUICK, {}),
    "crossed": (["y ~ z + (1 | g) + (1 | i)", "sigma ~ (1 | g) + (1 | f)"], QUICK, {"EXACT_ROOT": 5}),
    "sparse": (
        ["y ~ s(z, k=102) + (1 | g) + (1 | i)", "sigma ~ f + z + x + (1 | g)"],
        QUICK,
        {"_CHEAP_BORDER": 0},
    ),
}


def halve(x):
    return x / 2


def rows(seed):
    """Made with NumPy's frozen legacy generator, so that they never change."""
    rng, n = np.random.RandomState(seed), 300
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(-2, 2, n), "f": rng.choice(["lo", "hi"], n)})
    d["g"], d["i"], d["repeats"] = rng.randint(12, size=n), rng.randint(100, size=n), rng.randint(1, 3, n)
    d["when"] = pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(rng.randint(300, size=n), "D")
    d["y"] = 0.3 * d.z + np.cos(d.g) + np.sin(d.i) + rng.normal(size=n) * np.exp(0.4 * np.sin(3 * d.g))
    return d.assign(event=rng.logistic(size=n) < d.z + 2.5 * np.sin(7 * d.i), high=d.z > 0)


def tables(fit, name):
    new = rows(1).head(5).assign(g=[0, 1, 2, 3, 99])
    found = {"parameters": fit.parameters(), "observations": fit.predict(new, interval="prediction")}
    found["link"] = fit.predict(new, scale="link")
    if isinstance(FITS[name][0], list):
        found["sigma"] = fit.predict(new, scale="sigma")
    found["updated"] = fit.update(rows(2).head(100)).parameters()
    return {key: table[["mean", "sd"]].to_numpy().tolist() for key, table in found.items()}


def main():
    from spvmp.linalg import planning

    warnings.simplefilter("ignore")
    record = {}
    for name, (formula, options, limits) in FITS.items():
        with patch.dict(vars(planning), limits):
            fit = spvmp.fit(formula, rows(1), functions={"halve": halve}, **options)
        fit.save(path := FOLDER / f"{name}.spvmp", data=name == "nested")
        record[name] = tables(fit, name)
        # Zipped again, to take less room.
        with zipfile.ZipFile(path) as file:
            members = {each: file.read(each) for each in file.namelist()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            for each, contents in members.items():
                file.writestr(each, contents)
    (FOLDER / "tables.json").write_text(json.dumps(record))


if __name__ == "__main__":
    main()
