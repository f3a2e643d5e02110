"""Factoring all the slices of one order together, by tempered EM.

A slice holds the n-grams that agree but for their first and last words. Its rows are contexts and
its columns are n-grams without their first word, so both are numbered by the index one depth up,
and the slices are the blocks of one sparse matrix.

At beta = 1, EM lowers the generalised Kullback-Leibler divergence. Whatever beta is, both factors
are updated from the same shares, so every step keeps the sum of each row and of each column.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jlrlm.arrays.nonzeros import (
    Coordinates,
    Nonzeros,
    Shares,
    expected_counts,
    normalised,
    rows_at,
)
from jlrlm.core.ngrams import NgramIndex, Rows, distinct, narrow
from jlrlm.models.plre.factors import Factors, Ragged, groups

NARROWEST = 8  # Lower ranks share one bucket: a narrower one would save less than it compiles.
NUMBERS_TOGETHER = 1 << 26  # In the left factors of one batch of slices, which bounds the memory.
FLOOR = 1e-15  # Keeps the product of two entries within float32.


@dataclass(frozen=True, eq=False)
class Slices:
    """Where each n-gram of one depth lies in the block-diagonal matrix."""

    rows: Int[np.ndarray, " ngrams"]
    columns: Int[np.ndarray, " ngrams"]
    row_slices: Int[np.ndarray, " rows"]
    column_slices: Int[np.ndarray, " columns"]
    count: int

    @classmethod
    def of(cls, index: NgramIndex, depth: int) -> "Slices":
        return cls(
            rows=index.contexts(depth),
            columns=index.suffixes[depth],
            row_slices=index.suffixes[depth - 1],
            column_slices=index.contexts(depth - 1),
            count=index.num_contexts(depth - 1),
        )

    @cached_property
    def has_row(self) -> Bool[np.ndarray, " rows"]:
        return np.bincount(self.rows, minlength=len(self.row_slices)) > 0

    @cached_property
    def has_column(self) -> Bool[np.ndarray, " columns"]:
        return np.bincount(self.columns, minlength=len(self.column_slices)) > 0

    def ranks(self, most: int, growth: float = 0) -> Int[np.ndarray, " slices"]:
        """Each slice's rank: `most`, or `growth` times the root of its non-zeros if that is less.

        No rank exceeds its slice's shorter side, and only an empty slice has rank zero.
        """
        heights, widths, nonzeros = (
            np.bincount(slices, minlength=self.count)
            for slices in (
                self.row_slices[self.has_row],
                self.column_slices[self.has_column],
                self.row_slices[self.rows],
            )
        )
        wanted = np.clip(growth * np.sqrt(nonzeros), 1, most).astype(int) if growth else most
        return np.minimum(np.minimum(heights, widths), wanted)


class BlockMatrix(NamedTuple):
    """A block-diagonal matrix, and the rank to which each block is factored."""

    entries: Nonzeros
    row_ranks: Int[Array, " rows"]  # The rank of each row's block; further components are masked.
    column_blocks: Int[Array, " columns"]
    ranks: Int[Array, " blocks"]


class Bucket(NamedTuple):
    """Slices of like rank as one matrix, and the numbers of its rows and columns among all."""

    matrix: BlockMatrix
    rows: Rows
    columns: Rows
    width: int  # Of its factors, which are padded.


def factor(
    slices: Slices,
    values: Float[np.ndarray, " ngrams"],
    ranks: Int[np.ndarray, " slices"],
    beta: float,
    iterations: int,
    start: Factors | np.random.Generator,
) -> Factors:
    """q(w|h): the low-rank approximation of each slice of `values`, with rows that sum to one.

    Args:
        start: Earlier factors of the same ranks to go on from, or the source of random ones.
    """
    factors = rank_one(slices, values, ranks)
    for matrix, rows, columns, width in buckets(slices, values, ranks):
        if isinstance(start, Factors):
            left, right = start.left.padded(rows, width), start.right.padded(columns, width)
        else:
            left, right = (
                start.standard_exponential((len(x), width), "f") for x in (rows, columns)
            )
        if iterations:
            state = EmState(*jax.device_put((left, right)))
            left, right = map(np.array, run_em(state, matrix, beta, iterations))
        # Long sums in float32 drift, so the last normalisation is the host's.
        blocks = np.asarray(matrix.column_blocks)
        firsts = np.flatnonzero(np.diff(blocks, prepend=-1))
        masses = np.add.reduceat(right, firsts, dtype=np.float64).astype(np.float32)
        right /= np.maximum(masses, FLOOR)[blocks]
        if not iterations:  # Random factors keep their product, and lose their spare components.
            left *= masses[np.unique(slices.row_slices[rows], return_inverse=True)[1]]
            left *= np.arange(width) < factors.left.lengths[rows, None]
        left /= left.sum(axis=1, keepdims=True)
        factors.left.put(rows, left)
        factors.right.put(columns, right)
    return factors


def rank_one(
    slices: Slices, values: Float[np.ndarray, " ngrams"], ranks: Int[np.ndarray, " slices"]
) -> Factors:
    """Factors in which every row is the column sums. At rank one, most slices', that is optimal."""
    row_ranks = ranks[slices.row_slices] * slices.has_row
    column_ranks = ranks[slices.column_slices]
    sums = np.bincount(slices.columns, values, len(column_ranks))
    return Factors(
        Ragged.filled(row_ranks, np.ones(len(row_ranks))),
        Ragged.filled(column_ranks, _shares(sums, slices.column_slices)),
    )


