"""What the search asks of a model that scores its prefixes, and helpers for such models."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped

from jlrlm.core.ngrams import Rows
from jlrlm.decoding.ctc.frames import LEAST_LOG_PROB
from jlrlm.text.vocabulary import NOTHING, UNK, Vocabulary

State = TypeVar("State")
Table = TypeVar("Table")
Strings = Shaped[np.ndarray, " batch"]  # Of Python strings.
Labels = Int[np.ndarray, " batch"]
Gains = Float[np.ndarray, " batch"]
Keys = Int[np.ndarray, " batch"]

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Fusion(Protocol[State]):
    """One term of a hypothesis's score. A state is an array, or a tuple of them, by hypothesis.

    Each step returns what it adds to the term. While a word is unfinished that may be a guess,
    the look-ahead, which the word's end corrects.
    """

    def start(self, count: int) -> State: ...

    def add_label(self, state: State, labels: Labels, partials: Strings) -> tuple[State, Gains]:
        """Write each label's letters, if it has any. `partials` are the words so far, with them."""

    def end_word(self, state: State, words: Strings) -> tuple[State, Gains]: ...

    def end_sentence(self, state: State) -> Gains:
        """Called only after a word's end, or before any word."""

    def key(self, state: State) -> Keys | int:
        """Equal for hypotheses that would gain alike from here on, given equal partial words."""


@dataclass(frozen=True, eq=False)
class Count:
    """The sum of the labels' `amounts` or, without them, the number of words.

    A word counts from its first letter, and the state says whether one has begun.
    """

    amounts: Float[np.ndarray, " labels"] | None = None

    def start(self, count: int) -> Gains:
        return np.zeros(count)

    def add_label(self, state: Gains, labels: Labels, partials: Strings) -> tuple[Gains, Gains]:
        if self.amounts is not None:
            return state, self.amounts[labels]
        has_begun = partials.astype(bool).astype(float)
        return has_begun, has_begun - state

    def end_word(self, state: Gains, words: Strings) -> tuple[Gains, Gains]:
        return 0 * state, 0 * state

    def end_sentence(self, state: Gains) -> Gains:
        return 0 * state

    def key(self, state: Gains) -> int:
        return 0


def hashed(first: Keys, *others: Keys | int) -> Keys:
    """One 64-bit hash of several columns of integers."""
    key = first.astype(np.int64)
    for other in others:
        bits = (key.view(np.uint64) + 1) * _MIXER
        key = ((bits ^ bits >> 29) * _MIXER).view(np.int64) + other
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


def _map(function: Callable[..., np.ndarray], *tables: Any) -> Any:
    """Apply a function to each column of tables, which are nested tuples of arrays."""
    if not isinstance(tables[0], tuple):
        return function(*tables)
    columns = [_map(function, *own) for own in zip(*tables, strict=True)]
    return tuple.__new__(type(tables[0]), columns)


def take(table: Table, rows: Rows) -> Table:
    return _map(lambda column: column.take(rows, axis=0), table)


def concatenate(tables: Sequence[Table]) -> Table:
    return _map(lambda *columns: np.concatenate(columns), *tables)
