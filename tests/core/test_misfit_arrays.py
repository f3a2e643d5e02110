"""A model file whose arrays are each intact, but do not fit each other."""

import json
import zipfile

import numpy as np
import pytest

import jlrlm
from jlrlm.core.model_file import pack_json, unpack_json
from tests.release import record
from tests.support import articles

FILES = [path.with_suffix(".jlm") for path in sorted(record.HERE.glob("format-1/*.json"))]
FAULTS = {
    "shorter": lambda array: np.atleast_1d(array)[:-1],
    "longer": lambda array: np.repeat(np.atleast_1d(array), 2, axis=0),
    "another axis": lambda array: array[..., None],
    "another type": lambda array: array.astype(np.complex64),
    "too large": lambda array: array.astype(int) + (1 << 50) if array.dtype.kind in "iu" else None,
    "negative": lambda array: -2 - array.astype(int) if array.dtype.kind in "iu" else None,
    "not a number": lambda array: np.full_like(array, np.nan) if array.dtype.kind == "f" else None,
}


def rewrite(path, arrays):
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array)


def misfits(path):
    """Each array of the file, spoilt in each way."""
    with np.load(path) as archive:
        arrays = dict(archive)
    for name, array in arrays.items():
        is_bytes = name.split("/")[-1] in ("jlrlm", "vocabulary", "pieces", "features")
        for fault, spoil in FAULTS.items() if array.size and not is_bytes else ():
            if (spoilt := spoil(array)) is not None:
                yield f"{name}: {fault}", arrays | {name: spoilt}


def accepted(path, copy, text):
    """The faults that load, and change a score."""
    expected, found = record.scores(record.load(path), text), []
    for fault, arrays in misfits(path):
        rewrite(copy, arrays)
        try:
            model = record.load(copy)
        except jlrlm.InputError as error:
            found += [fault] * (not str(error).startswith(f"{copy} is damaged"))
        else:
            found += [fault] * (record.scores(model, text) != pytest.approx(expected))
    return found


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_misfit_is_refused_or_harmless(path, tmp_path):
    text = json.loads(path.with_suffix(".json").read_text())["text"]
    assert accepted(path, tmp_path / path.name, text) == []


def test_so_are_those_of_a_cache_and_of_the_current_format(slr, tmp_path):
    cached = jlrlm.train(articles(8, 0), dev=articles(4, 1), model="kn", cache=True)
    for lm in (cached, slr):
        lm.save(tmp_path / "whole.jlm")
        assert accepted(tmp_path / "whole.jlm", tmp_path / "lm.jlm", articles(1, 2)) == []


@pytest.mark.parametrize(
    "change", [lambda w: w[:-1], lambda w: [*w[:-1], w[3]], lambda w: w[::-1], lambda w: [*w, 7]]
)
def test_a_vocabulary_that_does_not_fit_is_refused(tiny, change, tmp_path):
    tiny.save(path := tmp_path / "lm.jlm")
    with np.load(path) as archive:
        arrays = dict(archive)
    rewrite(path, arrays | {"vocabulary": pack_json(change(unpack_json(arrays["vocabulary"])))})
    with pytest.raises(jlrlm.InputError, match="is damaged"):
        jlrlm.load(path)
