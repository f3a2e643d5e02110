import tracemalloc
from collections import Counter
from itertools import repeat

import numpy as np
import pytest

import jlrlm
from jlrlm.text import reading


def test_evaluation_counts_as_kenlm_does(tiny):
    result = tiny.evaluate(["red fox", "", "red owl"])
    assert (result.tokens, result.unknown, result.sentences) == (6, 1, 2)
    known = 0.6 * 0.35 * 0.65 * 0.6 * 0.3
    assert result.perplexity == pytest.approx((known * 0.05) ** (-1 / 6))
    assert result.perplexity_known == pytest.approx(known ** (-1 / 5))


def test_sentence_marks_can_be_left_out(tiny):
    assert 10 ** tiny.score("red fox", eos=False) == pytest.approx([0.6 * 0.35])
    assert 10 ** tiny.score("red fox", bos=False) == pytest.approx([0.2 * 0.35 * 0.65])
    (scored,) = tiny.score_tokens([["red", "owl"]], bos=False, eos=False)
    assert scored.tokens == ["red", "owl"]
    assert scored.is_unknown.tolist() == [False, True]
    assert 10**scored.log10_probabilities == pytest.approx([0.2, 0.05])


def test_predictions_hide_marks_and_complete_words(tiny):
    assert dict(tiny.predict("red")) == pytest.approx({"fox": 0.35, "hen": 0.35, "red": 0.1})
    assert tiny.predict("red fox", top=1, marks=True) == [("</s>", pytest.approx(0.65))]
    assert tiny.predict("red", starts_with="h") == [("hen", pytest.approx(0.35))]
    assert tiny.predict("red", starts_with="<") == []


def test_a_typed_space_is_a_character():
    lm = jlrlm.train(["ab cd"] * 3, model="kn", tokens="chars")
    assert [lm.predict(opening)[0].word for opening in ("ab", "ab ")] == ["<space>", "c"]
    assert lm.sample(opening="a", temperature=0) == ["ab cd"]


@pytest.mark.parametrize("temperature", [0.5, 1, 2])
def test_samples_follow_the_tempered_distribution(tiny, temperature):
    drawn = tiny.sample(8000, seed=0, opening="red", max_tokens=1, temperature=temperature)
    weights = np.array([0.35, 0.35, 0.1, 0.15]) ** (1 / temperature)
    found = [Counter(drawn)[line] / 8000 for line in ("red fox", "red hen", "red red", "red")]
    assert found == pytest.approx(weights / weights.sum(), abs=0.02)


def test_a_seed_repeats_its_samples(slr):
    assert slr.sample(5, seed=1) == slr.sample(5, seed=1) != slr.sample(5, seed=2)


def test_memory_does_not_grow_with_the_text(slr, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CHARACTERS", 3000)

    def peak(lines):
        tracemalloc.start()
        slr.evaluate(repeat("d0 n1 v2 d1 n2", lines))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(10_000)[0] < 1.5 * peak(1_000)[0]
