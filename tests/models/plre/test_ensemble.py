from collections import Counter, defaultdict
from dataclasses import replace

import jax
import jax.test_util
import numpy as np
import pytest

import jlrlm
from jlrlm.core.ngrams import NgramCounts, NgramIndex
from jlrlm.models.counted import DevSet
from jlrlm.models.plre import calibration
from jlrlm.models.plre.factoring import Slices, factor
from jlrlm.models.plre.factors import Factors, Ragged
from jlrlm.models.plre.fit import Ensemble, fit
from jlrlm.models.plre.model import Split
from jlrlm.models.plre.settings import PlreSettings
from jlrlm.models.task import Task
from tests.support import corpus_of, ngrams_of, story

TEXT, DEV = story(200, seed=0), story(80, seed=1)
CORPUS = corpus_of(TEXT)
TASK = Task(CORPUS, 3, corpus_of(DEV).with_vocabulary(CORPUS.vocabulary))
# Ranks up to 8 share one compiled step for each order.
SETTINGS = PlreSettings(rank=4, slice_rank=3, slice_growth=0, iterations=5, slice_iterations=3)
SPLITS = [Split((0.9, 0.7), (0.7, 0.3), (0.2, 0.4, 0.6)), Split((0.8,), (0.5,), (0.5, 0.9, 1.1))]


@pytest.fixture(scope="module")
def ensemble():
    return Ensemble(TASK, SETTINGS.resolved(len(CORPUS)))


def probs_after(model, histories):
    with np.errstate(divide="ignore"):
        return np.exp(model.seen_next_log_probs(np.asarray(histories)))


def marginal(model):
    """sum_h c(h) p(w|h), over the histories of the top order's n-grams."""
    index, depth = model.counts.index, model.order - 1
    histories = index.spell(depth, np.arange(index.sizes[depth]))[:, :-1]
    return model.counts.counts[depth] @ probs_after(model, histories)


def test_the_bigram_keeps_every_words_count():
    model = fit(Task(CORPUS, 2), replace(SETTINGS, calibrate=False)).model
    np.testing.assert_allclose(marginal(model), model.counts.counts[0], rtol=1e-5)


def test_the_marginal_constraint_holds_at_order_three_where_no_history_is_short():
    ring, size = CORPUS.targets, len(CORPUS.vocabulary)  # The text with its ends joined.
    keys, counts, rows = [np.arange(size)], [np.bincount(ring, minlength=size)], ring.astype(int)
    for depth in (1, 2):
        packed = rows * size + np.roll(ring, -depth)
        distinct, rows, repeats = np.unique(packed, return_inverse=True, return_counts=True)
        keys.append(distinct)
        counts.append(repeats)
    task = Task(CORPUS, 3)
    vars(task)["counts"] = NgramCounts(NgramIndex(tuple(keys)), tuple(counts))
    model = fit(task, replace(SETTINGS, powers="0.7,0.3/0.5", calibrate=False)).model
    np.testing.assert_allclose(marginal(model), counts[0], rtol=1e-5)


def kneser_ney(discounts):
    """Interpolated Kneser-Ney from dictionaries, with three discounts for each order."""
    raw, following = ngrams_of(TEXT, 3), defaultdict(Counter)
    before = Counter(gram[1:] for gram in raw)
    for gram, count in raw.items():
        following[gram[:-1]][gram[-1]] = before[gram] or count

    def probability(word, history):
        counts = following[history]
        if not history:
            return counts[word] / counts.total()
        lower, cut = probability(word, history[1:]), (0, *discounts[len(history) - 1])
        freed = sum(cut[min(count, 3)] for count in counts.values())
        kept = counts[word] - cut[min(counts[word], 3)]
        return (kept + freed * lower) / counts.total() if counts else lower

    return probability


def exact_factors(slices, values):
    """Full rank: each row's own distribution, times the identity."""
    widths = np.bincount(slices.column_slices, minlength=slices.count)
    places = np.arange(len(slices.column_slices)) - (widths.cumsum() - widths)[slices.column_slices]
    left, right = (
        Ragged.filled(widths[of], np.zeros(len(of)))
        for of in (slices.row_slices, slices.column_slices)
    )
    totals = np.bincount(slices.rows, values)
    left.values[left.starts[slices.rows] + places[slices.columns]] = values / totals[slices.rows]
    right.values[right.starts + places] = 1
    return Factors(left, right)


@pytest.mark.parametrize("terms", ["exact", "none"])
def test_exact_factors_or_none_give_kneser_ney(ensemble, terms):
    splits = SPLITS if terms == "exact" else [Split((), (), split.handed) for split in SPLITS]
    qs = [
        [exact_factors(slices, part) for part in split.parts(adjusted)[1:-1]]
        for slices, split, adjusted in zip(
            ensemble.slices, splits, TASK.counts.adjusted[1:], strict=True
        )
    ]
    dev_set, words = DevSet.of(TASK, 200), CORPUS.vocabulary
    plain = kneser_ney([split.handed for split in splits])
    expected = [
        plain(words[word], tuple(words[w] for w in window if w >= 0))
        for window, word in zip(*dev_set, strict=True)
    ]
    actual = np.exp(ensemble.model(splits, qs).seen_log_probs(*dev_set))
    np.testing.assert_allclose(actual, expected, rtol=1e-5)


