"""What the models that learn from n-gram counts alone have in common. NumPy only.

That is a base class, their n-grams padded to one length, and the held-out tokens that guide a fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core.checks import number
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.core.ngrams import NgramCounts, NgramIndex, Rows
from jlrlm.models.task import Task
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, NOTHING, Vocabulary

Words = Int[np.ndarray, " batch"]
Windows = Int[np.ndarray, "batch window"]  # As `Histories.last` gives them.
FEWEST_TOKENS = 50


@dataclass(frozen=True, eq=False)
class CountedModel(ABC):
    """Meets the model protocol, given a distribution over the words that training saw.

    Attributes:
        unseen: The probability, after any history, of each word that training never saw, such as
            `<unk>`. It is Kneser-Ney's for the unigram, and the seen words share what is left.
    """

    vocabulary: Vocabulary
    counts: NgramCounts
    unseen: float

    @abstractmethod
    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        """As `log_probs`, with minus infinity for the unseen words."""

    @abstractmethod
    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        """As `next_log_probs`, with minus infinity for the unseen words."""

    @abstractmethod
    def _pack(self) -> State:
        """The fields that a subclass adds."""

    @abstractmethod
    def describe(self) -> Mapping[str, object]:
        """The model's sizes and other facts, as JSON values."""

    @staticmethod
    @abstractmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        """Undo `_pack`, checking that the arrays fit these n-grams."""

    @classmethod
    def of(cls, task: Task, *fields: Any) -> Self:
        vocabulary = task.corpus.vocabulary
        unseen = float(task.kneser_ney.levels[0].gamma[0]) / (len(vocabulary) - 1)
        return cls(vocabulary, task.counts, unseen, *fields)

    reads_spellings = False

    @property
    def order(self) -> int:
        return self.counts.index.order

    @property
    def window(self) -> int:
        return self.order - 1

    @cached_property
    def is_unseen(self) -> Bool[np.ndarray, " vocabulary"]:
        return (self.counts.counts[0] == 0) & (np.arange(len(self.vocabulary)) != BOS)

    @cached_property
    def _log_seen_share(self) -> float:
        return float(np.log1p(-self.unseen * self.is_unseen.sum()))

    def log_probs(self, histories: Histories, words: Words) -> Float[np.ndarray, " batch"]:
        with np.errstate(divide="ignore"):
            seen = self.seen_log_probs(histories.last(self.window, len(self.vocabulary)), words)
        seen = np.minimum(seen + self._log_seen_share, 0, dtype=np.float64)
        return np.where(self.is_unseen[words], np.log(self.unseen), seen)

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        with np.errstate(divide="ignore"):
            log_probs = self.seen_next_log_probs(histories.last(self.window, len(self.vocabulary)))
        log_probs += self._log_seen_share
        log_probs[:, self.is_unseen] = np.log(self.unseen)
        return log_probs.astype(np.float32, copy=False)

    def to_state(self) -> State:
        header, arrays = self._pack()
        counts = nest("counts", self.counts.to_arrays())
        return State({"unseen": self.unseen, **header}, {**counts, **arrays})

    @classmethod
    def from_state(cls, state: State, vocabulary: Vocabulary) -> Self:
        counts = NgramCounts.from_arrays(unnest("counts", state.arrays), len(vocabulary))
        unseen = number(state.header, "unseen", most=1 / np.count_nonzero(counts.counts[0] == 0))
        return cls(vocabulary, counts, unseen, *cls._unpack(state, counts.index))


class Padded(NamedTuple):
    """The distinct n-grams of a text whose sentences each start with `order - 1` marks."""

    ngrams: Int[np.ndarray, "ngrams order"]
    counts: Int[np.ndarray, " ngrams"]

    @classmethod
    def of(cls, counts: NgramCounts) -> "Padded":
        """Pad a text's n-grams. Those that share a history stand side by side."""
        index = counts.index
        ngrams = []
        repeats = []
        for depth, rows in enumerate(longest_rows(counts)):
            padding = [(0, 0), (index.order - 1 - depth, 0)]
            ngrams.append(np.pad(index.spell(depth, rows), padding, constant_values=BOS))
            repeats.append(counts.counts[depth][rows])
        return cls(np.concatenate(ngrams), np.concatenate(repeats))


def longest_rows(counts: NgramCounts) -> list[Rows]:
    """By depth, the n-grams that no word comes before: the top order's, and sentence starts."""
    index = counts.index
    rows = []
    is_start = np.arange(index.vocabulary_size) == BOS
    for depth, level in enumerate(counts.counts):
        is_start = is_start[index.contexts(depth)] if depth else is_start
        rows.append(np.flatnonzero((level > 0) & (is_start | (depth == index.order - 1))))
    return rows


def pad_starts(windows: Windows) -> Windows:
    """Repeat `<s>` to the left. A history that is only cut short keeps its -1s.

    >>> pad_starts(np.array([[-1, 1, 7], [-1, 5, 7]])).tolist()
    [[1, 1, 7], [-1, 5, 7]]
    """
    is_start = (windows == BOS).any(axis=1, keepdims=True)
    return np.where(is_start & (windows == NOTHING), BOS, windows)


class DevSet(NamedTuple):
    """Held-out words, all of which training saw, after their histories. The order is random."""

    windows: Windows
    words: Words

    @classmethod
    def of(cls, task: Task, most: int) -> "DevSet | None":
        """At most `most` tokens of the task's dev text; None if it has too few."""
        if (dev := task.dev) is None:
            return None
        rng = np.random.default_rng(task.seed)
        window = task.order - 1
        new = rng.permutation(np.flatnonzero(task.counts.counts[0][dev.targets] > 0))
        if len(new) < FEWEST_TOKENS:
            return None
        weight = task.training_token_weight
        new = new[: round(most * (1 - weight))]
        old = task.recurring(round(len(new) * weight / (1 - weight)), rng)
        parts = (dev, new), (task.corpus, old)
        windows = [
            text.histories(window, at).last(window, len(dev.vocabulary)) for text, at in parts
        ]
        words = np.concatenate([text.targets[at] for text, at in parts])
        order = rng.permutation(len(words)) if weight else slice(None)
        return cls(np.concatenate(windows)[order], words[order])

    def loss(self, model: CountedModel) -> float:
        """The model's loss on these tokens, in nats for each."""
        return -float(model.seen_log_probs(self.windows, self.words).mean(dtype=np.float64))
