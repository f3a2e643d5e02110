"""The E-step of EM over a sparse tensor: each component's expected counts, as segment sums.

The non-zeros are visited in chunks, so that the [non-zeros, rank] array of responsibilities stays
in the cache and is never whole in memory.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

Memory = TypeVar("Memory")
Coordinates = tuple[Int[Array, " size"], ...]
Factors = tuple[Float[Array, "_rows rank"], ...]  # One for each mode of the tensor.

CPU_CHUNK, ACCELERATOR_CHUNK = 1 << 16, 1 << 24  # In numbers.


def chunk_size(items: int, width: int) -> int:
    """How many items, of `width` numbers each, to take at once."""
    numbers = CPU_CHUNK if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    return max(min(items, numbers // width), 1)


def in_chunks(array: np.ndarray, size: int) -> Array:
    """From [items, ...] to [chunks, size, ...] on the device, padded with zeros."""
    padded = np.pad(array, [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1))
    return jax.device_put(padded.reshape(-1, size, *array.shape[1:]))


class Nonzeros(NamedTuple):
    """A sparse tensor. Zeros at its origin fill the last chunk."""

    coordinates: tuple[Int[Array, "chunks size"], ...]
    values: Float[Array, "chunks size"]

    @classmethod
    def of(
        cls,
        coordinates: Iterable[Int[np.ndarray, " nonzeros"]],
        values: Float[np.ndarray, " nonzeros"],
        rank: int,
    ) -> "Nonzeros":
        size = chunk_size(len(values), rank)
        modes = tuple(in_chunks(mode.astype(np.int32), size) for mode in coordinates)
        return cls(modes, in_chunks(values.astype(np.float32), size))


def rows_at(tables: Factors, coordinates: Coordinates) -> list[Float[Array, "size rank"]]:
    pairs = zip(tables, coordinates, strict=True)
    return [table.at[rows].get(mode="promise_in_bounds") for table, rows in pairs]


class Shares(NamedTuple):
    """The share that each component takes of each non-zero."""

    probs: Float[Array, "size rank"]
    log_totals: Float[Array, " size"]  # Of the terms that were normalised.


def normalised(terms: Float[Array, "size rank"]) -> Shares:
    if (rank := terms.shape[1]) <= 8:  # On a CPU, a reduction has a high cost for each row.
        totals = jnp.matmul(terms, jnp.ones(rank, terms.dtype), precision="highest")
    else:
        totals = terms.sum(axis=1)
    return Shares(terms / totals[:, None], jnp.log(totals))


def expected_counts(
    responsibilities_fn: Callable[[Coordinates, Memory], tuple[Shares, Memory]],
    tensor: Nonzeros,
    like: Factors,
    memories: Memory,
) -> tuple[Factors, Float[Array, ""], Memory]:
    """Each mode's segment sums of value times responsibility, the log likelihood, new memories.

    Args:
        responsibilities_fn: From a chunk's coordinates and memory to the share that each
            component takes of each non-zero, and the chunk's next memory.
        like: Factors with the shapes of the sums.
        memories: What the E-step keeps between sweeps, stacked by chunk; or None.
    """

    # The memories are carried, not scanned, so that they are overwritten in place.
    def visit(number: Array, carry: tuple[Factors, Array, Memory]) -> tuple[Factors, Array, Memory]:
        sums, log_likelihood, memories = carry
        (coordinates, values), memory = jax.tree.map(lambda x: x[number], (tensor, memories))
        shares, memory = responsibilities_fn(coordinates, memory)
        amounts = values[:, None] * shares.probs
        pairs = zip(sums, coordinates, strict=True)
        return (
            tuple(table.at[rows].add(amounts, mode="promise_in_bounds") for table, rows in pairs),
            log_likelihood + jnp.sum(values * shares.log_totals),
            jax.tree.map(
                lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, number, 0),
                memories,
                memory,
            ),
        )

    start = tuple(map(jnp.zeros_like, like)), jnp.zeros((), like[0].dtype), memories
    return jax.lax.fori_loop(0, len(tensor.values), visit, start)
