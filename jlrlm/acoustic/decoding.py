"""The best phone sequence under scaled likelihoods and a phone language model, by Viterbi.

The search is exact for models up to trigrams. A path is in one phone, after another, and has
committed to the class of the next, which is what picks a factored state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.acoustic.grammar import Grammar
from jlrlm.acoustic.states import States
from jlrlm.errors import JlrlmError
from jlrlm.optim.memory import memory_limit

SHORTEST = 3  # Frames in a phone.
CHUNK = 64


class _Graph(NamedTuple):
    """As in `Grammar`, the last phone `before` is the start of the utterance."""

    columns: Int[Array | np.ndarray, "before phones classes"]  # Of each cell's likelihood.
    class_of: Int[Array | np.ndarray, " before"]
    following: Float[Array | np.ndarray, "before phones phones"]


class _Paths(NamedTuple):
    """The best path into each cell. The last age stands for all that are older."""

    scores: Float[Array, "ages before phones classes"]
    lengths: Int[Array, "before phones classes"]  # Of the phone, in frames, at the last age.
    entering: Float[Array, "before phones"]  # At the next frame.


class _Links(NamedTuple):
    """For the best path that leaves phone p for q after a frame: what was before p, p's length."""

    before: Int[Array, "phones phones"]
    length: Int[Array, "phones phones"]


def decode(
    log_posteriors: Float[np.ndarray, "frames states"], states: States, grammar: Grammar
) -> list[str]:
    """The phones of the best path. A cell that training never saw is scored as its phone is."""
    frames, phones = len(log_posteriors), len(states.phones)
    if (needed := 8 * frames * phones**2) > memory_limit():
        raise JlrlmError(
            f"Decoding {frames:,} frames at once would need {needed / 1e9:.1f} GB. Cut the "
            f"recording into utterances, or set JLRLM_MEMORY_GB to another limit."
        )
    columns = np.repeat(len(states.seen) + np.arange(phones), len(states.classes) ** 2)
    columns[states.seen] = np.arange(len(states.seen))
    likelihoods = np.hstack([states.scaled(log_posteriors), states.scaled_by_phone(log_posteriors)])
    class_of = np.append(states.class_of, states.edge)
    graph = _Graph(
        columns.reshape(states.counts.shape)[:, class_of].swapaxes(0, 1),
        class_of,
        grammar.following,
    )
    return [states.phones[at] for at in _best_path(likelihoods, jax.device_put(graph), grammar)]


def _best_path(
    likelihoods: Float[np.ndarray, "frames columns"], graph: _Graph, grammar: Grammar
) -> list[int]:
    if (frames := len(likelihoods)) < SHORTEST:
        return []
    phones, edge, trail = len(grammar.first), int(graph.class_of[-1]), []
    paths = _start(graph, grammar.first)
    for start in range(0, frames, CHUNK):
        chunk = likelihoods[start : start + CHUNK]
        paths, links = _advance(
            paths, graph, np.pad(chunk, [(0, CHUNK - len(chunk)), (0, 0)]), len(chunk)
        )
        trail.append(jax.device_get(links))
    paths = jax.device_get(paths)
    ends = paths.scores[-1, :, :, edge] + grammar.last
    before, phone = np.unravel_index(ends.argmax(), ends.shape)
    found, frame = [int(phone)], frames - 1 - int(paths.lengths[before, phone, edge])
    while before != phones:
        links, at = trail[frame // CHUNK], (frame % CHUNK, before, phone)
        before, phone, frame = links.before[at], before, frame - int(links.length[at])
        found.append(int(phone))
    return found[::-1]


@jax.jit
def _start(graph: _Graph, first: Float[Array, " phones"]) -> _Paths:
    cells = graph.columns.shape
    entering = jnp.full(cells[:2], -jnp.inf, first.dtype).at[-1].set(first)
    return _Paths(
        jnp.full((SHORTEST, *cells), -jnp.inf, first.dtype), jnp.zeros(cells, int), entering
    )


@jax.jit
def _advance(
    paths: _Paths, graph: _Graph, likelihoods: Float[Array, "chunk columns"], count: int
) -> tuple[_Paths, _Links]:
    """Extend the paths by the first `count` of a chunk of frames."""
    phones, class_of = jnp.arange(len(graph.class_of) - 1), graph.class_of[:-1]

    def step(paths: _Paths, frame: tuple[Array, Array]) -> tuple[_Paths, _Links]:
        heard, is_real = frame
        *younger, ripening, ripe = paths.scores
        entered = jnp.broadcast_to(paths.entering[:, :, None], ripe.shape)
        scores = jnp.stack([entered, *younger, jnp.maximum(ripening, ripe)])
        scores += heard[graph.columns][None]
        lengths = jnp.where(ripe > ripening, paths.lengths + 1, SHORTEST)
        leaving = scores[-1][:, :, class_of] + graph.following
        before = leaving.argmax(axis=0)
        links = _Links(before, lengths[before, phones[:, None], class_of[None, :]])
        entering = jnp.pad(leaving.max(axis=0), ((0, 1), (0, 0)), constant_values=-jnp.inf)
        moved = _Paths(scores, lengths, entering)
        return jax.tree.map(lambda new, old: jnp.where(is_real, new, old), moved, paths), links

    return jax.lax.scan(step, paths, (likelihoods, jnp.arange(len(likelihoods)) < count))
