"""Decoding with a cache that is carried along a recording."""

import json
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.decoding.demo import labels_for
from tests.support import articles

TRAIN, DEV = articles(40, seed=0), articles(10, seed=1)
LABELS = labels_for(TRAIN)


def heard(text, doubt=None):
    """Each letter is certain, except that the last one may as well be `doubt`."""
    frames = np.full((2 * len(text), len(LABELS)), 1e-9)
    frames[::2, 0] = 1
    for frame, letter in zip(frames[1::2], text, strict=True):
        frame[LABELS.index(letter.replace(" ", "|"))] = 1
    if doubt:
        frames[-1, LABELS.index(doubt)] = 1
    return np.log(frames)


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(TRAIN, model="kn", dev=DEV, cache=True)


def test_a_new_name_is_heard_as_its_own_recording_spelled_it(run, lm):
    names, unclear = {"a": "kkffjb", "b": "kkffjc"}, heard("d0 kkffjb", doubt="c")
    utterances = {f"{talk}-1": heard(f"d0 {name} v0") for talk, name in names.items()}
    np.savez("test.npz", **utterances, **{"a-2": unclear, "b-2": unclear})
    Path("vocab.json").write_text(json.dumps(LABELS))
    lm.save("lm.jlm")
    command = "decode", "lm.jlm", "test.npz", "--alphabet", "vocab.json", "--json"
    alone, carried = run(*command), run(*command, "--recordings", "prefix")
    before, after = (json.loads(own.stdout)["transcripts"] for own in (alone, carried))
    assert "add --recordings" in alone.stderr
    assert before["a-2"] == before["b-2"]
    assert (after["a-2"], after["b-2"]) == ("d0 kkffjb", "d0 kkffjc")


@pytest.mark.parametrize("name", ["kkffjb", "kkffjc"])
def test_earlier_text_counts_and_totals_are_the_cached_models(lm, name):
    primed = lm.after(f"d0 {name} v0")
    found = jlrlm.Decoder(primed, LABELS, weight=1, surprisal_bonus=0).decode(
        heard("d0 kkffjb", "c"), nbest=2
    )
    assert [word.text for word in found.words] == ["d0", name]
    for text, acoustic, total in found.nbest:
        expected = acoustic + np.log(10) * primed.score([text], open=True)[0]
        assert total == pytest.approx(expected, abs=1e-3)
