from itertools import islice

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.errors import DivergenceError, JlrlmError, SettingError
from jlrlm.optim import cmle, unfoldings
from jlrlm.optim.penalties import Entrywise, TensorNuclear

SHAPE = (5, 4, 3)
WEIGHTS = (3.0, 2.0, 2.5)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def unfolded(array, mode):
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def classification():
    """Outer products of two feature vectors, and labels drawn from a tensor of rank one."""
    rng = np.random.default_rng(0)
    inputs = np.einsum("ti,tj->tij", rng.normal(size=(60, 5)), rng.normal(size=(60, 4)))
    truth = np.einsum("i,j,k->ijk", *(rng.normal(size=size) for size in SHAPE))
    scores = np.einsum("tij,ijk->tk", inputs, 2 * truth) + rng.gumbel(size=(60, 3))
    return inputs, np.eye(3)[scores.argmax(axis=1)]


def softmax_loss(blocks, data):
    inputs, labels = data
    return -jnp.sum(labels * jax.nn.log_softmax(jnp.einsum("tij,ijk->tk", inputs, sum(blocks))))


def squared_error(blocks, target):
    return jnp.sum((blocks[0] - target) ** 2) / 2


def by_cvxpy(weights, other=None):
    """The optimum and its tensor. `other` gives a second block its penalty and constraints."""
    inputs, labels = classification()
    low_rank, second = cp.Variable(60), cp.Variable(60)
    cost, constraints = other(second) if other else (0, [second == 0])
    scores = inputs.reshape(60, 20) @ cp.reshape(low_rank + second, (20, 3), order="C")
    cost += cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels, scores))
    for mode, weight in enumerate(weights):
        if weight:
            cost += weight * cp.normNuc(low_rank[unfolded(np.arange(60).reshape(SHAPE), mode)])
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return problem.solve(solver="SCS", eps=1e-9), low_rank.value.reshape(SHAPE)


def by_cmle(*penalties):
    start = [jnp.zeros(SHAPE) for _ in penalties]
    found = cmle.solve(
        start, softmax_loss, penalties, classification(), tolerance=1e-6, iterations=5000
    )
    assert found.converged
    return found


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("weights", "scale"),
    [
        (WEIGHTS, 1.0),
        ((None, 6.0, None), 1.0),
        (WEIGHTS, np.random.default_rng(1).uniform(0.2, 3, size=(5, 4, 1))),
    ],
    ids=["every mode", "one mode", "a step for each entry"],
)
def test_the_objective_and_the_ranks_are_cvxpys(weights, scale):
    best, tensor = by_cvxpy(weights)
    found = by_cmle(TensorNuclear(weights, scale))
    assert found.objective == pytest.approx(best, rel=1e-7)
    ranks = tuple(np.linalg.matrix_rank(unfolded(tensor, n), rtol=0.01) for n in range(3))
    assert cmle.n_rank(found.blocks[0]) == ranks != SHAPE


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_sparse_block_beside_the_tensor_reaches_cvxpys_objective(nonnegative):
    def elastic(x):
        l1 = cp.sum(x) if nonnegative else cp.norm1(x)
        return 2 * l1 + 0.25 * cp.sum_squares(x), [x >= 0] * nonnegative

    scale = np.random.default_rng(2).uniform(0.5, 4, size=SHAPE)
    found = by_cmle(TensorNuclear(WEIGHTS), Entrywise(2.0, 0.5, nonnegative, scale))
    assert found.objective == pytest.approx(by_cvxpy(WEIGHTS, elastic)[0], rel=1e-7)
    assert 0 < np.count_nonzero(found.blocks[1]) < 40
    assert (found.blocks[1].min() == 0) == nonnegative


@pytest.mark.usefixtures("float64")
def test_the_duals_certify_the_optimum():
    found = by_cmle(TensorNuclear(WEIGHTS))
    (duals,), (gradient,) = (
        found.state.duals,
        jax.grad(softmax_loss)(found.blocks, classification()),
    )
    np.testing.assert_allclose(gradient + sum(duals), 0, atol=1e-4)
    for mode, (dual, weight) in enumerate(zip(duals, WEIGHTS, strict=True)):
        assert np.linalg.norm(unfolded(np.asarray(dual), mode), 2) <= weight + 1e-6


