"""Telling the user when a model knows few words of a text, and why if the cause is plain."""

from dataclasses import dataclass

import numpy as np

from jlrlm.errors import notice
from jlrlm.text.corpus import Corpus
from jlrlm.text.letter_case import advice_on_case, case_that_matches
from jlrlm.text.vocabulary import EOS, UNK, Vocabulary

HIGH_UNKNOWN_RATE = 0.3
FEWEST_TO_JUDGE = 20


@dataclass
class UnknownWords:
    """A tally over the pieces of a text. Its first piece with any words tells the letter case."""

    vocabulary: Vocabulary
    words: int = 0
    unknown: int = 0
    case: str | None = None

    def add(self, corpus: Corpus) -> None:
        words, unknown = len(corpus) - corpus.num_sentences, int((corpus.targets == UNK).sum())
        if not self.words and unknown > HIGH_UNKNOWN_RATE * words:
            ids, counts = np.unique(corpus.ids[corpus.ids != EOS], return_counts=True)
            spellings = (*self.vocabulary, *corpus.novel)
            counted = {spellings[n]: int(count) for n, count in zip(ids, counts, strict=True)}
            self.case = case_that_matches(counted, self.vocabulary)
        self.words, self.unknown = self.words + words, self.unknown + unknown

    def give_notice(self, advice: str | None) -> None:
        """Without `advice`, unknown words have a fair price, and only their case is noted."""
        if self.unknown <= HIGH_UNKNOWN_RATE * self.words:
            return
        rate = f"{self.unknown / self.words:.0%} of the words are unknown to the model."
        if self.case:
            notice(f"{rate} {advice_on_case(self.case, 'the model', 'the text')}")
        elif advice and self.words >= FEWEST_TO_JUDGE:
            notice(
                f"{rate} Each is scored as <unk>, which can make foreign text look fluent. {advice}"
            )
