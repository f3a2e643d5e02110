from functools import partial

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.errors import DivergenceError, InputError
from jlrlm.optim import apg, tree_prox
from jlrlm.optim.forest import Forest, pool
from jlrlm.optim.penalties import SquaredL2
from jlrlm.runtime.compilation import quick_jit

SIZES = (4, 9, 14, 12, 6)  # Of the levels. One shape, so that each prox is compiled once.
L2, LINF = quick_jit(tree_prox.l2, 0), quick_jit(tree_prox.linf, 0)
PROXES = {"l2": (L2, 2), "linf": (LINF, "inf")}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def random_parents(rng, sizes=SIZES):
    starts = np.cumsum([0, *sizes])
    levels = (rng.integers(starts[d], starts[d + 1], size) for d, size in enumerate(sizes[1:]))
    return np.concatenate([np.full(sizes[0], -1), *levels])


def groups_of(parents):
    groups = [[node] for node in range(len(parents))]
    for node in reversed(np.flatnonzero(parents >= 0)):
        groups[parents[node]] += groups[node]
    return groups


def by_cvxpy(x, parents, thresholds, metric, norm, nonneg=False):
    z = cvxpy.Variable(len(x), nonneg=nonneg)
    norms = cvxpy.hstack([cvxpy.norm(z[group], norm) for group in groups_of(parents)])
    problem = cvxpy.Problem(cvxpy.Minimize(metric @ (z - x) ** 2 / 2 + thresholds @ norms))
    problem.solve(cvxpy.SCS, eps=1e-10)
    return z.value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_metric", [False, True])
@pytest.mark.parametrize("name", PROXES)
def test_a_prox_gives_cvxpys_answer(name, has_metric, seed):
    (prox, norm), rng = PROXES[name], np.random.default_rng(seed)
    parents = random_parents(rng)
    x, thresholds = 2 * rng.normal(size=len(parents)), rng.uniform(0.2, 1.5, len(parents))
    metric = np.exp(rng.uniform(-2, 4, len(x))) if has_metric else np.ones(len(x))
    ours = prox(x, Forest.of(parents), thresholds, metric if has_metric else None)
    assert 0 < np.count_nonzero(ours) < len(x)
    np.testing.assert_allclose(ours, by_cvxpy(x, parents, thresholds, metric, norm), atol=1e-6)
    clipped = prox(np.maximum(x, 0), Forest.of(parents), thresholds, metric if has_metric else None)
    theirs = by_cvxpy(x, parents, thresholds, metric, norm, nonneg=True)
    np.testing.assert_allclose(clipped, theirs, atol=1e-6)


@pytest.mark.parametrize("name", PROXES)
def test_no_threshold_changes_nothing_and_a_huge_one_leaves_nothing(name):
    prox, rng = PROXES[name][0], np.random.default_rng(0)
    forest = Forest.of(random_parents(rng))
    x = rng.normal(size=forest.size) * (rng.random(forest.size) < 0.5)
    ones = np.ones(forest.size)
    for metric in (None, np.exp(rng.uniform(-9, 9, forest.size))):
        np.testing.assert_allclose(prox(x, forest, 0 * ones, metric), x, atol=1e-9)
        assert not prox(x, forest, 1e9 * ones, metric).any()


@pytest.mark.parametrize(
    ("name", "penalty"), [("l2", tree_prox.TreeL2), ("linf", tree_prox.TreeLinf)]
)
def test_a_penalty_reaches_its_prox_and_value_from_a_stale_memory(name, penalty):
    (prox, norm), rng = PROXES[name], np.random.default_rng(1)
    parents = random_parents(rng)
    x, weights, metric, memory = rng.uniform(0.05, 1, (4, len(parents))) * [[4], [1], [9], [1]]
    call = quick_jit(penalty.__call__, 0)
    for _ in range(12):
        z, value, memory = call(penalty(Forest.of(parents), weights, 1 / metric), x, 2.0, memory)
    np.testing.assert_allclose(z, prox(x, Forest.of(parents), 2 * weights, metric), atol=1e-12)
    norms = [np.linalg.norm(np.asarray(z)[group], float(norm)) for group in groups_of(parents)]
    assert value == pytest.approx(weights @ norms)


def test_a_collapsed_chain_shrinks_as_its_members_do():
    #  0 - 1 - 2 - {3 - 5, 4}  collapses to  a - {b, c}.
    members, lengths = np.array([0, 0, 0, 1, 2, 1]), np.array([3.0, 2.0, 1.0])
    for x in np.random.default_rng(0).uniform(0, 3, (20, 3)):
        whole = LINF(x[members], Forest.of([-1, 0, 1, 2, 2, 3]), 0.7)
        collapsed = LINF(x, Forest.of([-1, 0, 0]), 0.7 * lengths, lengths)
        np.testing.assert_allclose(whole, collapsed[members], atol=1e-12)


@pytest.mark.parametrize(
    ("parents", "message"),
    [
        ([0, -1], "Node 0 has parent 0"),
        ([-1, 0, -1], "Node 2 has parent -1"),
        ([-1, 0, 1, 0], "Node 3 has parent 0"),
        ([-1, 7], "Node 1 has parent 7"),
        ([], "list of integers"),
    ],
)
def test_nodes_out_of_order_are_refused(parents, message):
    with pytest.raises(InputError, match=message):
        Forest.of(parents)


def test_a_step_that_fails_raises_or_under_jit_leaves_no_finite_objective():
    smooth = apg.Smooth.of(lambda blocks: jnp.sum(jnp.sqrt(-1 - blocks[0] ** 2)))
    step = partial(apg.step, smooth=smooth, penalties=[SquaredL2(1.0)])
    assert np.isnan(quick_jit(step, 0)(apg.init((jnp.ones(2),))).objective)
    with pytest.raises(DivergenceError, match="No step lowers"):
        step(apg.init((jnp.ones(2),)))


def test_a_million_small_terms_are_pooled_in_float32_without_loss():
    terms, into = jnp.full(10**6, 0.6, jnp.float32), jnp.zeros(10**6, jnp.uint32)
    assert pool(terms, into, 1).item() == pytest.approx(6e5, rel=2e-5)


def test_an_array_of_another_length_is_refused():
    with pytest.raises(InputError, match="2 nodes, but an array has 3"):
        tree_prox.l2(jnp.ones(3), Forest.of([-1, 0]), 1.0)
