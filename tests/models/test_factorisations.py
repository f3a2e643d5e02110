"""EM over non-zeros, against loops over every entry."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.arrays import nonzeros
from jlrlm.arrays.nonzeros import Nonzeros
from jlrlm.models.lrlm import tensor_em
from jlrlm.models.lrlm.likelihood import Params
from jlrlm.models.plre import factoring

ROWS, RANK = 6, 3


@pytest.fixture(autouse=True)
def _several_chunks(monkeypatch):
    monkeypatch.setattr(nonzeros, "CPU_CHUNK", 7 * RANK)


def test_a_block_step_is_tempered_em_on_each_block_alone():
    rng, blocks, ranks = np.random.default_rng(0), np.array([0, 0, 0, 1, 1, 1]), np.array([3, 2])
    matrix = (
        rng.random((ROWS, ROWS)) * (blocks[:, None] == blocks) * (rng.random((ROWS, ROWS)) < 0.9)
    )
    left, right = rng.random((2, ROWS, RANK))
    problem = factoring.BlockMatrix(
        Nonzeros.of(matrix.nonzero(), matrix[matrix > 0], RANK), ranks[blocks], blocks, ranks
    )
    state, _ = jax.jit(factoring.em_step)(factoring.EmState(left, right), problem, 0.7, 1)
    sums = np.zeros((2, ROWS, RANK))
    for i, j in zip(*matrix.nonzero(), strict=True):
        terms = (left[i] * right[j]) ** 0.7 * (np.arange(RANK) < ranks[blocks[i]])
        sums[[0, 1], [i, j]] += matrix[i, j] * terms / terms.sum()
    masses = sums[1].reshape(2, 3, RANK).sum(axis=1)[blocks]
    np.testing.assert_allclose(state.left, sums[0], rtol=1e-5)
    np.testing.assert_allclose(state.right * masses, sums[1], rtol=1e-5)


@jax.jit
def _first_step(params, problem):
    return tensor_em.step(tensor_em.start(params, problem), problem, 0)


def tensor(modes, alpha, beta, leave_one_out=False):
    rng = np.random.default_rng(modes)
    coordinates, counts = np.unique(
        rng.integers(ROWS, size=(modes, 60)), axis=1, return_counts=True
    )
    bases = tuple(np.bincount(mode, counts, ROWS) / counts.sum() for mode in coordinates)
    entries = Nonzeros.of(coordinates, counts, RANK)
    assignment = np.zeros((2, 0), int) if leave_one_out else None
    problem = tensor_em.Problem(entries, bases, alpha, assignment, beta)
    params = Params(rng.normal(size=RANK), rng.normal(size=(modes, ROWS, RANK)), np.zeros(0))
    state, _ = _first_step(params, problem)
    return coordinates, counts, problem, state


@pytest.mark.parametrize("modes", [2, 5])
@pytest.mark.parametrize("leave_one_out", [False, True])
def test_a_tensor_step_matches_a_loop_over_single_counts(modes, leave_one_out):
    coordinates, counts, problem, state = tensor(modes, 2.0, 0.8, leave_one_out)
    old, expected = np.array(state.expected, float), np.zeros((modes, ROWS, RANK))
    for n in np.repeat(np.arange(len(counts)), counts):
        own = np.asarray(state.shares).reshape(-1, RANK)[n] if leave_one_out else 0
        terms = mass = old[0].sum(axis=0) - own
        for mode, row in enumerate(coordinates[:, n]):
            terms = terms * (old[mode, row] - own + 2 * problem.bases[mode][row]) / (mass + 2)
        expected[np.arange(modes), coordinates[:, n]] += terms**0.8 / (terms**0.8).sum()
    actual = jax.jit(tensor_em.step)(state, problem, 1)[0].expected
    np.testing.assert_allclose(np.array(actual), expected, rtol=1e-4)


def dense(state, problem):
    return np.einsum(
        "r,ir,jr,kr->ijk", *jax.tree.leaves(tensor_em.estimate(state.expected, problem))
    )


def test_plain_em_never_lowers_the_likelihood_and_keeps_each_marginal():
    coordinates, counts, problem, state = tensor(3, 0.0, 1.0)
    step, likelihoods = jax.jit(tensor_em.step), []
    for _ in range(12):
        state = step(state, problem, 1)[0]
        joint = dense(state, problem)
        likelihoods.append(counts @ np.log(joint[tuple(coordinates)]))
        for base, others in zip(problem.bases, [(1, 2), (0, 2), (0, 1)], strict=True):
            np.testing.assert_allclose(joint.sum(axis=others), base, rtol=1e-5)
    assert all(later > earlier - 1e-4 for earlier, later in itertools.pairwise(likelihoods))
    assert likelihoods[-1] > likelihoods[0] + 1


def test_the_conditional_loss_matches_the_dense_tensor():
    coordinates, counts, problem, state = tensor(3, 1.0, 1.0)
    joint = dense(state, problem)
    log_probs = np.log(joint / joint.sum(axis=2, keepdims=True))[tuple(coordinates)]
    loss = jax.jit(tensor_em.conditional_loss)(state.expected, problem, problem.counts)
    assert float(loss) == pytest.approx(-np.average(log_probs, weights=counts), rel=1e-5)


def test_an_empty_component_stays_empty_and_finite():
    _, counts, problem, state = tensor(2, 2.0, 0.8)
    emptied = tuple(table * jnp.array([[1, 1, 0]]) for table in state.expected)
    expected = np.array(
        jax.jit(tensor_em.step)(state._replace(expected=emptied), problem, 1)[0].expected
    )
    np.testing.assert_allclose(expected[..., :2].sum(axis=(1, 2)), counts.sum(), rtol=1e-5)
    assert (expected[..., 2] < 1e-15).all()