@pytest.mark.parametrize("beta", [1.0, 0.6])
def test_factors_keep_row_and_column_sums_and_respect_each_rank(ensemble, beta, monkeypatch):
    if beta == 1:  # Also in several batches of slices.
        monkeypatch.setattr("jlrlm.models.plre.factoring.NUMBERS_TOGETHER", 2000)
    slices, values = ensemble.slices[1], TASK.counts.adjusted[2] ** 0.5
    ranks = slices.ranks(3)
    q = factor(slices, values, ranks, beta, 4, np.random.default_rng(0))
    row_sums = np.bincount(slices.rows, values, len(slices.row_slices))
    column_sums = np.bincount(slices.columns, values, len(slices.column_slices))
    assert set(ranks) == {0, 1, 2, 3}
    for number in np.flatnonzero(ranks):
        rows = np.flatnonzero(slices.row_slices == number)
        columns = np.flatnonzero(slices.column_slices == number)
        grid = [axis.ravel() for axis in np.meshgrid(rows, columns, indexing="ij")]
        block = row_sums[rows, None] * q.entries(*grid).reshape(len(rows), -1)
        np.testing.assert_allclose(block.sum(axis=1), row_sums[rows], rtol=1e-5)
        np.testing.assert_allclose(block.sum(axis=0), column_sums[columns], rtol=1e-5)
        assert np.linalg.matrix_rank(block, tol=1e-5) <= ranks[number]


def test_ranks_follow_the_size_of_a_slice():
    corpus = corpus_of([f"a{i} x b{j}" for i in range(10) for j in range(10)])
    slices, x = Slices.of(Task(corpus, 3).counts.index, 2), corpus.vocabulary.ids["x"]
    assert [slices.ranks(*rule)[x] for rule in [(99,), (4,), (99, 0.55), (99, 0.01)]] == [
        10,
        4,
        5,
        1,
    ]


def test_calibration_differentiates_the_models_own_loss(ensemble):
    dev_set, qs = DevSet.of(TASK, 300), ensemble.factor_all(SPLITS)
    model = ensemble.model(SPLITS, qs)
    with jax.enable_x64(True):
        statistics = calibration.gather_statistics(TASK.counts, qs, dev_set)
        loss = jax.jit(
            lambda splits: calibration.loss(splits, model.unigram[dev_set.words], statistics)
        )
        assert float(loss(SPLITS)) == pytest.approx(dev_set.loss(model), rel=1e-6)
        jax.test_util.check_grads(loss, (SPLITS,), order=1, modes=["rev"])


def test_calibration_helps_and_carries_over_to_a_fit_without_dev_text():
    dev_set = DevSet.of(TASK, 10_000)
    tuned, plain = fit(TASK, SETTINGS), fit(TASK, replace(SETTINGS, calibrate=False))
    again = fit(replace(TASK, dev=None, carried=tuned.carried), tuned.settings)
    assert dev_set.loss(tuned.model) < dev_set.loss(plain.model) - 0.005
    assert dev_set.loss(again.model) == pytest.approx(dev_set.loss(tuned.model), abs=0.01)
    for split in tuned.carried:
        assert (np.array(split.parts(np.arange(1, 100))) > 0).all()


def test_calibration_goes_on_from_powers_that_it_took_to_zero(ensemble):
    flat = [SPLITS[0]._replace(powers=(0.0, 0.0)), SPLITS[1]]
    dev_set, qs = DevSet.of(TASK, 300), ensemble.factor_all(flat)
    moved = calibration.calibrate(TASK.counts, flat, qs, dev_set)
    assert dev_set.loss(ensemble.model(moved, qs)) < dev_set.loss(ensemble.model(flat, qs))


def test_the_papers_discounts_multiply_to_good_turings():
    split = Split.good_turing(np.array([1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 7]), (0.5,))
    assert split == Split((0.5,), (0.5,), (0.25, 0.25, 0.25))


def test_the_papers_recipe_chooses_ranks_from_shares_of_the_vocabulary(monkeypatch):
    monkeypatch.setattr("jlrlm.models.plre.fit.PAPER_SHARES", (0.001, 0.04))
    chosen = fit(TASK, PlreSettings(recipe="paper", slice_rank=1)).settings
    assert (chosen.rank, chosen.slice_rank) == (round(0.04 * len(CORPUS.vocabulary)), 1)


def test_any_order_takes_any_number_of_powers():
    settings = {"powers": "0.8,0.5,0.2/none/0.5", "rank": 1, "slice_rank": 1, "calibrate": False}
    lm = jlrlm.train(TEXT, dev=DEV, model="plre", order=6, settings=settings)
    assert [len(level.terms) for level in lm.model.levels] == [3, 0, 1, 1, 1]
    np.testing.assert_allclose(
        np.exp(lm.next_log_probs([*TEXT[:5], "x"])).sum(axis=1), 1, atol=1e-5
    )


@pytest.mark.parametrize("powers", ["0.3,0.7", "1", "0", "half", "0.5//0.5", "nan", ""])
def test_powers_must_fall_between_one_and_zero(powers):
    with pytest.raises(jlrlm.SettingError, match="falling numbers between 1 and 0"):
        PlreSettings().updated({"powers": powers})
