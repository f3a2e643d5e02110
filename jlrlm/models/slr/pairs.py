"""The (context, word) pairs that have a sparse weight."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jlrlm.core.ngrams import Rows, distinct, expand, positions, search, steps, unpacked_keys
from jlrlm.formats import checks
from jlrlm.text.vocabulary import NOTHING

BUSY_PAIRS = 512


@dataclass(frozen=True, eq=False)
class Pairs:
    """The support of S, numbered by context and then by word."""

    keys: Int[np.ndarray, " pairs"]
    shape: tuple[int, int]  # Contexts, words.

    @classmethod
    def collect(
        cls, contexts: Int[np.ndarray, "tokens slots"], words: Rows, shape: tuple[int, int]
    ) -> tuple["Pairs", Int[np.ndarray, "tokens slots"]]:
        """The pairs that occur, and each token's own (or -1)."""
        filled = contexts >= 0
        keys = (contexts.astype(np.int64) * shape[1] + words[:, None])[filled]
        own = np.full(contexts.shape, NOTHING, np.int32)
        keys, own[filled] = distinct(keys)
        return cls(keys, shape), own

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def words(self) -> Int[np.ndarray, " pairs"]:
        return (self.keys % self.shape[1]).astype(np.int32)

    @cached_property
    def starts(self) -> Int[np.ndarray, " contexts+1"]:
        """Context c has the pairs from `starts[c]` up to `starts[c + 1]`."""
        return np.searchsorted(self.keys, np.arange(self.shape[0] + 1) * self.shape[1])

    def find(
        self, contexts: Int[np.ndarray, " *#shape"], words: Int[np.ndarray, " *#shape"]
    ) -> Int[np.ndarray, " *shape"]:
        """The number of each pair, or -1; the two arguments broadcast."""
        keys = contexts.astype(np.int64) * self.shape[1] + words
        return search(self.keys, keys.ravel()).reshape(keys.shape)

    def cells(self, contexts: Int[np.ndarray, "batch slots"]) -> tuple[Rows, Rows]:
        """All pairs of each history: where each lies in a flat [batch, words], and its number."""
        histories, slots = np.nonzero(contexts >= 0)
        filled = contexts[histories, slots]
        owners, pairs = expand(self.starts[filled], self.starts[filled + 1])
        return (histories * self.shape[1])[owners] + self.words[pairs], pairs

    def cells_among(
        self, contexts: Int[np.ndarray, "batch slots"], words: Rows
    ) -> tuple[Rows, Rows]:
        """As `cells`, in a flat [batch, len(words)] that has a column for each of `words` only."""
        rows, which = distinct(contexts.ravel())
        found = self._rows_among(rows, words, which)
        lengths = np.diff(found.indptr[np.arange(len(contexts) + 1) * contexts.shape[1]])
        firsts = np.arange(len(contexts), dtype=np.int32) * len(words)
        return np.repeat(firsts, lengths) + found.indices, found.data

    def _rows_among(self, rows: Rows, words: Rows, which: Rows) -> Any:
        """`numbers[rows][:, words][which]`, without going through all of a busy context's pairs."""
        from scipy.sparse import csr_array

        places, table = self._busy
        is_busy = places[rows] >= 0
        quiet = self.numbers[rows[~is_busy]][:, words]
        if not is_busy.any():
            return quiet[which]
        entries = table.take((places[rows[is_busy]] * table.shape[1])[:, None] + (words >> 5))
        # Shifted so, a word's own bit is the sign, and the rest are those of the words before it.
        bits = entries.astype(np.int32) << (31 - (words & 31)).astype(np.int32)
        at = np.flatnonzero(bits < 0)
        numbers = (entries.take(at) >> 32) + np.bitwise_count(bits.take(at).view(np.uint32)) - 1
        ends = quiet.nnz + np.searchsorted(at, len(words) * np.arange(1, len(entries) + 1))
        parts = (quiet.data, numbers), (quiet.indices, at % len(words)), (quiet.indptr, ends)
        joined = tuple(np.concatenate(part, dtype=np.int32) for part in parts)
        order = np.argsort(np.argsort(is_busy, kind="stable"))
        return csr_array(joined, (len(rows), len(words)))[order[which]]

    @cached_property
    def _busy(self) -> tuple[Rows, Int[np.ndarray, "busy words/32"]]:
        """The place of each context that has many pairs, or -1, in a table of them.

        An entry covers 32 words: its low half says which have a pair, and its high half is the
        number of the first.
        """
        busy = np.flatnonzero(np.diff(self.starts) > max(BUSY_PAIRS, self.shape[1] // 128))
        table = np.empty((len(busy), -(-self.shape[1] // 32)), np.int64)
        for row, context in zip(table, busy, strict=True):
            has = np.zeros(32 * len(row), bool)
            has[self.words[self.starts[context] : self.starts[context + 1]]] = True
            bits = np.packbits(has, bitorder="little").view("<u4")
            counts = np.bitwise_count(bits).astype(np.int64)
            row[:] = (self.starts[context] + np.cumsum(counts) - counts) << 32 | bits
        return positions(busy, self.shape[0] + 1), table

    @cached_property
    def numbers(self) -> Any:
        """Each pair's number at [context, word], with an empty last row for context -1."""
        from scipy.sparse import csr_array  # Slow to import, and plain scoring does without.

        starts = np.append(self.starts, len(self)).astype(np.int32)
        numbers = np.arange(len(self), dtype=np.int32)
        return csr_array((numbers, self.words, starts), (self.shape[0] + 1, self.shape[1]))

    def select(self, keep: Bool[np.ndarray, " pairs"]) -> "Pairs":
        return Pairs(self.keys[keep], self.shape)

    def to_arrays(self, ngrams: Rows) -> dict[str, np.ndarray]:
        """Most pairs are n-grams, which the file has anyway: those are marked, and others listed.

        Args:
            ngrams: The keys that the n-grams would have as pairs, ascending.
        """
        places = np.searchsorted(self.keys, ngrams)
        is_pair, is_other = (
            np.append(self.keys, NOTHING)[places] == ngrams,
            np.ones(len(self), bool),
        )
        is_other[places[is_pair]] = False
        return {"ngrams": is_pair.view(np.uint8), "others": steps(self.keys[is_other])}

    @classmethod
    def from_arrays(cls, arrays: checks.Arrays, ngrams: Rows, shape: tuple[int, int]) -> "Pairs":
        if "fanout" in arrays:  # Format 1 lists every pair.
            return cls(unpacked_keys(arrays, "fanout", "words", *shape), shape)
        others = checks.stepped_keys(arrays, "others", shape[0] * shape[1])
        keys = np.append(ngrams[checks.flags(arrays, "ngrams", len(ngrams))], others)
        keys.sort(kind="stable")  # Which merges two sorted runs in one pass.
        return cls(checks.keys({"pairs": keys}, "pairs"), shape)
