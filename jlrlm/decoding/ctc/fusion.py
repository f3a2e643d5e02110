"""What the search asks of a model that scores its prefixes, and helpers for such models."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped

from jlrlm.core.ngrams import Rows
from jlrlm.decoding.ctc.frames import LEAST_LOG_PROB
from jlrlm.text.vocabulary import NOTHING, UNK, Vocabulary

State = TypeVar("State")
Table = TypeVar("Table", bound=tuple[Any, ...])
Strings = Shaped[np.ndarray, " batch"]  # Of Python strings.
Labels = Int[np.ndarray, " batch"]
Gains = Float[np.ndarray, " batch"]
Keys = Int[np.ndarray, " batch"]

MIXER = np.uint64(0x9E3779B97F4A7C15).view(np.int64)


class Partials(NamedTuple):
    """The partial words of a batch. Strings are slow to work on, and many hypotheses share one.

    Attributes:
        which: The row of `distinct` that each hypothesis has.
    """

    distinct: Strings
    which: Rows | slice

    @property
    def each(self) -> Strings:
        return self.distinct[self.which]


class Fusion(Protocol[State]):
    """One term of a hypothesis's score. A state is an array, or a tuple of them, by hypothesis.

    Each step returns what it adds to the term. While a word is unfinished that may be a guess,
    the look-ahead, which the word's end corrects.
    """

    def start(self, count: int) -> State: ...

    def add_label(self, state: State, labels: Labels, partials: Partials) -> tuple[State, Gains]:
        """Write each label's letters, if it has any. `partials` are the words so far, with them."""

    def end_word(self, state: State, words: Strings) -> tuple[State, Gains]: ...

    def end_sentence(self, state: State) -> Gains:
        """Called only after a word's end, or before any word."""

    def key(self, state: State) -> Keys:
        """Equal for hypotheses that would gain alike from here on, given equal partial words."""


def hashed(first: Keys, *others: Keys) -> Keys:
    """One 64-bit hash of several columns of integers. The products overflow on purpose."""
    key = first.astype(np.int64, copy=False)
    for other in others:
        key = key * MIXER
        key ^= key >> 29
        key += other
        key += MIXER
    return key


def hashes(strings: Strings) -> Keys:
    return np.fromiter(map(hash, strings), np.int64, len(strings))


def finite(log_probs: Gains) -> Gains:
    """A weight of zero would turn minus infinity into NaN."""
    return np.maximum(log_probs, LEAST_LOG_PROB)


def token_rows(
    sequences: Sequence[Iterable[Any]], vocabulary: Vocabulary
) -> Int[np.ndarray, "sequences longest"]:
    """The ids of each sequence's tokens, padded with -1."""
    ids = [[vocabulary.ids.get(token, UNK) for token in own] for own in sequences]
    longest = max(map(len, ids), default=0)
    rows = [own + [NOTHING] * (longest - len(own)) for own in ids]
    return np.array(rows, np.intp).reshape(len(ids), longest)


def take(table: Table, rows: Rows) -> Table:
    """Some rows of a table, which is a nested tuple of arrays."""
    columns: Any = table
    taken = [take(c, rows) if isinstance(c, tuple) else c.take(rows, 0) for c in columns]
    return tuple.__new__(type(columns), taken)


def concatenate(tables: Sequence[Table]) -> Table:
    parts: Any = zip(*tables, strict=True)
    joined = [concatenate(p) if isinstance(p[0], tuple) else np.concatenate(p) for p in parts]
    return tuple.__new__(type(tables[0]), joined)
