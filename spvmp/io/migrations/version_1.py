"""Version 1's document, as version 2's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.distributions.normal import Normal
from spvmp.io import schema
from spvmp.io.limits import Budget, require
from spvmp.io.migrations.joining import Joiner, Tree
from spvmp.io.migrations.small_groups import with_pooled_rows
from spvmp.io.migrations.tagged import Untagger


def from_version_1(document: Tree, member: Callable[[str], bytes], budget: Budget) -> Tree:
    untagger = Untagger(member, budget)
    model, rows = untagger.read(document["model"]), untagger.read(document["rows"])
    design, posterior = model["design"], model["posterior"]
    memory, predictors = posterior["memory"], posterior["predictors"]
    census, count = memory["census"], memory["census"]["moments"]["count"]
    layouts = [each["components"][0]["layout"] for each in predictors]
    for layout, predictor in zip(layouts, predictors, strict=True):
        _gaussians(layout, predictor["components"])
    joiner = Joiner(layouts, budget)
    components = zip(*(each["components"] for each in predictors), strict=True)
    fit = {
        "family": posterior["family"],
        "design": design,
        "layout": joiner.layout,
        "posterior": {
            "kind": "mixture",
            "weights": posterior["weights"],
            "components": tuple(map(joiner.gaussian, components)),
            "component_of_draw": posterior["labels"],
            "hyperparameters": _hyperparameters(design, posterior),
        },
        **{key: posterior[key] for key in ("method", "converged", "elbo", "notes")},
        **{key: model[key] for key in ("n_dropped", "weights_column", "fingerprint")},
        "edf": {name: edf for each in predictors for name, edf in each["edf"].items()},
        "warnings": model["cautions"],
        "separated": any(each.startswith("Separation:") for each in model["cautions"]),
        "priors": memory["footing"],
        "data_summary": {
            **{key: census[key] for key in ("n_rows", "checksum", "moments")},
            "links": joiner.links([each["pairs"] for each in census["links"]], design["predictors"]),
            # Only the weights' total was kept.
            "weighted": count != census["n_rows"] or model["weights_column"] is not None,
            "fractional": abs(count - round(count)) > 1e-9 * count,
        },
        "past": memory["evidence"] if "sums" in memory["evidence"] else _frozen(design, posterior, joiner),
    }
    return {"fit": fit, "rows": rows and {"frame": rows[0], "weights": rows[1]}}


def _gaussians(layout: Tree, trees: Any) -> list[Any]:
    """One predictor's, checked against their layout."""
    require(all(each["layout"] is layout for each in trees), "its components are laid out differently")
    around = {"layout": schema.LAYOUT.read(layout, "layout", {})}
    around["layout"].validate()
    found = [schema.GAUSSIAN.read(Joiner.unplaced(each), "components", around) for each in trees]
    for each in found:
        each.validate()
    return found


def _hyperparameters(design: Tree, posterior: Tree) -> dict[str, Array]:
    """Version 1 kept them by position, and its smooths' as standard deviations."""
    found: dict[str, Array] = {}
    for predictor, own in zip(design["predictors"], posterior["predictors"], strict=True):
        prefix = "" if predictor["name"] == "mean" else f"{predictor['name']}: "
        found |= {f"sd({name})": sds[:, None, None] ** 2 for name, sds in own["smooth_sds"].items()}
        for grouping, variances in zip(predictor["groupings"], own["variances"], strict=True):
            for effects, variance in zip(grouping["effects"], variances, strict=True):
                names = [effects["names"][0].rpartition("[")[0]] if effects["curve"] else effects["names"]
                kind = "sd" if len(names) == 1 else "cov"
                found[f"{prefix}{kind}({', '.join(names)} | {grouping['name']})"] = variance["draws"]
    # The other scalars are the groups' sd(...) and cor(...), which follow from those.
    return found | {name: draws for name, draws in posterior["scalars"].items() if "(" not in name}


def _frozen(design: Tree, posterior: Tree, joiner: Joiner) -> Tree:
    memory = posterior["memory"]
    evidence, messages = memory["evidence"], memory["evidence"]["messages"]
    products = [_scaled(each) for each in messages.values() if "products" in each]
    # Only the first predictor's expansion point was kept.
    points = [evidence["anchor"]]
    points += [_point(design, posterior, place, products[place]) for place in range(1, len(products))]
    past = {
        "kind": "frozen",
        "products": joiner.products(products),
        "parameters": {name: each for name, each in messages.items() if "products" not in each},
        "log_constant": evidence["log_constant"],
        "expansion": {
            "pull": joiner.basis_vector([each["pull"] for each in points]),
            "level": sum(each["level"] for each in points),
        },
        "made_at": None,
        "pooled": None,
    }
    made_at, census = evidence["made_at"], memory["census"]
    if made_at is None or joiner.layout["levels"][0]["border"]["kind"] != "dense":
        return past
    _gaussians(joiner.layout, [made_at])
    offset = memory["footing"]["scales"][0]["centre"] + census["moments"]["offset"]
    return with_pooled_rows(past, made_at, posterior["family"]["name"], census["outcomes"], offset)


def _scaled(message: Tree) -> Tree:
    products, scale = message["products"], message["scale"]
    return {
        **{key: scale * products[key] for key in ("linear", "root")},
        **{key: tuple(scale * each for each in products[key]) for key in ("blocks", "borders")},
        "crossings": tuple(each | {"values": scale * each["values"]} for each in products["crossings"]),
    }


def _point(design: Tree, posterior: Tree, place: int, sums: Tree) -> Tree:
    """A further predictor's expansion point, taken at its posterior."""
    trees, weights = posterior["predictors"][place]["components"], posterior["weights"]
    components, products = _gaussians(trees[0]["layout"], trees), schema.PRODUCTS.read(sums, "products", {})
    layout, shift = components[0].layout, np.zeros(len(components[0].mean))
    products.validate(layout)
    if (constant := design["predictors"][place]["constant"]) is not None:
        shift[: len(constant)] = posterior["memory"]["footing"]["scales"][place]["centre"] * constant
    components = [replace(each, mean=each.mean - shift) for each in components]
    pull = products.times(layout, weights @ np.array([each.basis_mean for each in components]))
    levels = [Normal(each).quadratic(replace(products, linear=pull)) for each in components]
    return {"pull": pull, "level": float(weights @ levels)}
