"""What decoding gives back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.core.model import Contextual
from jlrlm.decoding.text_scorer import TextScorer
from jlrlm.errors import check_whole

HYPOTHESES = 20  # That a cache reorders.
LONGEST_LIST = 10_000


@dataclass(frozen=True, eq=False)
class SecondPass:
    """A cache as a second pass over a search's best few hypotheses.

    The search itself uses the base model. Its hypotheses can then merge, and the utterances of a
    recording can share a batch although each depends on the transcripts of the earlier ones.
    """

    base: TextScorer
    cached: Contextual

    def gains(self, texts: Sequence[str]) -> Float[np.ndarray, " texts"]:
        """What the cache adds to the log probability of each text. None of them sees another."""
        return replace(self.base, model=self.cached).sentences(texts) - self.base.sentences(texts)

    def after(self, text: str) -> "SecondPass":
        return replace(self, cached=self.cached.after([self.base.tokenizer.split(text)]))


def check_list_length(nbest: int) -> None:
    check_whole("The length of the n-best list", nbest, 1, LONGEST_LIST)


class Word(NamedTuple):
    """A word of a transcript.

    Attributes:
        start: Its first frame.
        end: The frame after its last.
        confidence: The probability that it is right, if the decoder was tuned with references.
            Otherwise it only ranks words.
    """

    text: str
    start: int
    end: int
    confidence: float


class Hypothesis(NamedTuple):
    """An entry of an n-best list.

    Attributes:
        score: ln p_ctc, over the alignments that stayed in the beam. `rescore` adds a model to it.
        total: The score that the search ranked it by.
    """

    text: str
    score: float
    total: float


@dataclass(frozen=True)
class Transcript:
    """The best text for an utterance.

    Attributes:
        words: Each with its frames and its confidence.
        nbest: The best few distinct texts, starting with `text`.
        greedy: What the recogniser's likeliest labels spell, with no search and no model.
    """

    text: str
    words: tuple[Word, ...]
    nbest: tuple[Hypothesis, ...]
    greedy: str

    @property
    def confidence(self) -> float:
        """The mean of its words' confidences, which is the share of them expected to be right.

        An empty transcript has the recogniser's probability that there is nothing to write.
        """
        if not self.words:
            return min(math.exp(self.nbest[0].score), 1.0)
        return fmean(word.confidence for word in self.words)