def test_float32_comes_close_and_a_sweep_compiles_once():
    chex.clear_trace_counter()
    loss = chex.assert_max_traces(softmax_loss, n=2)  # The value, and the gradient.
    start = [jnp.zeros(SHAPE)]
    for weights in ((6.0, 6.0, 6.0), WEIGHTS):
        found = cmle.solve(start, loss, [TensorNuclear(weights)], classification(), tolerance=0.003)
        start = found.state
    assert found.converged
    assert found.blocks[0].dtype == jnp.float32
    assert found.objective == pytest.approx(by_cvxpy(WEIGHTS)[0], rel=1e-3)


def test_a_heavy_penalty_leaves_exactly_nothing():
    found = cmle.solve(
        [jnp.ones(SHAPE)], softmax_loss, [TensorNuclear((1e3,) * 3)], classification()
    )
    assert cmle.n_rank(found.blocks[0]) == cmle.tucker(found.blocks[0]).core.shape == (0, 0, 0)


def test_with_no_penalty_it_finds_the_minimum_and_stays_there():
    target, free = jnp.arange(3.0), [Entrywise()]
    assert cmle.solve([jnp.zeros(3)], squared_error, free, target, tolerance=1e-4).converged
    steps = cmle.iterate(cmle.init([jnp.zeros(3)], free), squared_error, free, target)
    *_, (state, _) = islice(steps, 1200)
    np.testing.assert_allclose(state.blocks[0], target, atol=1e-5)


def test_a_loss_that_is_not_finite_is_reported():
    with pytest.raises(DivergenceError):
        cmle.solve([jnp.zeros(3)], squared_error, [Entrywise()], jnp.full(3, jnp.nan))


def test_weights_of_zero_converge_to_the_plain_minimum():
    target = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
    free = [TensorNuclear((0.0, 0.0, 0.0))]
    found = cmle.solve([0 * target], squared_error, free, target, tolerance=1e-3, iterations=50)
    assert found.converged
    np.testing.assert_allclose(found.blocks[0], target, atol=1e-3)


def test_a_negative_weight_is_refused():
    with pytest.raises(SettingError, match="at least 0"):
        cmle.init([jnp.zeros(SHAPE)], [TensorNuclear((1.0, -1.0, None))])


def test_weights_must_suit_the_block():
    with pytest.raises(SettingError, match="each mode"):
        cmle.init([jnp.zeros(SHAPE)], [TensorNuclear((1.0, 1.0))])


def test_a_tensor_too_large_is_refused_with_its_size_and_the_remedy(monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "4")
    cmle.check_tensor((41, 41, 39), "Lower 'size'")
    with pytest.raises(JlrlmError, match=r"2,000 x 2,000 x 2,000 has 8,000,000,000 .*Lower 'size'"):
        cmle.check_tensor(np.full(3, 2000, np.int32), "Lower 'size'")


@pytest.mark.parametrize("mode", range(3))
def test_thresholds_equal_those_of_an_svd_far_below_float32s_reach(mode):
    rng = np.random.default_rng(0)  # Mode 0 unfolds tall, and the others wide.
    tensor = np.einsum("i,j,k->ijk", *(rng.normal(size=size) for size in (40, 5, 4)))
    tensor = (tensor + 2e-4 * rng.normal(size=tensor.shape)).astype(np.float32)
    left, values, right = np.linalg.svd(unfolded(tensor, mode).astype(float), full_matrices=False)
    amount = float(np.median(values))
    found = unfoldings.threshold(tensor, mode, amount)
    expected = left * np.maximum(values - amount, 0) @ right
    np.testing.assert_allclose(unfolded(np.asarray(found), mode), expected, atol=1e-5)


def test_tucker_factors_are_orthonormal_and_rebuild_the_tensor():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=shape) for shape in ((40, 4), (5, 2), (4, 3))]
    tensor = jnp.asarray(np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(4, 2, 3)), *factors))
    found = cmle.tucker(tensor)
    assert found.core.shape == (4, 2, 3)
    np.testing.assert_allclose(found.dense(), tensor, atol=1e-4)
    for factor in found.factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-5)
