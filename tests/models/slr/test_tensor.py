import cvxpy
import numpy as np
import pytest

import jlrlm
from jlrlm.models.slr import tensor
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS
from tests.support import ngrams_of


def sums(sentences, seed, size=4):
    """The third word is the sum of the first two, which no additive model can learn."""
    pairs = np.random.default_rng(seed).integers(size, size=(sentences, 2))
    return [f"a{a} b{b} c{(a + b) % size}" for a, b in pairs]


@pytest.mark.parametrize("solver", ["fast", "cmle"])
def test_the_tensor_learns_what_two_words_mean_together(solver):
    no_shortcuts = {"l1": 1e4, "kappa": 0, "context_count": 10**6, "calibrate": False}
    settings = no_shortcuts | {"rank": 12, "nuclear": 0.01, "epochs": 40, "tensor_penalty": 0.01}
    additive, joint = (
        jlrlm.train(sums(2000, 0), settings=settings | own, dev=sums(9, 1))
        for own in ({}, {"tensor": 12, "solver": solver, "tolerance": 0.03})
    )
    # Two words of four choices in four tokens make the best possible perplexity 2.
    assert (
        joint.evaluate(sums(200, 2)).perplexity < 2.1 < additive.evaluate(sums(200, 2)).perplexity
    )


def test_cmle_reaches_cvxpys_optimum_of_the_tensor_problem(monkeypatch):
    text, weight, l1, ridge = [*sums(14, 0, size=2), "a0 c1", "b1 a1 b0"], 0.4, 0.5, 0.3
    seen, as_tables = {}, tensor._as_tables

    def spy(*parts):
        seen.update(zip(("tensor", "omega", "psi", "first"), parts, strict=False))
        return as_tables(*parts)

    monkeypatch.setattr(tensor, "_as_tables", spy)
    monkeypatch.setattr(tensor, "BLOCK_SCORES", 50)
    settings = {"solver": "cmle", "tensor": 2, "calibrate": False, "tolerance": 1e-3}
    penalties = {"tensor_penalty": weight, "l1": l1, "ridge": ridge}
    lm = jlrlm.train(text, dev=text, settings=settings | penalties)

    corpus = Corpus.encode([line.split() for line in text], lm.vocabulary)
    histories = corpus.histories(2)
    features = np.vstack([seen["omega"], [0, 0]])[lm.model.features.rows(lm.model.view(histories))]
    grams = [gram for gram in ngrams_of(text, 3) if len(gram) > 1]
    words = [word for word in range(len(lm.vocabulary)) if word != BOS]
    weights, sparse = cvxpy.Variable(18), cvxpy.Variable(len(grams), nonneg=True)
    likelihood = 0
    for history, (last, before), target in zip(
        histories.words, features, corpus.targets, strict=True
    ):
        ngrams = [[lm.vocabulary[w] for w in (*history, word) if w >= 0] for word in words]
        has = np.array([[tuple(n[-len(gram) :]) == gram for gram in grams] for n in ngrams], float)
        design = np.einsum("i,j,wk->wijk", [1, *last], [1, *before], seen["psi"][words])
        scores = seen["first"].bias[words] + design.reshape(-1, 18) @ weights + has @ sparse
        likelihood += scores[words.index(target)] - cvxpy.log_sum_exp(scores)
    places = np.arange(18).reshape(3, 3, 2)
    unfoldings = [np.moveaxis(places, n, 0).reshape(places.shape[n], -1) for n in range(3)]
    ridges = np.array([ridge * 1.5 ** (len(gram) - 2) for gram in grams])
    penalty = weight * sum(cvxpy.normNuc(weights[at]) for at in unfoldings)
    penalty += l1 * cvxpy.sum(sparse) + ridges @ sparse**2 / 2
    cvxpy.Problem(cvxpy.Minimize(penalty - likelihood)).solve()

    assert np.abs(weights.value).max() > 0.1
    assert seen["tensor"].ravel() == pytest.approx(weights.value, abs=0.02)
    assert lm.score(text).sum() * np.log(10) == pytest.approx(likelihood.value, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2, "settings": {"tensor": 4}}, "order 3 or more"),
        ({"settings": {"tensor": 4, "solver": "apg"}}, "no tensor term"),
        ({"settings": {"solver": "cmle", "bag": 5}}, "no factors, word features or bag"),
    ],
)
def test_what_the_tensor_cannot_do_is_refused(options, message):
    with pytest.raises(jlrlm.SettingError, match=message):
        jlrlm.train(sums(20, 0), dev=sums(9, 1), **options)


def test_a_tensor_that_would_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "1")
    monkeypatch.setattr(tensor, "BYTES_A_CELL", 10**9)
    with pytest.raises(jlrlm.JlrlmError, match=r"5 x 5 x 4 .* Lower the setting 'tensor'"):
        jlrlm.train(sums(20, 0), dev=sums(9, 1), settings={"solver": "cmle", "tensor": 4})
