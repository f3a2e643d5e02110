import jax
import numpy as np
import pytest

import jlrlm
from jlrlm import HistoryFeature
from jlrlm.functional import slr

SKIP, CLASSES = HistoryFeature((1, 3)), HistoryFeature((2, 3, 4), lambda w: w[0].strip("x") or None)


def parity(sentences, seed):
    """The last word follows from the first and third together, and from neither alone."""
    digits = np.random.default_rng(seed).integers(4, size=(sentences, 3))
    return [f"a{a} {'xy'[b % 2]}{b} c{c} d{(a + c) % 4}" for a, b, c in digits]


def train(*features, **settings):
    settings = {"rank": 8, "calibrate": False, "rate": 0.4, "nuclear": 0.3} | settings
    return jlrlm.train(parity(2000, 0), dev=["d0 a0"], history_features=features, settings=settings)


@pytest.fixture(scope="module")
def lm():
    return train(SKIP, CLASSES)


def test_a_skip_bigram_learns_what_a_trigram_cannot_see(lm):
    assert train().predict("a1 x2 c2")[0].probability < 0.4
    word, probability = lm.predict("a1 x2 c2")[0]
    assert (word, probability > 0.8) == ("d3", True)


@pytest.mark.parametrize("is_adapted", [False, True])
def test_the_file_the_scorer_and_the_functions_agree(lm, is_adapted, tmp_path):
    if is_adapted:
        lm = jlrlm.adapt(lm, ["new y1 c2 d0"] * 3, "topic", "other", add_words=True).model
    lm.save(tmp_path / "lm.jlm")
    loaded, text = jlrlm.load(tmp_path / "lm.jlm"), [*parity(6, 1), "new y1 c2 d0", "d0 d0 d0 d0"]
    scorer = loaded.scorer()
    histories, words = scorer.start(len(text)), np.array([line.split() for line in text])
    for length in range(4):
        expected = lm.next_log_probs(words[:, :length].tolist())
        found = jax.jit(lambda scorer, histories: scorer(histories))(scorer, histories)
        np.testing.assert_allclose(found, expected, atol=1e-4)
        ids = np.array([lm.vocabulary.ids.get(word, 0) for word in words[:, length]])
        histories = scorer.advance(histories, ids)
    total = sum(slr.log_probs(slr.params(loaded), b).sum() for b in slr.batches(loaded, text))
    assert total == pytest.approx(np.log(10) * lm.score(text).sum(), rel=1e-4)


def test_rare_combinations_get_no_row():
    rows = [
        jlrlm.train(
            ["a b c d", "a b c e"],
            order=1,
            history_features=[HistoryFeature((1, 3), min_count=least)],
            settings={"calibrate": False, "epochs": 1},
        ).info()["history_features"]
        for least in (1, 2)
    ]
    assert rows == [4, 2]  # (b, <s>) and (c, a) come twice, and (d, b) and (e, b) once.


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: HistoryFeature((0, 1)), "place in the history"),
        (lambda: train(lambda history: history[-1]), "holds no code"),
        (lambda: train(SKIP, solver="apg"), "Use solver=fast"),
        (lambda: train(HistoryFeature(range(1, 30))), "too many combinations"),
        (lambda: jlrlm.train(["a"], model="kn", history_features=[SKIP]), "Use --model slr"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(attempt, message):
    with pytest.raises(jlrlm.SettingError, match=message):
        attempt()
