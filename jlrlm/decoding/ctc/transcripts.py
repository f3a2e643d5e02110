"""What decoding gives back."""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from jlrlm.errors import check_whole

LONGEST_LIST = 10_000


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
