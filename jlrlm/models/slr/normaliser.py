"""The exact normaliser ln Z(h), jitted, for large scoring jobs."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.optim.adagrad import add_rows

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


def log_normalisers(
    word: Float[np.ndarray, "words rank"],
    blocks: Iterable[tuple[np.ndarray, ...]],
) -> Float[np.ndarray, " histories"]:
    """Apply `log_normaliser` to each block, padded so that only a few shapes are compiled."""
    table, height, total = jax.device_put(word), 0, 0
    done, running = [], np.zeros(0)
    for bias, vectors, cells, weights in blocks:
        height, total, capacity = (
            max(height, len(vectors)),
            total + len(vectors),
            capacity_for(len(cells)),
        )
        padded = (
            pad(vectors, height),
            pad(cells.astype(np.int32), capacity),
            pad(weights, capacity),
        )
        done.append(np.asarray(running))  # The host stays only one block ahead.
        running = log_normaliser(table, bias, *padded)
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
