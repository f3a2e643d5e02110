"""The (context, word) pairs that have a sparse weight."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core import checks
from jlrlm.core.ngrams import Rows, distinct, expand, search, steps, unpacked_keys
from jlrlm.text.vocabulary import NOTHING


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

    @property
    def fanouts(self) -> Int[np.ndarray, " contexts+1"]:
        """How many pairs each context has. The last entry is for context -1, which has none."""
        return np.append(np.diff(self.starts), 0).astype(np.int32)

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
        """The `cells` of a flat [batch, len(words)] matrix, whose columns are only `words`."""
        rows, which = distinct(contexts.ravel())
        numbers = self.numbers[rows][:, words][which]
        lengths = np.diff(numbers.indptr[np.arange(len(contexts) + 1) * contexts.shape[1]])
        firsts = np.arange(len(contexts), dtype=np.int32) * len(words)
        return np.repeat(firsts, lengths) + numbers.indices, numbers.data

    def sums(
        self,
        weights: Float[np.ndarray, " pairs"],
        contexts: Int[np.ndarray, "batch slots"],
        words: Rows | None = None,
    ) -> Float[np.ndarray, "batch words"]:
        """Each history's rows of S added up, with a column for each of `words` or else for all."""
        cells, pairs = self.cells(contexts) if words is None else self.cells_among(contexts, words)
        sums = np.zeros((len(contexts), self.shape[1] if words is None else len(words)), np.float32)
        np.add.at(sums.reshape(-1), cells, weights[pairs])
        return sums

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
        is_pair = np.append(self.keys, NOTHING)[places] == ngrams
        is_other = np.ones(len(self), bool)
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
