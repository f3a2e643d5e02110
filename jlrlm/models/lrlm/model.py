"""The model: P(x_1 ... x_n) = sum_r weight[r] prod_p F_p(x_p|r), conditioned on the history.

It may have sparse corrections (after Hutchinson, 2013, section 7.2.2). Where the model expects an
n-gram c(h) p(w|h) times and the text has it more often by over a threshold, the excess becomes an
entry of a sparse tensor. The low-rank part gives up that mass after the same history, so the
history's own probability is unchanged. NumPy only.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jlrlm.arrays.softmax import row_blocks, softmax
from jlrlm.core import checks
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.core.ngrams import (
    NgramCounts,
    NgramIndex,
    Rows,
    expand,
    named_by_depth,
    narrow,
    search,
)
from jlrlm.models.counted import CountedModel, Windows, Words, longest_rows, pad_starts

LEAST_LEFT_OVER = 1e-12  # Rounding may take the sum of a history's corrections to one.


@dataclass(frozen=True, eq=False)
class Corrections:
    """By depth, the rows of the corrected n-grams and the probability that each is given."""

    rows: tuple[Rows, ...]
    probs: tuple[Float[np.ndarray, " rows"], ...]

    @classmethod
    def of(
        cls, counts: NgramCounts, low_rank: Float[np.ndarray, " ngrams"], threshold: float
    ) -> "Corrections":
        """Correct the underrated n-grams. `low_rank` has p(w|h) for `Padded.of(counts)`."""
        longest = longest_rows(counts)
        rows = []
        probs = []
        by_level = np.split(low_rank, np.cumsum([len(level) for level in longest])[:-1])
        for depth, (at, expected) in enumerate(zip(longest, by_level, strict=True)):
            contexts = counts.index.contexts(depth)[at]
            own = counts.counts[depth][at]
            excess = (own - threshold) / np.bincount(contexts, own)[contexts] - expected
            rows.append(at[excess > 0])
            probs.append(excess[excess > 0].astype(np.float32))
        return cls(tuple(rows), tuple(probs))

    def __len__(self) -> int:
        return sum(map(len, self.rows))

    @cached_property
    def _running_sums(self) -> list[Float[np.ndarray, " rows+1"]]:
        return [np.concatenate([[0], np.cumsum(probs, dtype=float)]) for probs in self.probs]

    def _spans(self, index: NgramIndex, windows: Windows) -> list[tuple[Rows, Rows, Rows]]:
        """By depth: each history's context, and where its corrections start and stop."""
        spans = []
        for depth, contexts in enumerate(index.find_contexts(windows)):
            starts, stops = np.searchsorted(self.rows[depth], index.ranges(depth, contexts))
            spans.append((contexts, starts, stops))
        return spans

    def _left_over(self, spans: list[tuple[Rows, Rows, Rows]]) -> Float[np.ndarray, " batch"]:
        levels = zip(self._running_sums, spans, strict=True)
        taken = np.sum([sums[stop] - sums[start] for sums, (_, start, stop) in levels], axis=0)
        return np.maximum(1 - taken, LEAST_LEFT_OVER)

    def correct(
        self, index: NgramIndex, windows: Windows, words: Words, probs: Float[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        spans = self._spans(index, windows)
        probs = probs * self._left_over(spans)
        for depth, (contexts, _, _) in enumerate(spans):
            found = search(self.rows[depth], index.find(depth, contexts, words))
            probs[found >= 0] += self.probs[depth][found[found >= 0]]
        return probs

    def correct_all(
        self, index: NgramIndex, windows: Windows, probs: Float[np.ndarray, "batch vocabulary"]
    ) -> None:
        """Correct whole distributions, in place."""
        spans = self._spans(index, windows)
        probs *= self._left_over(spans)[:, None]
        for depth, (_, starts, stops) in enumerate(spans):
            owners, found = expand(starts, stops)
            words = index.keys[depth][self.rows[depth][found]] % index.vocabulary_size
            probs[owners, words] += self.probs[depth][found]

    def to_arrays(self) -> dict[str, np.ndarray]:
        rows = named_by_depth("rows", tuple(map(narrow, self.rows)))
        return rows | named_by_depth("probs", self.probs)

    @classmethod
    def from_arrays(cls, arrays: checks.Arrays, index: NgramIndex) -> "Corrections":
        rows = []
        probs = []
        for depth, size in enumerate(index.sizes):
            rows.append(checks.keys(arrays, f"rows.{depth}", size))
            probs.append(checks.probs(arrays, f"probs.{depth}", len(rows[-1])))
        return cls(tuple(rows), tuple(probs))


@dataclass(frozen=True, eq=False)
class LrlmModel(CountedModel):
    """Equations 6 and 7 of Hutchinson et al. (2011).

    Attributes:
        weights: lambda, the prior of each component; all are positive, and they descend.
        factors: F_p, each component's distribution over the words at each position. A word that
            was never seen at a position has a row of zeros there.
    """

    weights: Float[np.ndarray, " rank"]
    factors: Float[np.ndarray, "order vocabulary rank"]
    corrections: Corrections | None = None

    @cached_property
    def _evidence(self) -> Float[np.ndarray, "window vocabulary+1 rank"]:
        """Log factors of the history. An unseen word tells nothing, nor does the last row, -1."""
        factors = np.pad(self.factors[:-1], [(0, 0), (0, 1), (0, 0)])
        return np.log(factors, out=factors, where=factors > 0)

    def posteriors(self, windows: Windows) -> Float[np.ndarray, "batch rank"]:
        """p(r|h), the probability of each component given the history."""
        scores = np.tile(np.log(self.weights), (len(windows), 1))
        for table, words in zip(self._evidence, pad_starts(windows).T, strict=True):
            scores += table[words]
        return softmax(scores)

    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        probs = np.empty(len(words))
        for at in row_blocks(len(words), 16 * len(self.weights)):
            outcomes = self.factors[-1][words[at]]
            probs[at] = np.einsum("br,br->b", self.posteriors(windows[at]), outcomes)
        if self.corrections:
            probs = self.corrections.correct(self.counts.index, windows, words, probs)
        return np.log(probs)

    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        # Raised by a power of two, the products stay clear of the slow subnormal numbers.
        probs = (self.posteriors(windows) * 2.0**64) @ self.factors[-1].T * 2.0**-64
        if self.corrections:
            self.corrections.correct_all(self.counts.index, windows, probs)
        return np.log(probs, out=probs)

    def describe(self) -> dict[str, int | list[int]]:
        sparse = {"corrections": len(self.corrections)} if self.corrections else {}
        return {"ngrams": self.counts.index.sizes, "rank": len(self.weights), **sparse}

    def _pack(self) -> State:
        sparse = nest("corrections", self.corrections.to_arrays()) if self.corrections else {}
        return State({}, {"weights": self.weights, "factors": self.factors} | sparse)

    @staticmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        arrays = state.arrays
        sparse = unnest("corrections", state.arrays)
        weights = checks.floats(arrays, "weights", None, least=checks.SMALLEST)
        factors = checks.probs(arrays, "factors", index.order, index.vocabulary_size, len(weights))
        return weights, factors, Corrections.from_arrays(sparse, index) if sparse else None
