"""Score the families against long NUTS runs: python benchmarks/families.py [--sample PYTHON] [CASE ...]

A score is the percentage of probability that two posteriors put in the same bins, cut at the sampler's
quantiles. 100 is the same distribution; sampling noise caps it near 98. The effects are the fixed
effects, and each linear predictor at eight rows, with and without its groups.

families.json holds the sampler's quantiles and the latest scores. `--sample` remakes the quantiles
with a Python that has numpyro. The data are bundled with spvmp, and credited in data/README.md: epil
and mcycle are from R's MASS, sleepstudy from lme4, and airquality from R's datasets.
"""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import spvmp
from spvmp.design import learn

HERE = Path(__file__).parent
TARGET, DRAWS = 88, 20_000
LEVELS = [0.025, *(np.arange(1, 20) / 20), 0.975]
# By family: the data, the formulas, and the log-normal priors. All other priors are the diffuse ones.
CASES = {
    "negative_binomial": ("epil", ["y ~ lbase * trt + lage + V4 + (1 | subject)"], {"shape": (3, 3)}),
    "student_t": (
        "sleepstudy",
        ["Reaction ~ Days + (Days || Subject)"],
        {"sigma": (28, 3), "df": (10, 1.25)},
    ),
    "gamma": ("airquality", ["Ozone ~ s(Temp) + s(Wind)"], {"shape": (3, 3)}),
    "gaussian": ("mcycle", ["accel ~ s(times)", "sigma ~ s(times)"], {}),
}


def chosen_rows(count):
    return np.linspace(0, count - 1, 8).astype(int)


def dense(predictor, rows):
    """The design matrix, the columns that share each standard deviation, and the user's unit of each."""
    basis, index = np.zeros((len(rows), len(predictor.transform))), np.arange(len(rows))
    np.add.at(basis, (index[:, None], rows.columns), rows.values)
    matrix, units = basis @ predictor.transform, {}
    penalties = [penalty for smooth in predictor.smooths for penalty in smooth.penalties]
    runs = {each.name: np.arange(matrix.shape[1])[each.columns] for each in penalties}
    for factor, part in zip(predictor.factors, rows.groups, strict=True):
        for block in factor.blocks:
            name = f"sd({block.names[0]} | {factor.name})"
            runs[name], units[name] = matrix.shape[1] + np.arange(factor.n_groups), abs(block.to_user.item())
            matrix = np.hstack([matrix, np.eye(factor.n_groups)[part.codes] * part.values[:, block.columns]])
    return matrix, runs, units


def sample(family, python):
    """The sampler's diagnostics and quantiles."""
    name, formulas, priors = CASES[family]
    design, training = learn(formulas, spvmp.datasets.load(name))
    parts = [
        (each, *dense(each, rows.matrix)) for each, rows in zip(design.predictors, training.rows, strict=True)
    ]
    predictors = {f"{each.name} theta": (matrix, each.n_fixed, runs) for each, matrix, runs, _ in parts}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "model.pickle"), Path(folder, "draws.npz")
        source.write_bytes(pickle.dumps((family, training.response, predictors, priors)))
        subprocess.run([python, HERE / "families_nuts.py", source, target], check=True)
        draws = dict(np.load(target))
    found = {name: draws[name] for name in priors}
    for each, matrix, _, units in parts:
        theta, shared = draws[f"{each.name} theta"], slice(each.transform.shape[1])
        prefix = "" if each.name == "mean" else "sigma: "
        found |= {name: unit * draws[name] for name, unit in units.items()}
        fixed = zip(each.fixed_names, each.fixed_map @ theta[:, shared].T, strict=True)
        found |= {prefix + name: values for name, values in fixed}
        for row in chosen_rows(len(matrix)):
            found[f"{prefix}population row {row}"] = theta[:, shared] @ matrix[row, shared]
            found |= {f"{prefix}group row {row}": theta @ matrix[row]} if each.factors else {}
    return {
        "least effective sample size": round(float(draws["least_size"])),
        "divergences": int(draws["divergences"]),
        "quantiles": {name: [float(f"{q:.6g}") for q in np.quantile(x, LEVELS)] for name, x in found.items()},
    }


def scores(family, quantiles, method):
    name, formulas, priors = CASES[family]
    chosen = spvmp.Priors(log_normal=priors, base="diffuse")
    fit = spvmp.fit(formulas, spvmp.datasets.load(name), family, priors=chosen, method=method)
    parameters, expected = fit.draws(DRAWS, seed=1), np.diff([0, *LEVELS, 1])
    effects, others = [], []
    for name, cuts in quantiles.items():
        if name in parameters:
            draws = parameters[name]
        else:
            row, of_sigma = fit.data.iloc[[int(name.split()[-1])]], name.startswith("sigma")
            scale = "sigma" if of_sigma else "link"
            draws = fit.predict_draws(row, DRAWS, scale=scale, groups="group" in name, seed=1)[:, 0]
            draws = np.log(draws) if of_sigma else draws
        seen = np.bincount(np.searchsorted(cuts, draws), minlength=len(expected)) / DRAWS
        is_effect = not (name in priors or name.startswith("sd("))
        (effects if is_effect else others).append(100 * np.minimum(expected, seen).sum())
    found = {"mean effect": np.mean(effects), "worst effect": min(effects)}
    found |= {"worst other parameter": min(others)} if others else {}
    return {name: round(float(score), 1) for name, score in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--sample", metavar="PYTHON")
    args, path = parser.parse_args(), HERE / "families.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    for family in args.cases or CASES:
        case = kept[family] = sample(family, args.sample) if args.sample else kept[family]
        case["scores"] = {
            each: scores(family, case["quantiles"], each) for each in ("integrated", "mean_field")
        }
        print(family, {name: value for name, value in case.items() if name != "quantiles"}, flush=True)
        lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in kept.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return any(case["scores"]["integrated"]["worst effect"] < TARGET for case in kept.values())


if __name__ == "__main__":
    sys.exit(main())
