"""A sparse matrix in compressed rows on the device, searched with 32-bit integers.

A row has any number of entries, so they are written in a loop whose length follows the data. That
needs no padding and compiles once, but cannot be differentiated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import take_rows

NOTHING = -1
RUN, RUNS_AT_ONCE = 16, 512  # Entries are written in runs, which share a search for their row.

Scores = Float[Array, "batch vocabulary"]


class Compressed(NamedTuple):
    """Row r has `words[starts[r]:starts[r + 1]]`, ascending, and a weight for each."""

    starts: Int[Any, " rows+1"]
    words: Int[Any, " entries"]
    weights: Float[Any, " entries"] | None

    @classmethod
    def of(
        cls, keys: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None
    ) -> "Compressed":
        starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
        return cls(*jax.device_put((starts.astype("i4"), (keys % shape[1]).astype("i4"), weights)))

    def span(self, rows: Int[Array, " n"]) -> tuple[Array, Array]:
        """Row -1 is empty."""
        return self.starts[jnp.maximum(rows, 0)], self.starts[rows + 1]

    def find(self, rows: Int[Array, " n"], words: Int[Array, " n"]) -> Int[Array, " n"]:
        """The entry of each word in its row, or -1."""

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = low + (high - low) // 2
            is_later = (low < high) & (take_rows(self.words, middle) < words)
            return jnp.where(is_later, middle + 1, low), jnp.where(is_later, high, middle)

        _, stops = bounds = self.span(rows)
        at, _ = jax.lax.while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, bounds)
        return jnp.where((at < stops) & (take_rows(self.words, at) == words), at, NOTHING)

    def write(
        self, scores: Scores, rows: Int[Array, "batch slots"], over: Array | None = None
    ) -> Scores:
        """Add the weights of each history's rows or, given `over`, overwrite with them plus it."""
        if not (rows.size and self.words.size):
            return scores
        starts, stops = self.span(rows.ravel())
        ends = jnp.cumsum(runs := -((starts - stops) // RUN))

        def write_runs(turn: Array, scores: Scores) -> Scores:
            assert self.weights is not None
            numbers = turn * RUNS_AT_ONCE + jnp.arange(RUNS_AT_ONCE, dtype=ends.dtype)
            lists = jnp.minimum(jnp.searchsorted(ends, numbers, side="right"), len(ends) - 1)
            firsts = starts[lists] + (numbers - ends[lists] + runs[lists]) * RUN
            at = firsts[:, None] + jnp.arange(RUN, dtype=firsts.dtype)[None, :]
            words = jnp.where(at < stops[lists, None], self.words[at], scores.shape[1])
            owners = lists[:, None] // rows.shape[1]
            if over is None:
                return scores.at[owners, words].add(self.weights[at], mode="drop")
            return scores.at[owners, words].set(self.weights[at] + over[owners], mode="drop")

        return jax.lax.fori_loop(0, -(-ends[-1] // RUNS_AT_ONCE), write_runs, scores)


def levels_of(
    keys: Sequence[np.ndarray], num_words: int, weights: Sequence[np.ndarray | None]
) -> list[Compressed]:
    """An n-gram index's `keys` from the bigrams up, as far as there are `weights`."""
    return [
        Compressed.of(keys[depth], (len(keys[depth - 1]), num_words), level)
        for depth, level in enumerate(weights, 1)
    ]


def find_context(
    levels: list[Compressed], words: Int[Array, "batch window"], length: int
) -> Int[Array, " batch"]:
    """The row of each history's last `length` words, or -1."""
    if not length:
        return jnp.zeros(len(words), words.dtype)
    rows, *later = words[:, -length:].T
    for level, word in zip(levels, later, strict=False):
        rows = level.find(rows, word)
    return rows
