"""Mangled ARPA files, lattices, lists and references give a result or a refusal, never a crash.

For a longer run, set JLRLM_FUZZ to a number of examples for each file.
"""

import os
import random
import re
from pathlib import Path

import numpy as np
import pytest

import jlrlm

CASES = Path(__file__).parents[1] / "cases"
TOOLKITS = CASES / "toolkits"
EXAMPLES = int(os.environ.get("JLRLM_FUZZ", "40"))
PIECES = [
    *" \t\n\r\"'\\=,;|{}[]()/@#.-019é\u0663\u00b2\u2028\x0c",
    *("\n\n", "|||", "-1", "1e308", "-1e99", "nan", "inf", "9" * 5000, "\\377", "\\ud800", "<s>"),
    *("base=0 ", "end=1 ", "p=0 ", "W=", "t=1 ", "</s>", "<unk>", "\\2-grams:\n", "ngram 4=0\n"),
]


def mangled(text, seed):
    """Texts with a few fields or lines dropped, repeated, moved or replaced."""
    rng = random.Random(seed)
    for _ in range(EXAMPLES):
        own = text
        for _ in range(rng.randint(1, 3)):
            parts = re.split(rng.choice([r"(\W)", r"(\W)", r"(?<=\n)"]), own)
            at = rng.randrange(len(parts))
            new = rng.choice([[], [rng.choice(parts)], [rng.choice(PIECES)]])
            parts[at : at + rng.choice([0, 1, 1, 1, len(parts)])] = new
            own = "".join(parts)
        yield own


def count_results(texts, path, use):
    results = 0
    for text in texts:
        path.write_bytes(text.encode())
        try:
            use(path)
            results += 1
        except jlrlm.JlrlmError as error:
            assert path.name in str(error), text  # noqa: PT017
        except Exception as error:
            raise AssertionError(text) from error
    return results


def sample(name):
    return name if "\n" in name else (TOOLKITS / name).read_text()


@pytest.mark.parametrize(
    "name",
    [
        "htk/base10.slf",
        "htk/path-as-name.lat",
        "lattice-dead-end/u1.slf",
        "lattice-posterior-baseline/u1.slf",
        "nbest-native-formats/moses.nbest",
        "nbest-native-formats/u1.score",
        "nbest-native-formats/u1.lat",
        "sclite/list.tsv",
        '{"utterance": "u1", "score": -1, "rank": 1, "text": "red fox"}\n',
    ],
)
def test_hypotheses(tiny, tmp_path, name):
    def use(path):
        assert jlrlm.rescore(tiny, path, weight=1, keep_lm=True).transcripts

    assert count_results(mangled(sample(name), name), tmp_path / "u1", use)


@pytest.mark.parametrize(
    "name",
    [
        "sclite/alt.trn",
        "htk/u1.txt",
        '#!MLF!#\n"*/u1.lab"\n0 9 the\nreturn\n.\n',
        'utterance,text\nu1,"the value"\n',
    ],
)
def test_references(tiny, tmp_path, monkeypatch, name):
    monkeypatch.setattr("jlrlm.decoding.word_errors.RESAMPLES", 2)

    def use(path):
        errors = jlrlm.rescore(tiny, TOOLKITS / "htk/htk-tutorial.slf", path, weight=1).errors
        assert errors.oracle == errors.after

    assert count_results(mangled(sample(name), name), tmp_path / "said", use)


@pytest.mark.parametrize("name", ["clean", "spaces", "missing-context", "unigram-only"])
def test_arpa_files(tmp_path, name):
    def use(path):
        lm = jlrlm.load(path)
        assert not np.isnan(lm.score([" ".join(lm.vocabulary), "unheard"])).any()

    text = (CASES / "arpa" / f"{name}.arpa").read_text()
    assert count_results(mangled(text, name), tmp_path / "lm.arpa", use)
