"""Sorted n-gram tables, and their counts.

N-grams are grouped by *depth*, the number of words before the last: unigrams have depth 0. An
n-gram's key packs the row of its context, one depth up, with its last word, so any order fits in
64 bits. Sorted keys put the n-grams in ARPA's order, and a context's successors side by side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from jlrlm.core import checks
from jlrlm.core.checks import Arrays, ints, require
from jlrlm.text.vocabulary import NOTHING

Rows = Int[np.ndarray, " _rows"]  # Of any length.
FEWEST_TO_SORT = 512  # Fewer n-grams than this are looked up as they come.
HIGHEST_ORDER = 20
BLOCK = 1 << 18
MOST_TOKENS = 1 << 40  # Far above any corpus, and low enough that sums of counts never overflow.


@dataclass(frozen=True, eq=False)
class NgramIndex:
    """Numbers a set of n-grams that holds every word, and the context of each member."""

    keys: tuple[Int[np.ndarray, " ngrams"], ...]

    @property
    def order(self) -> int:
        return len(self.keys)

    @property
    def vocabulary_size(self) -> int:
        return len(self.keys[0])

    @property
    def sizes(self) -> list[int]:
        return [len(keys) for keys in self.keys]

    def num_contexts(self, depth: int) -> int:
        return len(self.keys[depth - 1]) if depth else 1

    def contexts(self, depth: int) -> Rows:
        """The row of each n-gram without its last word."""
        return self.keys[depth] // self.vocabulary_size

    def words(self, depth: int) -> Rows:
        """The last word of each n-gram."""
        return self.keys[depth] % self.vocabulary_size

    @cached_property
    def suffixes(self) -> tuple[Rows, ...]:
        """By depth, the row of each n-gram without its first word; -1 if that is not listed."""
        rows = [np.zeros(self.vocabulary_size, np.intp)]
        for depth in range(1, self.order):
            rows.append(np.empty(self.sizes[depth], np.intp))
            for part in blocks(self.sizes[depth]):
                contexts, words = np.divmod(self.keys[depth][part], self.vocabulary_size)
                rows[depth][part] = self.find(depth - 1, rows[depth - 1][contexts], words)
        return tuple(rows)

    def find(self, depth: int, contexts: Rows, words: Rows) -> Rows:
        """The row of each context followed by its word, or -1. Either may itself be -1."""
        if depth == 0:
            return words.astype(np.intp)
        if len(words) < FEWEST_TO_SORT and len(table := self.keys[depth]):
            keys = contexts * np.int64(self.vocabulary_size) + words
            places = table.searchsorted(keys)
            return np.where(
                (table.take(places, mode="clip") == keys) & (words >= 0), places, NOTHING
            )
        rows = np.full(len(words), NOTHING, np.intp)
        asked = np.flatnonzero((contexts >= 0) & (words >= 0))
        keys = contexts[asked].astype(np.int64) * self.vocabulary_size + words[asked]
        rows[asked] = search(self.keys[depth], keys)
        return rows

    def find_ngrams(self, ngrams: Int[np.ndarray, "rows length"]) -> Rows:
        """The row of each spelled-out n-gram, or -1."""
        rows = np.zeros(len(ngrams), np.intp)
        for depth, words in enumerate(ngrams.T):
            rows = self.find(depth, rows, words)
        return rows

    def find_contexts(self, words: Int[np.ndarray, "rows window"]) -> list[Rows]:
        """By depth, the row of each history's last `depth` words, or -1."""
        window = words.shape[1]
        return [self.find_ngrams(words[:, window - depth :]) for depth in range(self.order)]

    def ranges(self, depth: int, contexts: Rows) -> tuple[Rows, Rows]:
        """Where the successors of each context start and stop; -1 has none."""
        first_keys = contexts.astype(np.int64) * self.vocabulary_size
        starts = np.searchsorted(self.keys[depth], first_keys)
        return starts, np.searchsorted(self.keys[depth], first_keys + self.vocabulary_size)

    def successors(self, depth: int, contexts: Rows) -> tuple[Rows, Rows]:
        """Every n-gram that continues one of `contexts`: which of them, and its own row."""
        return expand(*self.ranges(depth, contexts))

    def spell(self, depth: int, rows: Rows) -> Int[np.ndarray, "rows length"]:
        """The words of the n-grams at `rows`."""
        ngrams = np.empty((depth + 1, len(rows)), np.int32)
        for position in range(depth, -1, -1):
            rows, ngrams[position] = np.divmod(self.keys[position][rows], self.vocabulary_size)
        return ngrams.T

    def spell_all(self) -> list[Int[np.ndarray, "rows length"]]:
        return [self.spell(depth, np.arange(size)) for depth, size in enumerate(self.sizes)]

    def select(self, keep: Sequence[Bool[np.ndarray, " ngrams"]]) -> "NgramIndex":
        """The marked n-grams, renumbered. The context and the word of each must be marked too."""
        word_ids = np.cumsum(keep[0]) - 1
        size = int(keep[0].sum())
        keys = [np.arange(size)]
        for depth in range(1, len(keep)):
            contexts, words = np.divmod(self.keys[depth][keep[depth]], self.vocabulary_size)
            keys.append((np.cumsum(keep[depth - 1]) - 1)[contexts] * size + word_ids[words])
        return NgramIndex(tuple(keys))

    def widened(self, size: int) -> "NgramIndex":
        """The same n-grams in the same rows, over a vocabulary with more words at its end."""
        longer = (self.contexts(depth) * size + self.words(depth) for depth in range(1, self.order))
        return NgramIndex((np.arange(size), *longer))

    @classmethod
    def holding(
        cls, vocabulary_size: int, ngrams: Sequence[np.ndarray], *, with_suffixes: bool
    ) -> tuple["NgramIndex", list[Rows]]:
        """The least index that holds `ngrams`, which are spelled out by depth, and their rows.

        Contexts that are missing are added, and so are suffixes if that is asked for.
        """
        wanted = list(ngrams)
        keys = [np.arange(vocabulary_size)]
        rows = [ngrams[0][:, 0]]
        while (depth := len(keys)) < len(wanted):
            index = cls(tuple(keys))
            level = wanted[depth]
            contexts = index.find_ngrams(level[:, :-1])
            missing = level[contexts < 0, :-1]
            if with_suffixes:
                missing = np.concatenate([missing, level[index.find_ngrams(level[:, 1:]) < 0, 1:]])
            if len(missing):  # Go back and index the depth above again.
                wanted[depth - 1] = np.concatenate([wanted[depth - 1], missing])
                del keys[-1], rows[-1]
                continue
            level_keys, own = distinct(contexts * vocabulary_size + level[:, -1])
            keys.append(level_keys)
            rows.append(own[: len(ngrams[depth])])
        return cls(tuple(keys)), rows

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {}
        for depth in range(self.order):
            fanout = np.bincount(self.contexts(depth), minlength=self.num_contexts(depth))
            arrays[f"fanout.{depth}"] = narrow(fanout)
            arrays[f"words.{depth}"] = narrow(self.words(depth))
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, size: int) -> "NgramIndex":
        """Read an index from a model file whose vocabulary has `size` words."""
        keys = [unpacked_keys(arrays, "fanout.0", "words.0", 1, size)]
        require(len(keys[0]) == size, f"it has {len(keys[0])} unigrams, but {size} words")
        for depth in range(1, depths(arrays, "fanout", "words")):
            names = f"fanout.{depth}", f"words.{depth}"
            keys.append(unpacked_keys(arrays, *names, len(keys[-1]), size))
        return cls(tuple(keys))


