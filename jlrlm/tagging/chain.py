"""Exact inference on one chain of labels, of any order. `vmap` makes a batch of it.

Label 0 is the boundary, and all history before the first position is boundary. Emissions of minus
infinity forbid it inside a sentence and force it between two, so the recursions need no masks.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

BOUNDARY = 0
TRANSITION_FLOOR = (
    60.0  # Nats below the best at which a transition is held, so that no sum underflows.
)

_einsum = partial(jnp.einsum, precision="highest")


class Chain(NamedTuple):
    """Log potentials. Transitions are one matrix for all positions, or a tensor for each."""

    emissions: Float[Array, "length labels"]
    transitions: Float[Array, "labels labels"] | Float[Array, "length *history labels"]

    @property
    def is_shared(self) -> bool:
        return self.transitions.ndim == 2

    @property
    def order(self) -> int:
        return 1 if self.is_shared else self.transitions.ndim - 2

    def transitions_at(self, position: Array) -> Float[Array, "*history labels"]:
        return self.transitions if self.is_shared else self.transitions[position]


def path_scores(chain: Chain, labels: Int[Array, " length"]) -> Float[Array, " length"]:
    """What each position adds to the score of a path."""
    positions = jnp.arange(len(labels))
    padded = jnp.pad(labels, (chain.order, 0), constant_values=BOUNDARY)
    edges = tuple(padded[lag : lag + len(labels)] for lag in range(chain.order + 1))
    transitions = chain.transitions[edges if chain.is_shared else (positions, *edges)]
    return chain.emissions[positions, labels] + transitions


def log_normalisers(chain: Chain) -> Float[Array, " length"]:
    """What each position adds to ln Z, the log of the sum of `exp(score)` over all paths.

    A loss is the small difference of ln Z and a score. Subtracting before summing keeps its digits.
    """
    return _forward(chain).log_normalisers


def forward_backward(chain: Chain) -> tuple[Float[Array, " length"], Chain]:
    """The terms of ln Z, and its gradient: the expected uses of each label and transition."""
    log_z, factors, before, totals = _forward(chain)

    def step(beta: Array, position: Array) -> tuple[Array, Array]:
        after = _by_label(beta, factors.emissions[position] / totals[position])
        return _pull(factors.transitions_at(position), after), after

    positions = jnp.arange(len(totals))
    _, after = jax.lax.scan(step, jnp.ones_like(before[0]), positions, reverse=True)
    if chain.is_shared:
        edges = factors.transitions * _einsum("ti,tk->ik", before, after)
        labels = after * _einsum("ti,ik->tk", before, factors.transitions)
    else:
        edges = before[..., None] * factors.transitions * after[:, None]
        labels = edges.sum(axis=range(1, edges.ndim - 1))
    return log_z, Chain(labels, edges)


def viterbi(chain: Chain) -> Int[Array, " length"]:
    """The path with the highest score."""

    def extend(best: Array, position: Array) -> tuple[Array, Array]:
        scores = best[..., None] + chain.transitions_at(position)
        emissions = jnp.expand_dims(chain.emissions[position], range(chain.order - 1))
        return scores.max(axis=0) + emissions, scores.argmax(axis=0)

    def retrace(state: tuple[Array, ...], oldest: Array) -> tuple[tuple[Array, ...], Array]:
        return (oldest[state], *state[:-1]), state[-1]

    best, pointers = jax.lax.scan(extend, jnp.log(_start(chain)), jnp.arange(len(chain.emissions)))
    last = jnp.unravel_index(best.argmax(), best.shape)
    return jax.lax.scan(retrace, last, pointers, reverse=True)[1]


class _Forward(NamedTuple):
    log_normalisers: Float[Array, " length"]
    factors: Chain  # The exponentiated potentials, each scaled to a peak of one.
    before: Float[Array, "length *history"]  # The distribution of each position's history.
    totals: Float[Array, " length"]  # What each step was divided by.


def _forward(chain: Chain) -> _Forward:
    """Rabiner's scaled recursion. A step is a product, where logarithms would need an `exp`."""
    peaks = chain.emissions.max(axis=1, keepdims=True)
    tops = chain.transitions.max(axis=range(-chain.order - 1, 0), keepdims=True)
    factors = Chain(
        jnp.exp(chain.emissions - peaks),
        jnp.exp(jnp.maximum(chain.transitions - tops, -TRANSITION_FLOOR)),
    )

    def step(alpha: Array, position: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = _by_label(
            _push(alpha, factors.transitions_at(position)), factors.emissions[position]
        )
        total = joint.sum()
        return joint / total, (alpha, total)

    _, trail = jax.lax.scan(step, _start(chain), jnp.arange(len(peaks)))
    before, totals = trail
    return _Forward(jnp.log(totals) + tops.ravel() + peaks.ravel(), factors, before, totals)


def _start(chain: Chain) -> Float[Array, "*history"]:
    nothing = jnp.zeros(chain.transitions.shape[-chain.order :], chain.transitions.dtype)
    return nothing.at[(BOUNDARY,) * chain.order].set(1)


def _push(alpha: Array, transitions: Array) -> Array:
    """Sum out the oldest label."""
    return _einsum("i...,i...k->...k", alpha, transitions)


def _pull(transitions: Array, beta: Array) -> Array:
    """Sum out the newest label."""
    return _einsum("i...k,...k->i...", transitions, beta)


def _by_label(state: Array, factors: Float[Array, " labels"]) -> Array:
    return state * jnp.expand_dims(factors, range(state.ndim - 1))
