"""What decoding gives back."""

from dataclasses import dataclass
from typing import NamedTuple

from jlrlm.decoding.ctc.lattice import Lattice, Word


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

    @classmethod
    def of(
        cls, lattice: Lattice, weights: list[float], greedy: list[str], joiner: str, nbest: int
    ) -> "Transcript":
        listed = tuple(
            Hypothesis(joiner.join(words), float(scores[0]), float(scores @ [1, *weights]))
            for words, scores in lattice.paths(nbest)
        )
        return cls(listed[0].text, tuple(lattice.words()), listed, joiner.join(greedy))