@dataclass(frozen=True, eq=False)
class NgramCounts:
    """How often each n-gram of a corpus ends at a predicted token."""

    index: NgramIndex
    counts: tuple[Int[np.ndarray, " ngrams"], ...]

    @cached_property
    def adjusted(self) -> tuple[Int[np.ndarray, " ngrams"], ...]:
        """Kneser-Ney's counts: the distinct words seen before an n-gram, if any can be."""
        lower = []
        for raw, suffixes in zip(self.counts, self.index.suffixes[1:], strict=False):
            predecessors = np.bincount(suffixes, minlength=len(raw))
            lower.append(np.where(predecessors > 0, predecessors, raw))
        return (*lower, self.counts[-1])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self.index.to_arrays() | named_by_depth("counts", tuple(map(narrow, self.counts)))

    @classmethod
    def from_arrays(cls, arrays: Arrays, vocabulary_size: int) -> "NgramCounts":
        index = NgramIndex.from_arrays(arrays, vocabulary_size)
        counts = tuple(  # Only a word of the vocabulary can be listed without being seen.
            ints(arrays, f"counts.{depth}", size, least=min(depth, 1), below=MOST_TOKENS)
            for depth, size in enumerate(index.sizes)
        )
        require(counts[0].any(), "no word has a count")
        return cls(index, counts)


