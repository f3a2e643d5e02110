from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

from jlrlm.errors import SettingError
from jlrlm.models.counted import DevSet, Padded
from jlrlm.models.gaussian import mapping
from jlrlm.models.gaussian.em import Sample, WordsAtPoints, emission_table
from jlrlm.models.gaussian.fit import fit
from jlrlm.models.gaussian.model import GaussianModel
from jlrlm.models.gaussian.settings import MATRICES, GaussianSettings
from jlrlm.models.task import Task
from tests.support import corpus_of, story

CORPUS = corpus_of(story(300, seed=0))
TASK = Task(CORPUS, 3, corpus_of(story(80, seed=1)).with_vocabulary(CORPUS.vocabulary))
DEV_SET, WORDS = DevSet.of(TASK, 300), len(CORPUS.vocabulary)
SMALL = GaussianSettings(dimensions=4, word_dimensions=6, components=4, calibrate=False)
UNIGRAM = TASK.counts.counts[0] / len(CORPUS)


def probs_after(model, windows):
    with np.errstate(divide="ignore"):
        return np.exp(model.seen_next_log_probs(windows))


def tempered_scores(model):
    """log(weight * density ** beta), for each of the dev set's tokens and each Gaussian."""
    own, points = model.predictor.gaussians, model.history_map.points(DEV_SET.windows)[:, None, :]
    deviations = np.sqrt(own.variances[own.ties]) if own.has_variances else 1
    densities = norm.logpdf(points, own.means, deviations).sum(axis=2)
    return own.log_weights + model.predictor.beta * densities


def assert_predicts(model, expected):
    copy = GaussianModel.from_state(model.to_state(), model.vocabulary)
    np.testing.assert_allclose(probs_after(copy, DEV_SET.windows), expected, rtol=2e-3, atol=1e-12)
    tokens = expected[np.arange(len(expected)), DEV_SET.words]
    np.testing.assert_allclose(model.seen_log_probs(*DEV_SET), np.log(tokens), atol=2e-3)


def test_the_matrices_by_hand():
    task = Task(corpus_of(["a b", "a b", "a c", "b"]), 2)
    ids = task.corpus.vocabulary.ids
    rows = {kind: mapping.cooccurrences(task, kind, 2).toarray()[ids["b"]] for kind in MATRICES}
    by_name = {
        kind: {w: x for w, x in zip(ids, rows[kind], strict=False) if x} for kind in MATRICES
    }
    assert by_name["successors"] == pytest.approx({"</s>": np.log(4)})
    assert by_name["predecessors"] == pytest.approx({"<s>": np.log(2), "a": np.log(3)})
    assert by_name["probabilities"] == pytest.approx({"<s>": 1 / 4, "a": 2 / 3})
    assert rows["frequent"] == pytest.approx(np.log([2, 3]))  # After <s> and a.
    assert rows["trigrams"] == pytest.approx(np.log([3, 1]))  # After "<s> a" and "a b".


@pytest.mark.parametrize("matrix", MATRICES)
def test_the_map_centres_histories_and_whitens_them_within_words(matrix):
    settings = replace(SMALL, matrix=matrix).resolved(len(CORPUS))
    learned = mapping.learn_map(TASK, settings, Padded.of(TASK.counts))
    windows = CORPUS.histories(2).words
    np.testing.assert_allclose(np.linalg.norm(learned.points(windows), axis=1), 2, rtol=1e-5)
    points = learned._replace(length=0).points(windows).astype(float)
    np.testing.assert_allclose(points.mean(axis=0), 0, atol=1e-5)
    for word in np.unique(CORPUS.targets):
        points[CORPUS.targets == word] -= points[CORPUS.targets == word].mean(axis=0)
    np.testing.assert_allclose(points.T @ points / len(points), np.eye(4), atol=1e-4)


def test_the_signs_of_word_vectors_do_not_matter(monkeypatch):
    settings, padded = SMALL.resolved(len(CORPUS)), Padded.of(TASK.counts)
    first, svd = mapping.learn_map(TASK, settings, padded), mapping.left_singular_vectors
    monkeypatch.setattr(
        mapping, "left_singular_vectors", lambda *a: svd(*a) * [1, -1, -1, 1, -1, 1]
    )
    second = mapping.learn_map(TASK, settings, padded)
    np.testing.assert_allclose(np.abs(first.tables), np.abs(second.tables), atol=1e-4)


