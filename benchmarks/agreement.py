"""Compares the large fits with mgcv's and lme4's estimates: python benchmarks/agreement.py [WORKLOAD ...]

Distances are in our posterior standard deviations, and widths are those over the peer's standard errors.
With `bam` the linear predictor is compared at 200 rows. With lme4 the parameters are, and it is given
ten unpenalised B-splines in place of a smooth.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from workloads import WORKLOADS

import spvmp

PEERS = dict.fromkeys(["gam_gaussian", "gam_logistic", "gam_poisson", "growth"], "bam")
PEERS |= dict.fromkeys(["lmm", "glmm", "gamm_gaussian", "gamm_poisson", "crossed"], "lme4")


def peer_estimates(name, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / f"{name}.csv", index=False)
        estimates = Path(folder) / "estimates.csv"
        command = ["Rscript", Path(__file__).with_name("peers.R"), folder, name, PEERS[name], estimates]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        return pd.read_csv(estimates, index_col="name")


def compare(name):
    formula, family, make = WORKLOADS[name]
    data = make().reset_index(drop=True)
    fit, theirs = spvmp.fit(formula, data, family=family), peer_estimates(name, data)
    if PEERS[name] == "bam":
        ours = fit.predict(data.loc[theirs.index], scale="link")
    else:
        # The two packages centre a curve differently, and that moves the intercept.
        ours = fit.parameters().drop(["Intercept"] if "s(" in formula else [])
        theirs = theirs.loc[ours.index]
    distances, widths = (ours["mean"] - theirs["estimate"]).abs() / ours["sd"], ours["sd"] / theirs["se"]
    print(
        f"{name:16}{PEERS[name]:6}distance {distances.median():.2f}, at most {distances.max():.2f}; "
        f"width {widths.min():.2f} to {widths.max():.2f}",
        flush=True,
    )
    if PEERS[name] == "lme4":
        print(ours[["mean", "sd"]].join(theirs).round(4), flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or PEERS:
        compare(name)
