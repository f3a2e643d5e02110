"""The exact normaliser ln Z(h), jitted, for large scoring jobs."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.optim.adagrad import add_rows
from jlrlm.optim.team import Team

FEWEST_CELLS = 1 << 14


@jax.jit
def log_normaliser(
    word: Float[Array, "words rank"],
    bias: Float[Array, " words"],
    vectors: Float[Array, "batch rank"],
    cells: Int[Array, " cells"],
    weights: Float[Array, " cells"],
) -> Float[Array, " batch"]:
    """The log of the sum over all words; each of `weights` adds to one cell of the flat scores."""
    scores = jnp.matmul(vectors, word.T, precision="highest")
    scores = add_rows(scores.ravel(), cells, weights).reshape(scores.shape)
    return jax.nn.logsumexp(scores + bias[None, :], axis=1)


@partial(jax.jit, static_argnames="team")
def _on_each_device(team: Team, word: Array, blocks: tuple[Array, ...]) -> Array:
    return team.joined(lambda word, block: log_normaliser(word, *block), word, blocks)


def log_normalisers(
    word: Float[np.ndarray, "words rank"], blocks: Iterable[tuple[np.ndarray, ...]]
) -> Float[np.ndarray, " histories"]:
    """`log_normaliser` of a block on each device, padded so that only a few shapes are compiled."""
    team, blocks = Team.current(), iter(blocks)
    table, height, total = team.replicated(word), 0, 0
    done, running = [], np.zeros(0)
    while group := list(islice(blocks, team.size)):
        heights = [len(vectors) for _, vectors, *_ in group]
        height, total = max(height, *heights), total + sum(heights)
        capacity = capacity_for(max(len(cells) for _, _, cells, _ in group))
        own = (group[min(device, len(group) - 1)] for device in team.own)
        padded = (
            (
                bias,
                pad(vectors, height),
                pad(cells.astype(np.int32), capacity),
                pad(weights, capacity),
            )
            for bias, vectors, cells, weights in own
        )
        shares = team.dealt(tuple(map(np.stack, zip(*padded, strict=True))))
        done.append(np.asarray(running))  # The host stays only one group ahead.
        running = _on_each_device(team, table, shares)
    return np.concatenate([*done, running])[:total]


def capacity_for(cells: int) -> int:
    capacity = FEWEST_CELLS
    while capacity < cells:
        capacity *= 4
    return capacity


def pad(array: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded
