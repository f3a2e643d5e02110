import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.optim import cmle, owlqn
from jlrlm.optim.penalties import Entrywise


def logistic(blocks, data):
    weights, bias = blocks
    return jnp.logaddexp(0, -data[1] * (data[0] @ weights + bias)).sum()


def test_it_reaches_the_optimum_of_cvxpy_with_the_same_zeros():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 12)) * np.geomspace(0.1, 10, 12)
    y, l1 = np.sign(x[:, 5] - x[:, 8] + rng.normal(size=60)), np.linspace(0, 6, 12)
    weights, bias = cp.Variable(12), cp.Variable()
    cost = l1 @ cp.abs(weights) + 0.1 / 2 * cp.sum_squares(weights)
    loss = cp.sum(cp.logistic(-cp.multiply(y, x @ weights + bias)))
    optimum = cp.Problem(cp.Minimize(loss + cost)).solve(cp.CLARABEL)

    penalties = [Entrywise(l1, 0.1, scale=1 / x.var(axis=0)), Entrywise()]
    with jax.enable_x64(True):
        state, infos = jax.lax.scan(
            lambda state, _: owlqn.step(state, logistic, penalties, (x, y)),
            owlqn.init([np.zeros(12), np.zeros(())]),
            length=200,
        )
        found = state.blocks
        assert cmle.objective(found, logistic, penalties, (x, y)) == pytest.approx(optimum, 1e-7)
    assert np.asarray(infos.residual)[-1] < 1e-5
    assert state.is_stalled
    is_zero = np.asarray(found[0]) == 0
    assert is_zero.any()
    assert is_zero.tolist() == (abs(weights.value) < 1e-6).tolist()


def test_a_loss_that_is_not_finite_is_reported_and_moves_nothing():
    state, info = owlqn.step(owlqn.init(jnp.zeros(1)), lambda x, _: jnp.log(x[0] - 1), Entrywise())
    assert info.loss == np.inf
    assert state.is_stalled
    assert state.blocks == 0
