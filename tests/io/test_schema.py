import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

from spvmp.io import codec, packing, schema

PAGE = (Path(__file__).parents[2] / "docs" / "saved-format.md").read_text()


def types_under(item, seen):
    if not any(item is each for each in seen):
        seen.append(item)
        parts = [each for _, each in getattr(item, "keys", {}).values()]
        parts += [*getattr(item, "kinds", {}).values()] if isinstance(item, codec.OneOf) else []
        for part in [*parts, item.item] if hasattr(item, "item") else parts:
            types_under(part, seen)
    return seen


TYPES = types_under(schema.DOCUMENT, [])
RECORDS = [each for each in TYPES if isinstance(each, codec.Record)]


def test_a_paragraph_of_the_page_names_all_the_keys_of_each_record():
    paragraphs = [set(re.findall(r"`\"?([^`\"]+)\"?`", text)) for text in re.split(r"\n\n", PAGE)]
    wanted = [set(each.keys) for each in RECORDS]
    wanted += [set(packing.to_bytes(np.zeros(1))[0]), {"format", "version", "arrays"}]
    wanted += [{kind} for each in TYPES if isinstance(each, codec.OneOf) for kind in each.kinds]
    assert len(RECORDS) > 30
    assert [keys for keys in wanted if not any(keys <= named for named in paragraphs)] == []


def test_no_field_is_left_out_of_the_schema_by_accident():
    left_out = set()
    for record in RECORDS:
        if dataclasses.is_dataclass(record.build):
            saved = {name for name, _ in record.keys.values()} | set(record.given)
            left_out |= {each.name for each in dataclasses.fields(record.build)} - saved
    assert left_out == {"training", "functions"}


SQUARE = np.random.default_rng(0).normal(size=(5, 3, 3))


@pytest.mark.parametrize(
    "array",
    [
        SQUARE,
        SQUARE + SQUARE.swapaxes(1, 2),
        np.asfortranarray(SQUARE),
        np.asfortranarray(SQUARE[0] + SQUARE[0].T),
        SQUARE[::2, 1],
        np.array([[np.nan, 0.0], [-0.0, np.inf]]),
        np.array(2.5),
        np.zeros((0, 3, 3)),
        np.array(["é", "long"]),
        np.array(["2020-01-01", "NaT"], "M8[us]"),
        np.array([True, False]),
        np.random.default_rng(0).normal(size=50_000),
        np.arange(50_000, dtype=np.int32),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_an_array_comes_back_to_the_last_bit(array):
    header, raw = packing.to_bytes(array)
    back = packing.from_bytes(header, raw.tobytes())
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())
    assert back.flags.writeable


def test_only_large_arrays_that_shrink_are_compressed():
    assert not packing.to_bytes(np.random.default_rng(0).normal(size=50_000))[0]["shuffled"]
    assert packing.to_bytes(np.arange(50_000))[0]["shuffled"]


def test_names_and_labels_from_the_data_are_not_taken_for_marks():
    packer, labels = packing.Packer(), np.array(["a", "b", "a"], object)
    value = {"$array": 0, "$$": {"$number": "nan"}, "far": -np.inf, "labels": labels}
    back = packing.unpack(packer.pack(value), packer.arrays.__getitem__)
    assert list(back.pop("labels")) == list(value.pop("labels"))
    assert back == value
