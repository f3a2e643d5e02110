"""An open vocabulary for any model: a word is either predicted by the model, or spelled out.

    p(word | h) = (1 - v(h)) * p_model(word | h) + u(h) * spell(word)

v(h) is the probability of a new word, and u(h) adds to it what the model gives its own `<unk>`. A
known word gets both terms, and `</s>` only the first. Nothing is trained or saved for this, so it
works on every model file and ARPA file.

If the text has capitals or punctuation, p_model is shared among a word's forms: see `word_forms`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import row_blocks
from jlrlm.core.model import Model, scopes_of
from jlrlm.core.model_file import State
from jlrlm.models.novelty import Novelty, novelty_of
from jlrlm.models.speller import Speller
from jlrlm.models.word_forms import Relatives, WordForms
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
    forms: WordForms | None

    @classmethod
    def of(cls, model: Model) -> "OpenVocabulary":
        novelty = novelty_of(model)
        forms = WordForms.of(model.vocabulary, novelty.unigram, novelty.rate)
        return cls(model, novelty, Speller.of(model.vocabulary), forms)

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

    def terms(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, " batch"]]:
        """The log of the model's term for each word, and ln u(h). `<unk>` has no such term."""
        histories, count = self._with_stand_ins(histories), len(words)
        owners, relatives, weights = self._relatives(words, histories.novel)
        # One call, so that each history's normaliser is shared.
        rows = np.concatenate([np.arange(count), owners])
        asked = np.concatenate([np.full(count, UNK), relatives])
        log_probs = self.model.log_probs(histories.take(rows), asked)
        log_known, log_spelled = self._shares(histories, log_probs[:count])
        probs = np.bincount(owners, weights * np.exp(log_probs[count:], dtype=float), count)
        with np.errstate(divide="ignore"):
            return log_known + np.log(probs), log_spelled

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        known, log_spelled = self.terms(histories, words)
        spellings = np.append(self._spellings, self.spelling_log_probs(histories.novel))
        log_probs = np.logaddexp(known, log_spelled + spellings[words])
        if self.forms:  # `<unk>` has the unseen forms of every family too.
            unknown = np.flatnonzero(words == UNK)
            for rows in row_blocks(len(unknown), len(self.vocabulary)):
                whole = self.next_log_probs(histories.take(unknown[rows]))
                log_probs[unknown[rows]] = whole[:, UNK]
        return log_probs

    def next_log_probs(
        self, histories: Histories, novel: Sequence[str] = ()
    ) -> Float[np.ndarray, "batch _words"]:
        """The vocabulary's columns are followed by one for each `novel` word, part of `<unk>`'s."""
        histories = self._with_stand_ins(histories)
        own = self.model.next_log_probs(histories)
        log_known, log_spelled = self._shares(histories, own[:, UNK])
        known = np.exp(own + log_known[:, None], dtype=float)  # Far faster than `logaddexp`.
        known[:, UNK] = 0
        spellings = np.append(self._spellings, self.spelling_log_probs(novel))
        probs = np.outer(np.exp(log_spelled), np.exp(spellings))
        if self.forms:
            probs += self.forms.shared(known, novel)
        else:
            probs[:, : len(self.vocabulary)] += known
        with np.errstate(divide="ignore"):
            return np.log(probs, out=probs)

    def _relatives(self, words: Int[np.ndarray, " batch"], novel: Sequence[str]) -> Relatives:
        if self.forms:
            return self.forms.relatives(words, novel)
        known = np.flatnonzero((words != UNK) & (words < len(self.vocabulary)))
        return Relatives(known, words[known], np.ones(len(known)))

    def _with_stand_ins(self, histories: Histories) -> Histories:
        if not (self.forms and histories.novel):
            return histories
        size, words = len(self.vocabulary), histories.words.copy()
        distinct, which = np.unique(words[words >= size], return_inverse=True)
        stand_ins = [self.forms.stand_in(histories.novel[n - size]) or n for n in distinct.tolist()]
        words[words >= size] = np.array(stand_ins, int)[which]
        return histories._replace(words=words)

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
