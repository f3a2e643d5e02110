"""A distribution over all spellings: a Kneser-Ney model of the letters of a vocabulary."""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jlrlm.core import kneser_ney
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.counting import count_ngrams
from jlrlm.core.perplexity import token_log_probs
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import MARKS, UNK

ORDER = 6


@dataclass(frozen=True, eq=False)
class Speller:
    """Gives every word of one letter or more a probability, and these sum to one.

    Attributes:
        table: A model of letters whose sentences are words, so `</s>` ends a word. The letters
            that it has never seen share its `<unk>` evenly.
    """

    table: BackoffModel

    @classmethod
    def of(cls, words: Iterable[str]) -> "Speller":
        """Each word counts once, since a new word resembles the rare ones more than the common."""
        distinct = [word for word in dict.fromkeys(words) if word not in MARKS]
        corpus = Corpus.collect([distinct or MARKS])
        return cls(kneser_ney.estimate(count_ngrams(corpus, ORDER)).to_backoff(corpus.vocabulary))

    def log_probs(self, words: Sequence[str]) -> Float[np.ndarray, " words"]:
        return self._of_table(words) - self.log_not_empty

    @cached_property
    def log_not_empty(self) -> float:
        return math.log1p(-math.exp(self._of_table([""])[0]))

    def _of_table(self, words: Sequence[str]) -> Float[np.ndarray, " words"]:
        corpus = Corpus.encode(words, self.table.vocabulary)
        unseen_letters = sys.maxunicode + 1 - (len(self.table.vocabulary) - len(MARKS))
        log_probs = token_log_probs(self.table, corpus)
        log_probs[corpus.targets == UNK] -= math.log(unseen_letters)
        return np.add.reduceat(log_probs, corpus.bounds[:-1])