@pytest.mark.parametrize(
    ("variances", "start", "distinct"),
    [
        ("unit", "direct", range(1)),
        ("all", "direct", range(1, 2)),
        ("cluster", "direct", range(4, 5)),  # Three, and `</s>` alone.
        ("word", "split", range(50, WORDS)),
        ("component", "split", range(50, 4 * WORDS)),
    ],
)
def test_word_mixtures_follow_bayes_rule(variances, start, distinct):
    settings = replace(
        SMALL, mixture="words", variances=variances, start=start, clusters=3, floor=0.05
    )
    model = fit(TASK, settings).model
    own = model.predictor.gaussians
    assert_predicts(model, softmax(tempered_scores(model), axis=1) @ np.eye(WORDS)[own.groups])
    assert (
        len(np.unique(own.variances[np.unique(own.ties)] if own.has_variances else [], axis=0))
        in distinct
    )
    assert own.variances.min(initial=1) >= 0.05
    counts = TASK.counts.counts[0]
    emptied = np.clip(counts // 20, counts > 0, 4) - np.bincount(own.groups)
    assert emptied.min() == 0
    assert emptied.sum() <= 2


def test_beta_zero_is_the_unigram():
    model = fit(TASK, replace(SMALL, mixture="words", beta=0)).model
    assert_predicts(model, np.tile(UNIGRAM, (len(DEV_SET.words), 1)))


def test_a_relative_floor_is_a_share_of_the_spread_of_all_histories():
    model = fit(
        TASK, replace(SMALL, mixture="words", variances="component", relative_floor=0.3)
    ).model
    spread = model.history_map.points(CORPUS.histories(2).words).var(axis=0)
    np.testing.assert_allclose(
        model.predictor.gaussians.variances.min(axis=0), 0.3 * spread, rtol=1e-3
    )


def dense_emissions(emissions, pool):
    table = np.zeros((pool, len(emissions.base)))
    table.flat[emissions.keys] = emissions.kept
    return table + (1 - table.sum(axis=1, keepdims=True)) * emissions.base


def test_the_pool_mixes_the_emissions_of_the_nearest_gaussians():
    model = fit(TASK, replace(SMALL, components=9, neighbors=3, variances="component")).model
    scores = tempered_scores(model)
    scores[scores < np.sort(scores, axis=1)[:, [-3]]] = -np.inf
    assert_predicts(model, softmax(scores, axis=1) @ dense_emissions(model.predictor.emissions, 9))


def test_emissions_match_a_loop_over_tokens():
    rng = np.random.default_rng(0)
    sample = Sample(
        np.sort(rng.integers(5, size=20)), rng.integers(7, size=20), rng.integers(1, 4, 20)
    )
    near, posteriors = rng.random((7, 4)).argsort()[:, :2], rng.dirichlet([1, 1], 7)
    base, table = np.bincount(sample.groups) / 20, np.full((4, 5), 0.2)
    for _ in range(5):
        counts = np.zeros((4, 5))
        for word, history, count in zip(*sample, strict=True):
            joint = posteriors[history] * table[near[history], word]
            counts[near[history], word] += count * joint / joint.sum()
        cut = np.minimum(counts, 0.5)
        table = counts - cut + (1 + cut.sum(axis=1, keepdims=True)) * base
        table /= 1 + counts.sum(axis=1, keepdims=True)
    text = WordsAtPoints.of(sample, 5, 2)
    kept, backoff = emission_table(text, jnp.asarray(near), jnp.asarray(posteriors), 4)
    actual = kept.T + np.outer(backoff, base)
    np.testing.assert_allclose(actual, table, rtol=1e-4)


def test_calibration_mends_a_poor_beta_and_carries_over():
    poor = replace(SMALL, mixture="words", beta=0.05)
    tuned = fit(TASK, replace(poor, calibrate=True))
    assert DEV_SET.loss(tuned.model) < DEV_SET.loss(fit(TASK, poor).model) - 0.1
    again = fit(replace(TASK, dev=None), tuned.settings)
    assert again.model.predictor.beta == tuned.model.predictor.beta


@pytest.mark.parametrize("text", [["a"], story(10, seed=0)], ids=["word", "ten"])
def test_the_papers_recipe_survives_singular_scatters(text):
    corpus = corpus_of(text)
    model = fit(Task(corpus, 3), GaussianSettings(recipe="paper", floor=1e-6)).model
    assert np.isfinite(model.log_probs(corpus.histories(2), corpus.targets[::-1])).all()
    np.testing.assert_allclose(
        probs_after(model, corpus.histories(2).words).sum(axis=1), 1, atol=1e-5
    )


def test_more_neighbors_than_a_model_file_can_hold_are_refused_before_training():
    with pytest.raises(SettingError, match="from 1 to 65536"):
        GaussianSettings().updated({"neighbors": 10**30})
