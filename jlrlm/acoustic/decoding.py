"""The best phone sequence under scaled likelihoods and a phone language model, by Viterbi.

The search is exact for models up to trigrams. A path's cell is the phone before, the phone, and
the class of the next to which it has committed. That is also what picks a factored state.
Each cell is a left-to-right HMM with a state for each of the least frames, and a loop on the last.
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

SHORTEST = 3  # The least frames in a phone.
CHUNK = 64


class _Graph(NamedTuple):
    """As in `Grammar`, the last phone `before` is the start of the utterance."""

    columns: Int[Array | np.ndarray, "before phones classes"]  # Of each cell's likelihood.
    class_of: Int[Array | np.ndarray, " before"]
    following: Float[Array | np.ndarray, "before phones phones"]


class _FinalStates(NamedTuple):
    """The best path to the last state of each cell, from which its phone may end."""

    scores: Float[Array, "... before phones classes"]
    lengths: Int[Array, "... before phones classes"]  # Of that phone, in frames.


class _Paths(NamedTuple):
    entering: Float[Array, "before phones"]  # At the next frame.
    inner: Float[Array, "inner before phones classes"]
    final: _FinalStates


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
    trellis = _forward(likelihoods, _Graph(columns, class_of, grammar.following), grammar.first)
    return [states.phones[at] for at in _backward(trellis, class_of, grammar)]


def _forward(
    likelihoods: Float[np.ndarray, "frames columns"], graph: _Graph, first: np.ndarray
) -> list[_FinalStates]:
    """The paths that may end a phone, after each frame. Fixed chunks are compiled only once."""
    graph = jax.device_put(graph)
    trellis: list[_FinalStates] = []
    paths = _start(graph, first)
    padded = np.pad(likelihoods, [(0, -len(likelihoods) % CHUNK), (0, 0)])
    for chunk in np.split(padded, len(padded) // CHUNK):
        paths, final = _advance(paths, graph, chunk)
        trellis += map(_FinalStates, *jax.device_get(final))
    return trellis[: len(likelihoods)]


def _backward(trellis: list[_FinalStates], class_of: np.ndarray, grammar: Grammar) -> list[int]:
    """Retrace the best path. Choosing again here spares the forward pass a slow `argmax`."""
    frame = len(trellis) - 1
    ahead = class_of[-1]
    ends = trellis[frame].scores[:, :, ahead] + grammar.last
    before, phone = divmod(int(ends.argmax()), ends.shape[1])
    path = [phone]
    while (frame := frame - int(trellis[frame].lengths[before, phone, ahead])) >= 0:
        ahead = class_of[phone]
        ends = trellis[frame].scores[:, before, ahead] + grammar.following[:, before, phone]
        before, phone = int(ends.argmax()), before
        path.append(phone)
    return path[::-1]


@jax.jit
def _start(graph: _Graph, first: Float[Array, " phones"]) -> _Paths:
    impossible = jnp.full(graph.columns.shape, -jnp.inf, first.dtype)
    inner = jnp.stack([impossible] * (SHORTEST - 1))
    return _Paths(
        impossible[..., 0].at[-1].set(first),
        inner,
        _FinalStates(impossible, jnp.zeros(impossible.shape, int)),
    )


@jax.jit
def _advance(
    paths: _Paths, graph: _Graph, likelihoods: Float[Array, "chunk columns"]
) -> tuple[_Paths, _FinalStates]:
    def step(paths: _Paths, frame: Array) -> tuple[_Paths, _FinalStates]:
        emissions = frame[graph.columns]
        *earlier, arriving = paths.inner
        inner = jnp.stack(
            [paths.entering[:, :, None] + emissions, *(y + emissions for y in earlier)]
        )
        scores = jnp.maximum(paths.final.scores, arriving) + emissions
        lengths = jnp.where(paths.final.scores > arriving, paths.final.lengths + 1, SHORTEST)
        leaving = (scores[:, :, graph.class_of[:-1]] + graph.following).max(axis=0)
        entering = jnp.pad(leaving, ((0, 1), (0, 0)), constant_values=-jnp.inf)
        return _Paths(entering, inner, _FinalStates(scores, lengths)), _FinalStates(scores, lengths)

    return jax.lax.scan(step, paths, likelihoods)
