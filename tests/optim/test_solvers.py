import chex
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from jlrlm.errors import DivergenceError
from jlrlm.optim import loop
from jlrlm.optim.adagrad import adagrad_rows
from jlrlm.optim.choice import fit_choices


def test_adagrad_equals_a_scalar_loop():
    rng = np.random.default_rng(0)
    table, rows, gradients = rng.normal(size=(4, 3)), [2, -1, 0, 2], rng.normal(size=(4, 3))
    found = adagrad_rows(jnp.array(table), jnp.ones(4), jnp.array(rows), jnp.array(gradients), 0.3)
    accumulator = np.ones(4)
    for row in (0, 2):
        own = gradients[np.equal(rows, row)]
        accumulator[row] += (own**2).mean(axis=1).sum()
        table[row] -= 0.3 * own.sum(axis=0) / np.sqrt(accumulator[row])
    np.testing.assert_allclose(found[0], table, rtol=1e-5)
    np.testing.assert_allclose(found[1], accumulator, rtol=1e-5)


def test_the_loop_sees_every_batch_and_traces_its_step_once():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def step(total, scale, batch):
        return total + scale * batch, total

    dispatches = [(2.0, stack) for stack in np.arange(12.0).reshape(4, 3)]
    assert loop.run(step, jnp.zeros(()), dispatches) == 132


def test_the_loop_stops_when_a_loss_is_not_finite():
    def step(state, _, batch):
        return state, jnp.log(batch)

    with pytest.raises(DivergenceError):
        loop.run(step, jnp.zeros(()), [(None, np.array([1.0, -1.0]))])


def test_the_conditional_logit_reaches_scipys_optimum():
    options = np.random.default_rng(0).normal(size=(200, 5, 3))
    options[:, 0] += [0.8, -0.4, 0]

    def objective(weights):
        scores = options @ weights
        return np.sum(scipy.special.logsumexp(scores, axis=1) - scores[:, 0]) + weights @ weights

    best = scipy.optimize.minimize(objective, np.zeros(3))
    fit = fit_choices(options, ridge=2, tolerance=1e-9)
    assert fit.weights == pytest.approx(best.x, abs=1e-4)
    assert fit.gain == pytest.approx(objective(np.zeros(3)) - best.fun + best.x @ best.x, abs=1e-3)
    assert 2.8 < fit.optimism < 3
