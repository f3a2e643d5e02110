"""The protocol that every language model meets, and against which every use is written."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model_file import State
from jlrlm.core.ngrams import NgramCounts
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import Vocabulary


class Model(Protocol):
    """An immutable distribution over the next word. Logarithms are natural."""

    @property
    def vocabulary(self) -> Vocabulary: ...

    @property
    def order(self) -> int:
        """The length of its longest n-grams."""

    @property
    def window(self) -> int:
        """Words of history that it reads; a long bag makes this exceed `order - 1`."""

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        """The log probability of each word, an id within the vocabulary, after its history."""

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        """The whole distribution after each history; `<s>` has minus infinity."""

    def describe(self) -> Mapping[str, object]:
        """Its sizes and other facts, as JSON values."""

    def to_state(self) -> State:
        """Settings and arrays, without the vocabulary. The family's `from_state` undoes it."""


@runtime_checkable
class Counted(Model, Protocol):
    """A model that keeps the counts of its training text, which conversion to a table needs."""

    @property
    def counts(self) -> NgramCounts: ...


@runtime_checkable
class Shortlisting(Protocol):
    """A model that can score a few words for less than the cost of all."""

    def shortlist_scores(
        self, histories: Histories, words: Int[np.ndarray, " shortlist"]
    ) -> Float[np.ndarray, "batch shortlist"]:
        """Log probabilities of distinct words, up to a constant for each history."""


@runtime_checkable
class Shortening(Protocol):
    """A model that can forget its long contexts."""

    def shortened(self, length: int) -> Model:
        """The model as if training had seen no context of more than `length` words."""


@runtime_checkable
class Spelling(Protocol):
    """A model with an open vocabulary.

    Its `log_probs` also takes ids past the vocabulary, which index `Histories.novel`.
    """

    def spelling_log_probs(self, words: Sequence[str]) -> Float[np.ndarray, " words"]:
        """The log probability of each spelling, given that a word is spelled out."""


@runtime_checkable
class Contextual(Model, Protocol):
    """A model that reads beyond the start of a sentence.

    Its state, the document so far, is fixed: `log_probs` takes every history to follow it, so
    rival hypotheses never see each other. Only the methods here move the document on.
    """

    def after(self, sentences: Sequence[Sequence[str]]) -> "Contextual":
        """The same model, with these sentences added to its document."""

    def text_log_probs(
        self, corpus: Corpus, at: Int[np.ndarray, " tokens"], *, bos: bool
    ) -> Float[np.ndarray, " tokens"]:
        """The log probability of the tokens numbered `at`, each after all of its own document."""


def scopes_of(model: Model) -> Scopes:
    """The factor values that a model knows. One that takes any has them as `scopes`."""
    return getattr(model, "scopes", Scopes())


def reads_spellings(model: Model) -> bool:
    """Whether the model may tell unknown words apart. A search is faster if it never does."""
    return getattr(model, "reads_spellings", True)
