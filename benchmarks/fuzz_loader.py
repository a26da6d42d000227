"""Damages saved fits at random: python fuzz_loader.py [SECONDS]

Every damaged file must be refused with SpvmpError, or load as a fit that can be used.
"""

import collections
import io
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np

import spvmp
from spvmp.io import archive

KEPT = Path(__file__).resolve().parent.parent / "tests" / "io"
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    10**9,
    10**30,
    1e300,
    "",
    "x",
    "print",
    [],
    {},
    ["tuple", []],
    ["array", 0],
    {"$array": 0},
    {"$number": "nan"},
]


def damage_bytes(raw, chance):
    place = chance.randrange(len(raw) or 1)
    return chance.choice(
        [raw[:place], raw[:place] + chance.randbytes(4) + raw[place + 4 :], raw[:place] + raw[place + 1 :]]
    )


def slots(node):
    """Every (container, key) in a JSON document."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from slots(node[key])


def damage_document(raw, chance):
    document = json.loads(raw)
    (node, key), (other, other_key) = chance.sample(list(slots(document)), 2)
    if chance.random() < 0.15:
        del node[key]
    else:
        node[key] = chance.choice([chance.choice(ODD_VALUES), json.loads(json.dumps(other[other_key]))])
    return json.dumps(document)


def altered(array, chance):
    changes = [lambda: array[:-1], lambda: array[None], lambda: array.T, lambda: array.astype("U3")]
    if array.dtype.kind in "if":
        changes += [
            lambda: -array,
            lambda: array + 10**6,
            lambda: array * np.nan,
            lambda: array.astype(np.int8),
        ]
    return chance.choice(changes)()


def damage_npy(raw, chance):
    stream = io.BytesIO()
    np.save(stream, altered(np.load(io.BytesIO(raw)), chance))
    return stream.getvalue()


def damage_array(path, chance):
    """Alter one array, and write the file again in the latest version."""
    contents = thawed(archive.read(path)[0])
    arrays = [(node, key) for node, key in slots(contents) if isinstance(node[key], np.ndarray)]
    node, key = chance.choice(arrays)
    if node[key].dtype != object:
        node[key] = altered(node[key], chance)
    archive.write(path, contents)


def thawed(node):
    if isinstance(node, dict):
        return {key: thawed(each) for key, each in node.items()}
    return [thawed(each) for each in node] if isinstance(node, tuple) else node


def damaged(raw, chance):
    """Most damage is done inside the zip, with its checksums made good, so that it reaches the decoder."""
    if chance.random() < 0.15:
        return damage_bytes(raw, chance)
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as source, zipfile.ZipFile(stream, "w") as target:
        victim = "fit.json" if chance.random() < 0.6 else chance.choice(source.namelist())
        change = (
            damage_document
            if victim == "fit.json"
            else damage_npy
            if victim.endswith(".npy")
            else damage_bytes
        )
        for name in source.namelist():
            target.writestr(name, change(source.read(name), chance) if name == victim else source.read(name))
    return stream.getvalue()


def outcome(path, rows):
    try:
        fit = spvmp.load(path)
    except spvmp.SpvmpError:
        return "refused"
    try:
        str(fit.summary()), fit.predict(rows), fit.predict_draws(rows, 2), fit.draws(2), fit.terms()
    except spvmp.SpvmpError:
        return "refused when used"
    return "loaded"


def main():
    deadline = time.monotonic() + float(sys.argv[1] if len(sys.argv) > 1 else 60)
    warnings.simplefilter("ignore")
    chance, tally = random.Random(0), collections.Counter()
    rows = spvmp.load(KEPT / "version_1.spvmp").data.head(3).assign(g=[0, 1, 99], i=[0, 1, 999])
    older = [KEPT / "version_1" / f"{name}.spvmp" for name in ("small_groups", "crossed")]
    originals = [each.read_bytes() for each in (*sorted(KEPT.glob("*.spvmp")), *older)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.spvmp"
        for each in older:
            spvmp.load(each).save(path)
            originals.append(path.read_bytes())
        while time.monotonic() < deadline:
            raw, one_array = chance.choice(originals), chance.random() < 0.25
            path.write_bytes(raw if one_array else damaged(raw, chance))
            if one_array:
                damage_array(path, chance)
            try:
                tally[outcome(path, rows)] += 1
            except Exception as error:
                last = traceback.extract_tb(error.__traceback__)[-1]
                tally[f"FAULT {type(error).__name__} at {Path(last.filename).name}:{last.lineno}"] += 1
    for name, count in tally.most_common():
        print(f"{count:6} {name}")
    return any(name.startswith("FAULT") for name in tally)


if __name__ == "__main__":
    sys.exit(main())
