from collections import Counter

import numpy as np
import pytest

import jlrlm
from jlrlm.decoding.demo import demo_text
from tests.support import assert_every_context_sums_to_one, ngrams_of, read_arpa_plainly, story

TINY = ["red fox", "red hen"]  # Unigram counts 2, 1, 1 and 2 for </s>; five words with <unk>.
WITTEN_BELL_UNIGRAM = 1 / 10 + 4 / 10 / 5
ABSOLUTE_UNIGRAM = (1 - 1 / 3) / 6 + 4 / 3 / 6 / 5


@pytest.mark.parametrize(
    ("model", "settings", "fox", "red"),
    [
        ("additive", {"delta": 1}, 2 / 7, 1 / 7),
        ("additive", {"delta": 1, "base": "lower"}, (1 + 5 * 2 / 11) / 7, 5 * 3 / 11 / 7),
        ("wb", {}, 1 / 4 + WITTEN_BELL_UNIGRAM / 2, (2 / 10 + 4 / 10 / 5) / 2),
        ("wb", {"form": "backoff"}, 1 / 4, 1 / 2 * 0.2 / 0.8),
        ("absolute", {}, 1 / 6 + 2 / 3 * ABSOLUTE_UNIGRAM, 2 / 3 * (ABSOLUTE_UNIGRAM + 1 / 6)),
        ("kn", {"discounts": "plain"}, 1 / 6 + 2 / 3 * 0.176, 2 / 3 * 0.176),
        ("kn", {"form": "backoff"}, 1 / 4, 1 / 2 * 0.1 / 0.8),
        ("jm", {}, 1 / 4 + (1 / 12 + 1 / 10) / 2, (1 / 6 + 1 / 10) / 2),
    ],
    ids=str,
)
def test_a_seen_and_an_unseen_bigram_by_hand(model, settings, fox, red):
    found = dict(jlrlm.train(TINY, model=model, order=2, settings=settings).predict("red"))
    assert (found["fox"], found["red"]) == pytest.approx((fox, red), rel=1e-5)


def test_katz_frees_the_singletons_mass_and_spares_reliable_counts(tmp_path):
    text = demo_text().train
    jlrlm.train(text, model="katz", order=2, settings={"reliable": 5}).export(tmp_path / "a")
    table, counts = read_arpa_plainly(tmp_path / "a"), ngrams_of(text, 2)
    n = Counter(count for gram, count in counts.items() if len(gram) == 2)
    common = 6 * n[6] / n[1]
    for gram, count in counts.items():
        if len(gram) == 2 and gram[0] == "the":
            ratio = (
                ((count + 1) * n[count + 1] / count / n[count] - common) / (1 - common)
                if count <= 5
                else 1
            )
            assert 10 ** table[gram][0] == pytest.approx(ratio * count / counts[("the",)], rel=1e-5)


def test_fitted_jelinek_mercer_beats_even_weights_and_one_bucket():
    text, dev = story(600, seed=0), story(400, seed=1)
    fitted, coarse = (
        jlrlm.train(text, model="jm", dev=dev, settings={"buckets": n}) for n in (12, 1)
    )
    assert fitted.summary.comparison.ratio < coarse.summary.comparison.ratio < 1.1


@pytest.mark.parametrize("model", ["kn", "katz", "wb"])
@pytest.mark.parametrize("cuts", [(0, 1), (0, 0, 2), (2,)], ids=str)
def test_cut_offs_drop_exactly_the_rare_ngrams(model, cuts, tmp_path):
    text = story(150, seed=0)
    jlrlm.train(text, model=model, dev=text, settings={"prune": cuts}).export(tmp_path / "a")
    limits = np.pad(cuts, (0, 3), mode="edge")
    expected = {gram for gram, count in ngrams_of(text, 3).items() if count > limits[len(gram) - 1]}
    assert set(read_arpa_plainly(tmp_path / "a")) == expected | {("<s>",), ("<unk>",)}
    assert_every_context_sums_to_one(tmp_path / "a")


def test_falling_cut_offs_are_refused():
    with pytest.raises(jlrlm.SettingError, match="may not have a lower count"):
        jlrlm.train(TINY, model="kn", settings={"prune": "0 2 1"})