def buckets(
    slices: Slices, values: Float[np.ndarray, " ngrams"], ranks: Int[np.ndarray, " slices"]
) -> Iterator[Bucket]:
    """The slices of rank above one, which need EM."""
    for bits, at in _batches(slices, ranks):
        rows, row_of = distinct(slices.rows[at])
        columns, column_of = distinct(slices.columns[at])
        members, blocks = distinct(slices.column_slices[columns])
        # Other widths below 32 compile several times more slowly.
        width = 2**bits if bits <= 5 else -(-int(ranks[members].max()) // 8) * 8
        matrix = BlockMatrix(
            Nonzeros.of((row_of, column_of), values[at], width),
            *jax.device_put((ranks[slices.row_slices[rows]], blocks, ranks[members])),
        )
        yield Bucket(matrix, rows, columns, width)


def _batches(slices: Slices, ranks: Int[np.ndarray, " slices"]) -> Iterator[tuple[int, Rows]]:
    """The n-grams of slices to factor together, whose ranks have the same ceiling of log2."""
    bits = np.where(ranks > 1, np.ceil(np.log2(np.maximum(ranks, NARROWEST))), 0).astype(np.int8)
    heights = np.bincount(slices.row_slices[slices.has_row], minlength=slices.count)
    owners = slices.row_slices[slices.rows]
    for bucket, at in groups(bits[owners]):
        turns = 1 + (np.cumsum(heights * (bits == bucket)) << bucket) // NUMBERS_TOGETHER
        yield from ((bucket, at[own]) for _, own in groups(narrow(turns)[owners[at]]))


def _shares(values: Float[np.ndarray, " n"], owners: Rows) -> Float[np.ndarray, " n"]:
    totals = np.bincount(owners, values)[owners]
    return np.divide(values, totals, out=np.zeros(len(values)), where=totals > 0)


class EmState(NamedTuple):
    """Within a block, the matrix is about `left @ right.T`, and `right` sums to one downwards."""

    left: Float[Array, "rows rank"]
    right: Float[Array, "columns rank"]


@partial(jax.jit, donate_argnames="state")
def run_em(state: EmState, matrix: BlockMatrix, beta: ArrayLike, iterations: ArrayLike) -> EmState:
    """Take so many steps. It is compiled once for any `iterations`."""
    return jax.lax.fori_loop(
        0, iterations, lambda number, last: em_step(last, matrix, beta, number)[0], state
    )


def em_step(
    state: EmState, matrix: BlockMatrix, beta: ArrayLike, number: ArrayLike
) -> tuple[EmState, Float[Array, ""]]:
    """Share each non-zero in proportion to `(left * right) ** beta`. Step 0 is not tempered.

    The loss is that before the step. At `beta = 1` it is the sum of -value * ln q(w|h), which
    differs from the generalised Kullback-Leibler divergence by a constant.
    """
    beta = jnp.where(number == 0, 1.0, beta)
    is_active = jnp.arange(state.left.shape[1])[None, :] < matrix.row_ranks[:, None]
    # The power goes on the factors, which are smaller than their products. On a CPU, exp and log
    # are vectorised and pow is not.
    left, right = (jnp.exp(jnp.log(jnp.maximum(side, FLOOR)) * beta) for side in state)
    tempered = (jnp.where(is_active, left, 0), right)

    def shares(coordinates: Coordinates, _: None) -> tuple[Shares, None]:
        return normalised(jnp.multiply(*rows_at(tempered, coordinates))), None

    (left, right), log_likelihood, _ = expected_counts(shares, matrix.entries, state, None)
    masses = jax.ops.segment_sum(right, matrix.column_blocks, len(matrix.ranks))
    row_sums = jnp.where(is_active, state.left, 0).sum(axis=1)
    loss = jnp.sum(left.sum(axis=1) * jnp.log(jnp.maximum(row_sums, FLOOR))) - log_likelihood / beta
    return EmState(left, right / jnp.maximum(masses, FLOOR)[matrix.column_blocks]), loss
