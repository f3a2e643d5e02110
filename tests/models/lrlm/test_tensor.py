from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import jlrlm
from jlrlm.models.counted import DevSet, Padded
from jlrlm.models.lrlm.fit import fit
from jlrlm.models.lrlm.settings import LrlmSettings
from jlrlm.models.task import Task
from jlrlm.text.vocabulary import BOS, EOS, NOTHING, UNK
from tests.support import corpus_of, story

TEXT = [*story(150, seed=0), *["d2 n7 v9 last"] * 8]
CORPUS = corpus_of(TEXT)
TASK = Task(CORPUS, 3, corpus_of(story(80, seed=1)).with_vocabulary(CORPUS.vocabulary))
SETTINGS = LrlmSettings(rank=4, iterations=25)
IDS = CORPUS.vocabulary.ids


def probs_after(model, *histories):
    with np.errstate(divide="ignore"):
        return np.exp(model.seen_next_log_probs(np.array(histories)))


@pytest.fixture(scope="module")
def single():
    return fit(TASK, SETTINGS)


def test_padded_ngrams_are_the_sliding_windows_of_padded_sentences():
    expected = Counter()
    for line in TEXT:
        ids = [BOS] * 3 + [IDS[word] for word in line.split()] + [EOS]
        expected.update(zip(ids, ids[1:], ids[2:], ids[3:], strict=False))
    ngrams, counts = Padded.of(Task(CORPUS, 4).counts)
    assert dict(zip(map(tuple, ngrams.tolist()), counts.tolist(), strict=True)) == expected


def test_predictions_are_conditionals_of_the_dense_tensor(single):
    model = single.model
    joint = np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors, optimize=True)
    d, n = IDS["d0"], IDS["n0"]
    cases = {
        (d, n): joint[d, n],
        (NOTHING, BOS): joint[BOS, BOS],
        (UNK, n): joint[:, n].sum(axis=0),  # A word that tells nothing is summed out,
        (IDS["last"], n): joint[:, n].sum(axis=0),  # as is one that never stood in that position.
        (NOTHING, NOTHING): joint.sum(axis=(0, 1), dtype=float),
    }
    expected = [row / row.sum() for row in cases.values()]
    np.testing.assert_allclose(probs_after(model, *cases), expected, rtol=1e-4)


def test_rank_one_with_the_token_base_is_the_unigram():
    model = fit(TASK, LrlmSettings(recipe="paper", rank=1, iterations=2)).model
    unigram = TASK.counts.counts[0] / len(CORPUS)
    np.testing.assert_allclose(probs_after(model, (IDS["d0"], IDS["n0"]))[0], unigram, rtol=1e-5)


def test_restarts_side_by_side_equal_starts_run_alone(single):
    dev_set, several = DevSet.of(TASK, 10_000), replace(SETTINGS, restarts=3)
    mean, best = fit(TASK, several), fit(TASK, replace(several, combine="best"))
    assert (len(mean.model.weights), len(best.model.weights)) == (12, 4)
    assert dev_set.loss(best.model) <= dev_set.loss(single.model) + 1e-5
    # The first start is the single fit's, so its components are among the mean's.
    for weight in single.model.weights:
        assert np.isclose(3 * mean.model.weights, weight, rtol=1e-3).any()


def test_a_fit_without_dev_text_stops_where_dev_text_said():
    rote = LrlmSettings(recipe="paper", rank=40, alpha=0.1)
    first = fit(TASK, rote)
    again = fit(replace(TASK, dev=None, carried=first.carried), first.settings)
    assert 1 <= first.carried[0] < 20
    np.testing.assert_allclose(again.model.factors, first.model.factors, rtol=1e-3, atol=1e-8)


def test_corrections_raise_underrated_ngrams_and_keep_the_sum_at_one(single):
    model = fit(TASK, replace(SETTINGS, sparse=True, threshold=1.5)).model
    for history in [(IDS["n7"], IDS["v9"]), (NOTHING, BOS), (IDS["v9"], IDS["n7"])]:
        follows = (CORPUS.histories(2).words == history).all(axis=1)
        counts = np.bincount(CORPUS.targets[follows], minlength=len(IDS))
        low_rank = probs_after(single.model, history)[0]
        sparse = np.maximum((counts - 1.5) / max(counts.sum(), 1) - low_rank, 0)
        expected, seen = sparse + (1 - sparse.sum()) * low_rank, np.flatnonzero(low_rank)
        np.testing.assert_allclose(probs_after(model, history)[0], expected, rtol=1e-4)
        tokens = model.seen_log_probs(np.tile(history, (len(seen), 1)), seen)
        np.testing.assert_allclose(np.exp(tokens), expected[seen], rtol=1e-4)
    assert probs_after(model, (IDS["n7"], IDS["v9"]))[0, IDS["last"]] > 0.5
    assert 0 < len(model.corrections) < 0.1 * TASK.counts.index.sizes[2]
    history, copy = (NOTHING, BOS), type(model).from_state(model.to_state(), model.vocabulary)
    np.testing.assert_array_equal(probs_after(copy, history), probs_after(model, history))


def test_a_high_order_and_a_rank_beyond_the_data_stay_finite():
    settings = {"rank": 4096, "iterations": 3, "sparse": True}
    lm = jlrlm.train(TEXT[:8], model="lrlm", order=12, settings=settings)
    assert lm.info()["rank"] <= sum(len(line.split()) + 1 for line in TEXT[:8])
    np.testing.assert_allclose(np.exp(lm.next_log_probs(TEXT[:12])).sum(axis=1), 1, atol=1e-5)


def test_an_alpha_that_float32_cannot_hold_is_refused():
    with pytest.raises(jlrlm.SettingError, match=r"alpha is 1e\+40"):
        jlrlm.train(["a b"], model="lrlm", settings={"alpha": 1e40})
