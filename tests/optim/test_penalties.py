"""Every penalty under every solver, with and without `jit`."""

from functools import partial
from itertools import islice
from typing import NamedTuple

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.errors import SettingError
from jlrlm.optim import apg, cmle, penalties, tree_prox
from tests.optim.support import assert_runs_on_a_tpu

RNG = np.random.default_rng(0)
MATRIX, VECTOR = RNG.normal(size=(4, 3)), 2 * RNG.normal(size=5)
FOREST, GROUPS = tree_prox.Forest.of([-1, -1, 0, 0, 2]), [[0, 2, 3, 4], [1], [2, 4], [3], [4]]
SCALE = RNG.uniform(0.5, 2, size=MATRIX.shape).astype(np.float32)


class RowNorms(NamedTuple):
    weight: float

    def value(self, x):
        return self.weight * jnp.linalg.norm(x, axis=1).sum()

    def prox(self, x, step):
        return x * jnp.maximum(1 - step * self.weight / jnp.linalg.norm(x, axis=1)[:, None], 0)


def tree_norm(z, norm):
    return 0.5 * sum(cp.norm(z[group], norm) for group in GROUPS)


CASES = {
    "l1": (penalties.L1(0.5, SCALE), lambda z: 0.5 * cp.sum(cp.abs(z))),
    "ridge": (penalties.SquaredL2(0.5, 2.0), lambda z: cp.sum_squares(z) / 4),
    "elastic net": (
        penalties.Entrywise(0.5, 1.0, scale=SCALE),
        lambda z: 0.5 * cp.sum(cp.abs(z)) + cp.sum_squares(z) / 2,
    ),
    "nuclear": (penalties.Nuclear(0.9, jax.random.key(0), 2.0), lambda z: 0.9 * cp.normNuc(z)),
    "nuclear, scale": (penalties.Nuclear(0.9, scale=SCALE), lambda z: 0.9 * cp.normNuc(z)),
    "unfoldings": (penalties.TensorNuclear((0.5, 0.4)), lambda z: 0.9 * cp.normNuc(z)),
    "own": (RowNorms(1.0), lambda z: cp.sum(cp.norm(z, axis=1))),
    "tree l2": (tree_prox.TreeL2(FOREST, 0.5), partial(tree_norm, norm=2)),
    "tree linf, nonnegative": (
        penalties.NonNegative(tree_prox.TreeLinf(FOREST, 0.5)),
        partial(tree_norm, norm="inf"),
    ),
}


def loss(blocks, target):
    return jnp.sum(((blocks[0] - target) * (1 + target**2) ** 0.25) ** 2) / 2


@pytest.mark.parametrize("name", CASES)
def test_both_jitted_steps_are_traced_once_and_reach_cvxpys_optimum_in_float32(name):
    (penalty, norm), target = CASES[name], VECTOR if "tree" in name else MATRIX
    z = cp.Variable(target.shape, nonneg="nonnegative" in name)
    fit = cp.sum_squares(cp.multiply(z - target, (1 + target**2) ** 0.25)) / 2
    optimum = cp.Problem(cp.Minimize(fit + norm(z))).solve(cp.CLARABEL)
    start, target = (jnp.zeros(target.shape),), jnp.asarray(target)
    smooth = apg.Smooth.of(partial(loss, target=target))
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(states):
        first = apg.step(states[0], smooth, [penalty])
        second, info = cmle.step(states[1], loss, [penalty], target)
        return (first, second), info.loss + penalty.value(second.blocks[0])

    states = apg.init(start), cmle.init(start, [penalty])
    for _ in range(60):
        states, objective = step(states)
    assert (states[0].objective, objective) == pytest.approx((optimum, optimum), rel=1e-4)
    for state in states:
        np.testing.assert_allclose(state.blocks[0], z.value, atol=5e-3)
    assert_runs_on_a_tpu(step, states)


def test_a_partial_svd_that_was_begun_without_jit_goes_on_under_it():
    target = jnp.asarray(RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 40)))
    smooth = apg.Smooth.of(lambda blocks: jnp.sum((blocks[0] - target) ** 2) / 2)
    step = partial(apg.step, smooth=smooth, penalties=[penalties.Nuclear(1.0, jax.random.key(0))])
    state = step(apg.init((0 * target,)))
    eager, jitted = step(state), jax.jit(step)(state)
    chex.assert_trees_all_equal_shapes(jitted.memories, state.memories)
    np.testing.assert_allclose(jitted.blocks[0], eager.blocks[0], atol=1e-4)


def test_a_penalty_with_only_one_solvers_own_methods_works_in_that_solver():
    class Callable:
        def __call__(self, x, step, calls):
            return x / (1 + step), jnp.sum((x / (1 + step)) ** 2) / 2, (calls or 0) + 1

    class Split(NamedTuple):
        scale: float = 1.0

        def value(self, x):
            return jnp.sum(x**2) / 2

        def start(self, x):
            return (0 * x,)

        def backward(self, x, duals, size):
            return x / (1 + size), (x / (1 + size),)

    def distance(blocks, _=None):
        return jnp.sum((blocks[0] - 4) ** 2) / 2

    start, own = (jnp.zeros(2),), penalties.NonNegative(Callable())
    *_, last = islice(apg.iterate(apg.init(start), apg.Smooth.of(distance), [own]), 20)
    assert last.memories[0] >= 20
    for blocks in (last.blocks, cmle.solve(start, distance, [Split()], tolerance=1e-4).blocks):
        np.testing.assert_allclose(blocks[0], 2, atol=1e-3)
    with pytest.raises(SettingError, match=r"value\(x\) and prox\(x, step\)"):
        cmle.init(start, [Callable()])


def test_a_cmle_step_reads_back_once_and_under_jit_reports_a_failure(monkeypatch):
    reads, free = [], [penalties.Entrywise()]
    state, target = cmle.init([jnp.zeros(3)], free), jnp.ones(3)
    monkeypatch.setattr(jax, "device_get", lambda x, get=jax.device_get: reads.append(x) or get(x))
    moved, info = cmle.step(state, loss, free, target)
    assert len(reads) == 1
    assert list(map(type, (moved.size, moved.streak, *info))) == [float, int, float, float]
    _, info = jax.jit(cmle.step, static_argnames="loss")(state, loss, free, jnp.nan * target)
    assert np.isnan(info.loss)
