"""Files that a release wrote score as they did. Never write them again; add new ones."""

import json

import pytest

from jlrlm.api.families import FAMILIES
from tests.release import record

FILES = [
    pytest.param(path.with_suffix(".jlm"), id=f"{path.parent.name}/{path.stem}")
    for path in sorted(record.HERE.glob("format-*/*.json"))
]


@pytest.mark.parametrize("path", FILES)
def test_a_released_file_scores_as_it_did_and_when_saved_again(path, tmp_path):
    kept = json.loads(path.with_suffix(".json").read_text())
    expected = pytest.approx(kept["scores"], rel=1e-5, abs=1e-4)
    model = record.load(path)
    assert record.scores(model, kept["text"]) == expected
    model.save(tmp_path / path.name)
    assert record.scores(record.load(tmp_path / path.name), kept["text"]) == expected


def test_every_family_has_a_file():
    assert set(FAMILIES) <= {path.stem for path in record.HERE.glob("format-*/*.jlm")}
