"""Writes the saved fit that the tests keep, and the values it must give: python make_saved_fit.py

Run it once for each new format version. The files of earlier versions stay, and must still load.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import spvmp
from spvmp.io.archive import VERSION

FORMULA = "y ~ f + scale(z) + s(x, k=6) + offset(log(t)) + (1 + z | g)"


def main():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(0, 3, 60), "z": rng.normal(size=60), "t": rng.uniform(1, 3, 60)})
    frame = frame.assign(f=rng.choice(["a", "b"], 60), g=np.arange(60) % 6)
    frame["y"] = rng.poisson(frame.t * np.exp(np.sin(frame.x) + rng.normal(0, 0.5, 6)[frame.g]))
    fit = spvmp.fit(FORMULA, frame, "poisson")
    stem = Path(__file__).with_name(f"version_{VERSION}")
    fit.save(stem.with_suffix(".spvmp"), data=True)
    rows = frame.head(4).assign(g=[0, 1, 2, 99])
    rows.join(fit.predict(rows)).to_csv(stem.with_suffix(".csv"), index=False)


if __name__ == "__main__":
    main()
