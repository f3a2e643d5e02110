"""The solvers take any pytree of blocks, and `vmap` over the penalties' weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.errors import SettingError
from jlrlm.optim import apg, cmle, owlqn
from jlrlm.optim.penalties import L1, Entrywise, Nuclear


class Layer(NamedTuple):
    weights: object
    absent: object = None


TARGET = {"bias": np.array([3.0, -0.5]), "layer": Layer(np.diag([4.0, 0.5]))}
ZEROS = jax.tree.map(jnp.zeros_like, TARGET)


def loss(blocks, data=None):
    errors = jax.tree.map(lambda x, y: jnp.sum((x - y) ** 2) / 2, blocks, TARGET)
    return sum(jax.tree.leaves(errors))


def by_apg(penalties):
    def step(state, _):
        return apg.step(state, apg.Smooth.of(loss), penalties), None

    return jax.lax.scan(step, apg.init(ZEROS), length=30)[0].blocks


def by_cmle(penalties):
    return cmle.solve(ZEROS, loss, penalties, tolerance=1e-4).blocks


def by_owlqn(penalties):
    def step(state, _):
        return owlqn.step(state, loss, penalties)

    return jax.lax.scan(step, owlqn.init(ZEROS), length=10)[0].blocks


@pytest.mark.parametrize("solve", [by_apg, by_cmle, by_owlqn])
def test_each_leaf_meets_its_own_penalty(solve):
    solution = solve({"layer": Layer(Entrywise(ridge=1.0)), "bias": Entrywise(l1=1.0)})
    np.testing.assert_allclose(solution["bias"], [2, 0], atol=0.01)
    np.testing.assert_allclose(solution["layer"].weights, np.diag([2, 0.25]), atol=0.01)


def test_a_path_of_weights_is_one_call():
    weights = np.array([0.25, 1.0, 3.5], np.float32)
    path = jax.jit(jax.vmap(lambda w: by_apg({"bias": L1(w), "layer": Layer(Nuclear(w))})))(weights)
    expected = [np.diag(np.maximum(np.array([4, 0.5]) - weight, 0)) for weight in weights]
    np.testing.assert_allclose(path["layer"].weights, expected, atol=0.01)
    np.testing.assert_allclose(path["bias"], [[2.75, -0.25], [2, 0], [0, 0]], atol=0.01)


@pytest.mark.parametrize("solve", [by_apg, by_cmle])
@pytest.mark.parametrize(
    ("penalties", "message"),
    [
        ({"bias": L1(1.0)}, "do not match the blocks"),
        ([L1(1.0), L1(1.0)], "do not match the blocks"),
        ({"bias": 0.5, "layer": Layer(L1(1.0))}, r"float cannot serve .* blocks\['bias'\]"),
    ],
)
def test_penalties_that_do_not_match_are_refused(solve, penalties, message):
    with pytest.raises(SettingError, match=message):
        solve(penalties)
