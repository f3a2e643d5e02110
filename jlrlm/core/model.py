"""The protocol that every language model meets, and against which every use is written."""

from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

from jlrlm.formats.model_file import State
from jlrlm.text.corpus import Histories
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

    def describe(self) -> dict[str, int | list[int]]:
        """Its sizes, by name."""

    def to_state(self) -> State:
        """Settings and arrays, without the vocabulary. The family's `from_state` undoes it."""
