"""The best phone sequence under scaled likelihoods and a phone language model, by Viterbi.

The search is exact for models up to trigrams. A path's cell is the phone before, the phone, and
the class of the next to which it has committed. That is also what picks a factored state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.acoustic.grammar import Grammar
from jlrlm.acoustic.states import States
from jlrlm.runtime.memory import check_room

SHORTEST = 3  # Frames in a phone.
CHUNK = 64


class _Graph(NamedTuple):
    """As in `Grammar`, the last phone `before` is the start of the utterance."""

    columns: Int[Array | np.ndarray, "before phones classes"]  # Of each cell's likelihood.
    class_of: Int[Array | np.ndarray, " before"]
    following: Float[Array | np.ndarray, "before phones phones"]


class _Ripe(NamedTuple):
    """In each cell, the best path whose phone is long enough to end."""

    scores: Float[Array, "... before phones classes"]
    lengths: Int[Array, "... before phones classes"]  # Of that phone, in frames.


class _Paths(NamedTuple):
    entering: Float[Array, "before phones"]  # At the next frame.
    young: Float[Array, "ages before phones classes"]
    ripe: _Ripe


def decode(
    log_posteriors: Float[np.ndarray, "frames states"],
    states: States,
    grammar: Grammar,
    prior_weight: float,
) -> list[str]:
    """The phones of the best path. A cell that training never saw is scored as its phone is.

    A phone's prior divides its posterior to the power `prior_weight`; 1 is equation 6.9.
    """
    if (frames := len(log_posteriors)) < SHORTEST:
        return []
    columns = np.repeat(len(states.seen) + np.arange(len(states.phones)), len(states.classes) ** 2)
    columns[states.seen] = np.arange(len(states.seen))
    class_of = np.append(states.class_of, states.edge)
    columns = columns.reshape(states.counts.shape)[:, class_of].swapaxes(0, 1)
    what = f"Decoding {frames:,} frames at once"
    check_room(8 * frames * columns.size, what, "Cut the recording into utterances")
    likelihoods = np.hstack([states.scaled(log_posteriors), states.scaled_by_phone(log_posteriors)])
    likelihoods += (1 - prior_weight) * np.append(
        states.log_priors[states.centres], states.log_priors
    )
    trail = _forward(likelihoods, _Graph(columns, class_of, grammar.following), grammar.first)
    return [states.phones[at] for at in _backward(trail, class_of, grammar)]


def _forward(
    likelihoods: Float[np.ndarray, "frames columns"], graph: _Graph, first: np.ndarray
) -> list[_Ripe]:
    """The paths that may end a phone, after each frame. Fixed chunks are compiled only once."""
    graph, trail = jax.device_put(graph), list[_Ripe]()
    paths = _start(graph, first)
    padded = np.pad(likelihoods, [(0, -len(likelihoods) % CHUNK), (0, 0)])
    for chunk in np.split(padded, len(padded) // CHUNK):
        paths, ripe = _advance(paths, graph, chunk)
        trail += map(_Ripe, *jax.device_get(ripe))
    return trail[: len(likelihoods)]


def _backward(trail: list[_Ripe], class_of: np.ndarray, grammar: Grammar) -> list[int]:
    """Retrace the best path. Choosing again here spares the forward pass a slow `argmax`."""
    frame, ahead = len(trail) - 1, class_of[-1]
    ends = trail[frame].scores[:, :, ahead] + grammar.last
    before, phone = divmod(int(ends.argmax()), ends.shape[1])
    found = [phone]
    while (frame := frame - int(trail[frame].lengths[before, phone, ahead])) >= 0:
        ahead = class_of[phone]
        ends = trail[frame].scores[:, before, ahead] + grammar.following[:, before, phone]
        before, phone = int(ends.argmax()), before
        found.append(phone)
    return found[::-1]


@jax.jit
def _start(graph: _Graph, first: Float[Array, " phones"]) -> _Paths:
    never = jnp.full(graph.columns.shape, -jnp.inf, first.dtype)
    young = jnp.stack([never] * (SHORTEST - 1))
    return _Paths(never[..., 0].at[-1].set(first), young, _Ripe(never, jnp.zeros(never.shape, int)))


@jax.jit
def _advance(
    paths: _Paths, graph: _Graph, likelihoods: Float[Array, "chunk columns"]
) -> tuple[_Paths, _Ripe]:
    def step(paths: _Paths, frame: Array) -> tuple[_Paths, _Ripe]:
        heard, (*younger, ripening) = frame[graph.columns], paths.young
        young = jnp.stack([paths.entering[:, :, None] + heard, *(y + heard for y in younger)])
        scores = jnp.maximum(paths.ripe.scores, ripening) + heard
        lengths = jnp.where(paths.ripe.scores > ripening, paths.ripe.lengths + 1, SHORTEST)
        leaving = (scores[:, :, graph.class_of[:-1]] + graph.following).max(axis=0)
        entering = jnp.pad(leaving, ((0, 1), (0, 0)), constant_values=-jnp.inf)
        return _Paths(entering, young, _Ripe(scores, lengths)), _Ripe(scores, lengths)

    return jax.lax.scan(step, paths, likelihoods)
