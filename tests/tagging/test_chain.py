"""The recursions against a sum over every path."""

from itertools import product

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from jlrlm.tagging import chain
from jlrlm.tagging.chain import Chain

LENGTH, LABELS = 5, 3
SHAPES = {"matrix": (3, 3), "first order": (LENGTH, 3, 3), "second order": (LENGTH, 3, 3, 3)}


def uses(lane, path):
    """How often a path takes each potential."""
    counts = Chain(*map(np.zeros_like, lane))
    padded = (0,) * lane.order + path
    for at, label in enumerate(path):
        edge = padded[at : at + lane.order + 1]
        counts.emissions[at, label] += 1
        counts.transitions[edge if lane.transitions.ndim == 2 else (at, *edge)] += 1
    return counts


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_partition_marginals_and_best_path_equal_enumeration(shape):
    rng = np.random.default_rng(len(shape))
    lane = Chain(rng.normal(size=(LENGTH, LABELS)) + 500, 2 * rng.normal(size=shape) - 900)
    paths = list(product(range(LABELS), repeat=LENGTH))
    counts = [uses(lane, path) for path in paths]
    scores = np.array([sum(map(np.vdot, own, lane)) for own in counts])

    @jax.jit
    def infer(lane):
        best = chain.viterbi(lane)
        return *chain.forward_backward(lane), best, chain.path_scores(lane, best).sum()

    with jax.enable_x64(True):
        log_z, expected, best, score = jax.device_get(infer(lane))
    assert log_z.sum() == pytest.approx(logsumexp(scores), abs=1e-9)
    assert tuple(best) == paths[scores.argmax()]
    assert score == pytest.approx(scores.max(), abs=1e-9)
    for ours, by_path in zip(expected, zip(*counts, strict=True), strict=True):
        np.testing.assert_allclose(ours, np.tensordot(softmax(scores), by_path, 1), atol=1e-10)


def test_a_forced_and_very_unlikely_path_errs_towards_a_higher_loss_and_stays_finite():
    emissions = np.array([[-np.inf, 0], [0, -np.inf]], np.float32)
    transitions = np.array([[0, -500], [-500, 0]], np.float32)
    log_z, expected = jax.jit(chain.forward_backward)(Chain(emissions, transitions))
    assert -1000 <= log_z.sum() < 0
    np.testing.assert_allclose(expected.emissions, [[0, 1], [1, 0]], atol=1e-5)
