"""A block-diagonal matrix in factored form, with a rank of its own for each block. NumPy only."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jlrlm.core.checks import Arrays, ints, probs, require
from jlrlm.core.ngrams import Rows, narrow

NUMBERS_AT_ONCE = 1 << 16  # Gathered rows are multiplied while they are still in the cache.


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of different lengths, end to end."""

    lengths: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, " values"]

    @classmethod
    def filled(cls, lengths: Int[np.ndarray, " rows"], fill: np.ndarray) -> "Ragged":
        """Each row repeats one number."""
        return cls(narrow(lengths), np.repeat(fill.astype(np.float32), lengths))

    @cached_property
    def starts(self) -> Rows:
        return np.cumsum(self.lengths, dtype=np.intp) - self.lengths

    def take(self, rows: Rows, length: int) -> Float[np.ndarray, "rows length"]:
        """The numbers in `rows`, all of which must have this length."""
        return sliding_window_view(self.values, length)[self.starts[rows]]

    def padded(self, rows: Rows, width: int) -> Float[np.ndarray, "rows width"]:
        """`rows`, which ascend, each followed by zeros."""
        own, fits = self._masks(rows, width)
        padded = np.zeros(fits.shape, self.values.dtype)
        padded[fits] = self.values[own]
        return padded

    def put(self, rows: Rows, padded: Float[np.ndarray, "rows width"]) -> None:
        """Undo `padded`."""
        own, fits = self._masks(rows, padded.shape[1])
        self.values[own] = padded[fits]

    def _masks(self, rows: Rows, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Where the numbers of `rows` lie in `values`, and in a padded table."""
        is_asked = np.zeros(len(self.lengths), bool)
        is_asked[rows] = True
        return np.repeat(is_asked, self.lengths), np.arange(width) < self.lengths[rows, None]


class Factors(NamedTuple):
    """Where row i and column j share a block, the entry is `left[i] @ right[j]`.

    A row that holds nothing has length zero.
    """

    left: Ragged
    right: Ragged

    def entries(self, rows: Rows, columns: Rows) -> Float[np.ndarray, " rows"]:
        """Each row's entry at a column of its block; zero if either is -1."""
        entries = np.zeros(len(rows))
        ranks = np.where((rows >= 0) & (columns >= 0), self._ranks(rows), 0)
        for rank, group in groups(ranks):
            for at in np.array_split(group, 1 + len(group) * rank // NUMBERS_AT_ONCE):
                left = self.left.take(rows[at], rank)
                right = self.right.take(columns[at], rank)
                entries[at] = np.einsum("br,br->b", left, right)
        return entries

    def blocks(
        self, rows: Rows, starts: Rows, stops: Rows
    ) -> Iterator[tuple[Rows, slice, Float[np.ndarray, "rows columns"]]]:
        """Whole rows, given where the columns of each start and stop, a block at a time.

        Yields:
            Which of `rows` lie in the block, its columns, and their entries.
        """
        ranks = self._ranks(rows)
        for _, at in groups(np.where(ranks > 0, stops, 0)):
            rank = int(ranks[at[0]])
            start = starts[at[0]]
            stop = stops[at[0]]
            right = self.right.values[self.right.starts[start] :][: (stop - start) * rank]
            yield at, slice(start, stop), self.left.take(rows[at], rank) @ right.reshape(-1, rank).T

    def _ranks(self, rows: Rows) -> Int[np.ndarray, " rows"]:
        ranks = np.zeros(len(rows), self.left.lengths.dtype)
        ranks[rows >= 0] = self.left.lengths[rows[rows >= 0]]
        return ranks

    def scaled(self, weights: Float[np.ndarray, " rows"]) -> "Factors":
        """The matrix with each row multiplied by its weight."""
        lengths = self.left.lengths
        values = self.left.values * np.repeat(weights.astype(np.float32), lengths)
        return Factors(Ragged(lengths, values), self.right)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            f"{side}_{name}": getattr(ragged, name)
            for side, ragged in self._asdict().items()
            for name in ("lengths", "values")
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, row_blocks: Rows, column_blocks: Rows) -> "Factors":
        """Read the factors from a file, given the block that each row and each column lies in."""
        sides = []
        for side, blocks in zip(cls._fields, (row_blocks, column_blocks), strict=True):
            lengths = narrow(ints(arrays, f"{side}_lengths", len(blocks), dtype=np.int32))
            sides.append(Ragged(lengths, probs(arrays, f"{side}_values", int(lengths.sum()))))
        left, right = (side.lengths for side in sides)
        ranks = np.zeros(1 + max(row_blocks.max(initial=0), column_blocks.max(initial=0)), int)
        ranks[column_blocks] = right
        fits = (right == ranks[column_blocks]).all() and (left == ranks[row_blocks])[left > 0].all()
        require(fits, "the factors of a block differ in rank")
        return cls(*sides)


def groups(labels: Int[np.ndarray, " items"]) -> Iterator[tuple[int, Rows]]:
    """Each label but zero, with the places that have it.

    >>> list(groups(np.array([3, 0, 1, 3])))
    [(1, array([2])), (3, array([0, 3]))]
    """
    order = np.argsort(labels, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(group) and (label := int(labels[group[0]])):
            yield label, group
