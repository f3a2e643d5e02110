"""The exact normaliser ln Z(h), jitted, for large scoring jobs."""

from collections.abc import Iterable
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows
from jlrlm.runtime.mesh import DataMesh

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


@partial(jax.jit, static_argnames="mesh")
def _on_each_device(mesh: DataMesh, word: Array, blocks: tuple[Array, ...]) -> Array:
    return mesh.all_gather(lambda word, block: log_normaliser(word, *block), word, blocks)


def log_normalisers(
    word: Float[np.ndarray, "words rank"], blocks: Iterable[tuple[np.ndarray, ...]]
) -> Float[np.ndarray, " histories"]:
    """`log_normaliser` of a block on each device, padded so that only a few shapes are compiled."""
    mesh, blocks = DataMesh.current(), iter(blocks)
    table, height, total = mesh.replicated(word), 0, 0
    done, running = [], np.zeros(0)
    while group := list(islice(blocks, mesh.size)):
        heights = [len(vectors) for _, vectors, *_ in group]
        height, total = max(height, *heights), total + sum(heights)
        capacity = capacity_for(max(len(cells) for _, _, cells, _ in group))
        own = (group[min(device, len(group) - 1)] for device in mesh.own)
        padded = (
            (
                bias,
                pad(vectors, height),
                pad(cells.astype(np.int32), capacity),
                pad(weights, capacity),
            )
            for bias, vectors, cells, weights in own
        )
        shares = mesh.shard(tuple(map(np.stack, zip(*padded, strict=True))))
        done.append(np.asarray(running))  # The host stays only one group ahead.
        running = _on_each_device(mesh, table, shares)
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
