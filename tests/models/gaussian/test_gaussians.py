"""Mixtures and projections, against SciPy's dense routines."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from jlrlm.arrays.projections import discriminants, left_singular_vectors
from jlrlm.models.gaussian import em, gaussians
from jlrlm.models.gaussian.em import Sample
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.settings import GaussianSettings

RNG = np.random.default_rng(0)
POINTS = RNG.standard_normal((30, 3)).astype(np.float32)
SAMPLE = Sample(np.repeat([0, 2, 3], [21, 1, 9]), RNG.integers(30, size=31), RNG.integers(1, 5, 31))
GROUPS = np.array([0, 0, 0, 2, 3, 3])
NO_FLOOR = np.zeros(3)


def mixtures(ties):
    rng, weights = np.random.default_rng(1), [0.5, 0.3, 0.2, 1, 0.9, 0.1]
    variances = 0.5 + rng.random((max(ties) + 1, 3))
    return Gaussians(
        GROUPS, np.log(weights), rng.standard_normal((6, 3)), variances, np.array(ties)
    )


def one_step(start, prior=0.0, floor=NO_FLOOR):
    problem = em.Problem.of(GaussianSettings(prior=prior), POINTS, SAMPLE, start)
    return jax.device_get(jax.jit(em.step)(start, problem._replace(floor=floor), 0))


@pytest.mark.parametrize("ties", [[0, 1, 2, 3, 4, 5], [0, 0, 0, 1, 1, 1], [0] * 6], ids=str)
def test_a_step_of_em_matches_the_textbook(ties):
    start, points = mixtures(ties), POINTS[SAMPLE.rows][:, None, :]
    densities = norm.logpdf(points, start.means, np.sqrt(start.variances[start.ties])).sum(axis=2)
    scores = np.where(SAMPLE.groups[:, None] == GROUPS, densities + start.log_weights, -np.inf)
    shares = (softmax(scores, axis=1) * SAMPLE.weights[:, None])[:, :, None]
    masses = shares.sum(axis=0)
    means = (shares * points).sum(axis=0) / (masses + 2)
    pooling = np.eye(max(ties) + 1)[ties].T
    variances = pooling @ (shares * (points - means) ** 2).sum(axis=0) / (pooling @ masses)
    fitted, loss = one_step(start, prior=2, floor=np.array([0, 0, 0.9]))
    assert loss == pytest.approx(-SAMPLE.weights @ logsumexp(scores, axis=1), rel=1e-5)
    np.testing.assert_allclose(fitted.means, means, atol=1e-5)
    np.testing.assert_allclose(fitted.variances, np.maximum(variances, [0, 0, 0.9]), atol=1e-5)
    tokens = np.bincount(SAMPLE.groups, SAMPLE.weights)[GROUPS]
    np.testing.assert_allclose(np.exp(fitted.log_weights), masses[:, 0] / tokens, atol=1e-5)


def test_an_empty_component_and_a_lone_point_meet_the_floor():
    start = mixtures(range(6))
    start.means[2] = 1e3
    fitted, _ = one_step(one_step(start, floor=np.full(3, 0.01))[0], floor=np.full(3, 0.01))
    assert all(np.isfinite(field).all() for field in fitted)
    assert fitted.log_weights[2] < -15
    np.testing.assert_allclose(fitted.variances[[2, 3]], 0.01)


def test_splitting_halves_the_heaviest_and_keeps_each_mixtures_mean():
    start = mixtures(range(6))
    grown = gaussians.split(start, np.array([4, 0, 5, 2]))
    np.testing.assert_allclose(
        np.exp(grown.log_weights), [0.25, 0.25, 0.3, 0.2, 0.5, 0.5, 0.9, 0.1]
    )
    np.testing.assert_allclose(grown.means[0] - grown.means[1], 0.4 * np.sqrt(start.variances[0]))
    np.testing.assert_allclose(*(np.exp(g.log_weights) @ g.means for g in (start, grown)))


@pytest.mark.parametrize(("columns", "count", "found"), [(120, 4, 4), (6, 10, 6), (120, 60, 40)])
def test_singular_vectors_match_lapacks_up_to_the_rank(columns, count, found):
    rng = np.random.default_rng(2)
    matrix = (
        rng.standard_normal((90, 40)) * 0.85 ** np.arange(40) @ rng.standard_normal((40, columns))
    )
    vectors = left_singular_vectors(sparse.csr_array(matrix), count, rng)
    overlaps = np.abs(vectors.T @ np.linalg.svd(matrix)[0][:, :found])
    np.testing.assert_allclose(overlaps, np.eye(found), atol=1e-4)


def test_discriminants_solve_the_generalised_eigenproblem():
    between, within = (x.T @ x for x in np.random.default_rng(3).standard_normal((2, 20, 5)))
    expected = scipy.linalg.eigh(between, within)[1][:, ::-1][:, :3]
    np.testing.assert_allclose(
        np.abs(discriminants(between, between + within, 3)), np.abs(expected)
    )


def test_singular_scatters_give_fewer_and_finite_discriminants():
    # The first axis has no spread within the classes, and the last has none at all.
    found = discriminants(np.diag([1.0, 1, 0]), np.diag([1.0, 2, 0]), 3)
    np.testing.assert_allclose(np.abs(found), [[10, 0], [0, 1], [0, 0]])
    assert discriminants(np.zeros((2, 2)), np.zeros((2, 2)), 3).shape == (2, 0)
