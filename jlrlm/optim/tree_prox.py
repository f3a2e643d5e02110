"""Proximal maps of the tree norms (Jenatton, Mairal, Obozinski and Bach, 2011).

A tree norm adds up, over the nodes j of a forest, the l2 or l-infinity norm of the group G(j): j
and its descendants. A group that vanishes takes a whole branch with it.

Both maps take a diagonal metric, so that a solver can give each node a step of its own. In a sweep
upwards, each subtree sums itself up to its parent in two numbers: a tangent to the way in which it
yields to pressure from above. A sweep downwards hands out the pressure. This is Newton's method on
all groups at once, at a cost linear in the nodes, and it approaches the answer from below.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlrlm.optim.forest import Forest, Nodes
from jlrlm.optim.penalties import Scalar, scale_of

Pair = tuple[Array, Array]


@jax.jit
def l2(x: Nodes, forest: Forest, threshold: ArrayLike, metric: ArrayLike | None = None) -> Nodes:
    """Minimise `sum(metric * (z - x)^2) / 2 + sum_j threshold_j * |z_G(j)|_2` over `z`.

    The threshold and the positive metric are numbers, or have one for each node. With no metric,
    the answer is each group's own prox in turn, children first, and takes a single sweep.

    Examples:
        >>> l2(jnp.array([3.0, 6.5, 0.5]), Forest.of([-1, 0, 0]), 2.5).tolist()
        [1.5, 2.0, 0.0]
    """
    x, threshold, scales = _spread(x, threshold, 1 if metric is None else metric)
    if metric is not None:
        return _l2_shrunk(x, scales, _l2_settled(x, forest, threshold, scales))

    def up(below: Array, x: Array, threshold: Array) -> Pair:
        norm = jnp.sqrt(below + x**2)
        left = jnp.maximum(norm - threshold, 0)
        return left**2, _ratio(left, norm)

    def down(above: Array, kept: Array, x: Array) -> Pair:
        return above * kept, above * kept * x

    return forest.downwards(down, jnp.ones((), x.dtype), forest.upwards(up, 0, x, threshold), x)


@jax.jit
def linf(x: Nodes, forest: Forest, threshold: ArrayLike, metric: ArrayLike | None = None) -> Nodes:
    """Minimise `sum(metric * (z - x)^2) / 2 + sum_j threshold_j * |z_G(j)|_inf` over `z`.

    A chain of n nodes with equal values, each the only child of the one before, may be collapsed
    into one node with n times the threshold and the metric.

    Examples:
        >>> linf(jnp.array([3.0, 5.0, 0.5]), Forest.of([-1, 0, 0]), 1.5).tolist()
        [2.5, 2.5, 0.0]
    """
    x, threshold, scales = _spread(x, threshold, 1 if metric is None else metric)
    caps = _settle(partial(_linf_sweep, x, forest, threshold, scales), 0 * x)
    return jnp.clip(x, -caps, caps)


class TreeL2(NamedTuple):
    """The penalty `sum_j weight_j * |x_G(j)|_2`.

    With a memory, a call makes one sweep from where the last left off, so that the prox and the
    value converge together with the solver. A memory has an entry for each node, and may be all 0.
    """

    forest: Forest
    weight: ArrayLike
    scale: ArrayLike = 1.0

    def value(self, x: Nodes) -> Array:
        squares = self.forest.subtree_sums(x**2)
        is_live = squares > 0  # A dead branch has the subgradient zero, and not NaN.
        return jnp.sum(self.weight * is_live * jnp.sqrt(jnp.where(is_live, squares, 1)))

    def prox(self, x: Nodes, step: Scalar) -> Nodes:
        return l2(x, self.forest, self.weight, 1 / step)

    @jax.jit
    def __call__(self, x: Nodes, step: Scalar, memory: Nodes | None) -> tuple[Nodes, Array, Nodes]:
        x, weight, metric = _spread(x, self.weight, 1 / (step * scale_of(self)))
        start = _l2_settled(x, self.forest, weight, metric) if memory is None else memory
        guess, norms = _l2_sweep(x, self.forest, weight, metric, start)
        return _l2_shrunk(x, metric, guess), jnp.sum(weight * norms), guess


class TreeLinf(NamedTuple):
    """The penalty `sum_j weight_j * |x_G(j)|_inf`. A call is exact; a memory saves it sweeps."""

    forest: Forest
    weight: ArrayLike
    scale: ArrayLike = 1.0

    def value(self, x: Nodes) -> Array:
        return jnp.sum(self.weight * self.forest.subtree_maxima(jnp.abs(x)))

    def prox(self, x: Nodes, step: Scalar) -> Nodes:
        return linf(x, self.forest, self.weight, 1 / step)

    @jax.jit
    def __call__(self, x: Nodes, step: Scalar, memory: Nodes | None) -> tuple[Nodes, Array, Nodes]:
        x, weight, metric = _spread(x, self.weight, 1 / (step * scale_of(self)))
        start = 0 * x if memory is None else memory
        caps = _settle(partial(_linf_sweep, x, self.forest, weight, metric), start)
        return jnp.clip(x, -caps, caps), jnp.sum(weight * caps), caps


def _l2_settled(x: Nodes, forest: Forest, threshold: Nodes, metric: Nodes) -> Nodes:
    """The guess of `_l2_sweep` at the optimum."""
    return _settle(lambda guess, _: _l2_sweep(x, forest, threshold, metric, guess)[0], 0 * x)


def _l2_sweep(x: Nodes, forest: Forest, threshold: Nodes, metric: Nodes, guess: Nodes) -> Pair:
    """A better guess, and the norms of the groups under it.

    At the optimum z = m x / (m + D), where D sums threshold / norm over the groups that hold z.

    A subtree's norm is taken to be force / (mass + D) like a single node's, as in Moré and
    Sorensen's (1983) trust region step. The guess is 1 / (1 + D), which is 0 in a dead branch.
    """

    def moments(force: Array, mass: Array, guess: Array) -> Pair:
        inverse = _inverse_curvature(mass, guess)  # Its cube alone could underflow in float32.
        return (weight := (force * inverse) ** 2 * inverse), weight * mass

    def up(
        below: Pair, x: Array, threshold: Array, metric: Array, guess: Array, above: Array
    ) -> tuple[Pair, Pair]:
        weight, moment = map(jnp.add, below, moments(metric * x, metric, guess))
        mass = jnp.where(weight > 0, _ratio(moment, weight), metric)
        inverse = _inverse_curvature(mass, guess)
        force = jnp.maximum(jnp.sqrt(weight / inverse) / inverse - threshold, 0)
        return moments(force, mass, above), (force, mass)

    def down(above: Array, force: Array, mass: Array, threshold: Array) -> tuple[Array, Pair]:
        pull = force * _inverse_curvature(mass, above)
        guess = above * _ratio(pull, pull + threshold)
        return guess, (guess, above * pull)

    one = jnp.ones((), x.dtype)
    above = forest.of_parents(guess, 1)
    force, mass = forest.upwards(up, (0 * one, 0 * one), x, threshold, metric, guess, above)
    return forest.downwards(down, one, force, mass, threshold)


def _l2_shrunk(x: Nodes, metric: Nodes, guess: Nodes) -> Nodes:
    return x * metric * guess * _inverse_curvature(metric, guess)


def _inverse_curvature(mass: Array, guess: Array) -> Array:
    """1 / (mass + D), divided by the guess so that it never vanishes."""
    return 1 / (mass * guess + (1 - guess))


def _linf_sweep(
    x: Nodes, forest: Forest, threshold: Nodes, metric: Nodes, guess: Nodes, floor: Nodes
) -> Nodes:
    """A better guess at the least cap on each node's path, which is the norm of its group.

    At the optimum each group is cut off at a cap, where what it loses equals its threshold.

    What a subtree would lose under a cap t is convex and piecewise linear in t, and is taken to be
    force - mass * t. Finitely many sweeps settle.
    """

    def up(
        below: Pair, size: Array, threshold: Array, metric: Array, guess: Array, above: Array
    ) -> tuple[Pair, Array]:
        own = jnp.where((size > guess) | (below[1] == 0), metric, 0)
        force = below[0] + own * size - threshold
        mass = below[1] + own
        is_cut = force > mass * above
        return (jnp.where(is_cut, force, 0), jnp.where(is_cut, mass, 0)), force / mass

    def down(above: Array, cap: Array, floor: Array) -> Pair:
        return (cap := jnp.clip(cap, floor, above)), cap

    zero = jnp.zeros((), x.dtype)
    above = forest.of_parents(guess, 0)
    caps = forest.upwards(up, (zero, zero), jnp.abs(x), threshold, metric, guess, above)
    return forest.downwards(down, zero + jnp.inf, caps, floor)


def _settle(sweep: Callable[[Nodes, Nodes], Nodes], guess: Nodes) -> Nodes:
    """Repeat `sweep(guess, floor)` until nothing rises.

    From any guess the first sweep falls short, and the rest climb. The floor keeps rounding from
    undoing that.
    """
    margin = 1 + 64 * jnp.spacing(jnp.ones((), guess.dtype))

    def climb(state: tuple[Nodes, Array, Array]) -> tuple[Nodes, Array, Array]:
        guess, sweeps, _ = state
        floor = jnp.where(sweeps > 0, guess, 0)
        better = jnp.maximum(sweep(guess, floor), floor)
        return better, sweeps + 1, (sweeps == 0) | jnp.any(better > margin * floor)

    start = guess, jnp.array(0), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2], climb, start)[0]


def _spread(x: Nodes, *others: ArrayLike) -> list[Nodes]:
    """All as floats of one type, with an entry for each node."""
    kind = jnp.result_type(x, float)
    return [jnp.broadcast_to(jnp.asarray(each, kind), x.shape) for each in (x, *others)]


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)