def blocks(length: int) -> Iterator[slice]:
    """Cut a long job into pieces, so that its temporary arrays stay small."""
    return (slice(start, start + BLOCK) for start in range(0, length, BLOCK))


def search(table: Int[np.ndarray, " entries"], keys: Rows) -> Rows:
    """The position of each key in a sorted table, or -1."""
    if len(table) == 0:
        return np.full(len(keys), NOTHING, np.intp)
    ascending, order = _sorted(keys)  # Searches in ascending order stay in the cache.
    places = np.searchsorted(table, ascending)
    rows = np.empty(len(keys), np.intp)
    rows[order] = np.where(table.take(places, mode="clip") == ascending, places, NOTHING)
    return rows


def distinct(keys: Rows) -> tuple[Rows, Rows]:
    """`np.unique` with the inverse, but faster."""
    ascending, order = _sorted(keys)
    is_first = np.ones(len(keys), bool)
    is_first[1:] = ascending[1:] != ascending[:-1]
    inverse = np.empty(len(keys), np.intp)
    inverse[order] = np.cumsum(is_first) - 1
    return ascending[is_first], inverse


def _sorted(keys: Rows) -> tuple[Rows, Rows]:
    """The keys in ascending order, and where each came from."""
    bits = len(keys).bit_length()
    if max(int(keys.max(initial=0)), -int(keys.min(initial=0))) >> (62 - bits):
        order = np.argsort(keys)
        return keys[order], order
    # Sorting is several times faster than `argsort`, so carry each position in the low bits.
    packed = np.left_shift(keys, bits, dtype=np.int64)
    packed |= np.arange(len(keys))
    packed.sort()
    return packed >> bits, packed & ((1 << bits) - 1)


def expand(starts: Rows, stops: Rows) -> tuple[Rows, Rows]:
    """The members of many ranges, in turn: the range that each lies in, and its value.

    >>> expand(np.array([5, 9, 2]), np.array([7, 9, 3]))
    (array([0, 0, 2]), array([5, 6, 2]))
    """
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + np.repeat(stops - np.cumsum(lengths), lengths)


def positions(chosen: Rows, size: int) -> Rows:
    """Where each number below `size` stands in `chosen`, or -1."""
    places = np.full(size, NOTHING, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places


def occurrences(rows: Int[np.ndarray, "tokens slots"], size: int) -> Int[np.ndarray, " size"]:
    """How often each number below `size` occurs; -1 is skipped. No copy of `rows` is made."""
    counts = np.zeros(size + 1, np.int64)
    for slot in rows.T:
        counts += np.bincount(slot + 1, minlength=size + 1)
    return counts[1:]


def narrow(values: Int[np.ndarray, " values"]) -> Int[np.ndarray, " values"]:
    """Non-negative integers in the smallest type that holds them."""
    return values.astype(np.min_scalar_type(values.max(initial=0)))


def steps(keys: Rows) -> Rows:
    """Ascending keys as the steps between them, which fit a smaller type."""
    return narrow(np.diff(keys, prepend=0))


def named_by_depth(name: str, levels: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
    return {f"{name}.{depth}": level for depth, level in enumerate(levels)}


def depths(arrays: Arrays, *names: str) -> int:
    """The most levels that `named_by_depth` saved under one of these names."""
    return max(sum(key.rpartition(".")[0] == name for key in arrays) for name in names)


def unpacked_keys(arrays: Arrays, fanout: str, words: str, contexts: int | None, size: int) -> Rows:
    """Sorted keys, from the arrays that say how many words follow each context, and which."""
    lengths = ints(arrays, fanout, contexts, below=size + 1)
    last = ints(arrays, words, int(lengths.sum()), below=size)
    return checks.keys({words: np.repeat(np.arange(len(lengths)) * size, lengths) + last}, words)
