"""An open vocabulary for any model: a word is either predicted by the model, or spelled out.

    p(word | h) = (1 - v(h)) * p_model(word | h) + u(h) * spell(word)

v(h) is the probability of a new word, and u(h) adds to it what the model gives its own `<unk>`. A
known word gets both terms, and `</s>` only the first. Nothing is trained or saved for this, so it
works on every model file and ARPA file.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model, scopes_of
from jlrlm.formats.model_file import State
from jlrlm.models.novelty import Novelty, novelty_of
from jlrlm.models.speller import Speller
from jlrlm.text.corpus import Histories
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import MARKS, UNK, Vocabulary

LEAST_ODDS = 1e-4  # Of a new word, even where a model has neither rare words nor `<unk>`.


@dataclass(frozen=True, eq=False)
class OpenVocabulary:
    """A `Spelling` model. Its `<unk>` stands for all words outside the vocabulary together."""

    model: Model
    novelty: Novelty
    speller: Speller

    @classmethod
    def of(cls, model: Model) -> "OpenVocabulary":
        return cls(model, novelty_of(model), Speller.of(model.vocabulary))

    @property
    def vocabulary(self) -> Vocabulary:
        return self.model.vocabulary

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def window(self) -> int:
        return self.model.window

    @property
    def scopes(self) -> Scopes:
        return scopes_of(self.model)

    def spelling_log_probs(self, words: Sequence[str]) -> Float[np.ndarray, " words"]:
        return self.speller.log_probs(words)

    def log_shares(self, words: Sequence[str]) -> Float[np.ndarray, " words"]:
        """The log of each unknown word's share of `<unk>`, which is the same after any history."""
        return self.spelling_log_probs(words) - self._spellings[UNK]

    def terms(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, " batch"]]:
        """The log of the model's term for each word, and ln u(h). An unknown word is `<unk>`."""
        twice = histories.take(np.tile(np.arange(len(words)), 2))  # They share their normalisers.
        both = self.model.log_probs(twice, np.append(words, np.full(len(words), UNK)))
        log_known, log_spelled = self._shares(histories, both[len(words) :])
        return np.where(words == UNK, -np.inf, log_known + both[: len(words)]), log_spelled

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        known, log_spelled = self.terms(
            histories, np.where(words < len(self.vocabulary), words, UNK)
        )
        spellings = np.append(self._spellings, self.spelling_log_probs(histories.novel))
        return np.logaddexp(known, log_spelled + spellings[words])

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        own = self.model.next_log_probs(histories)
        log_known, log_spelled = self._shares(histories, own[:, UNK])
        probs = np.exp(own + log_known[:, None], dtype=float)  # Far faster than `logaddexp`.
        probs[:, UNK] = 0
        probs += np.outer(np.exp(log_spelled), np.exp(self._spellings))
        with np.errstate(divide="ignore"):
            return np.log(probs, out=probs)

    def _shares(
        self, histories: Histories, log_unknown: Float[np.ndarray, " batch"]
    ) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, " batch"]]:
        """ln(1 - v(h)) and ln u(h), given the model's own log probability of `<unk>`."""
        odds = self.novelty.odds(histories) + LEAST_ODDS
        log_known = -np.log1p(odds)
        return log_known, log_known + np.logaddexp(np.log(odds), log_unknown)

    @cached_property
    def _spellings(self) -> Float[np.ndarray, " vocabulary"]:
        """ln spell(word). `<unk>` has what the vocabulary leaves, and `</s>` nothing."""
        own = self.spelling_log_probs(self.vocabulary.words[len(MARKS) :])
        return np.concatenate([[np.log1p(-np.exp(own).sum()), -np.inf, -np.inf], own])

    def describe(self) -> dict[str, Any]:
        return dict(self.model.describe())

    def to_state(self) -> State:
        return self.model.to_state()
