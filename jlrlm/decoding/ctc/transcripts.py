"""What decoding gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jlrlm.decoding.ctc.lattice import Lattice, Word
from jlrlm.decoding.ctc.second_pass import HYPOTHESES, SecondPass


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
        cls,
        lattice: Lattice,
        weights: list[float],
        greedy: list[str],
        joiner: str,
        nbest: int,
        cache: SecondPass | None = None,
    ) -> "Transcript":
        paths, scores = zip(*lattice.arcs(max(nbest, HYPOTHESES) if cache else nbest), strict=True)
        texts = [joiner.join(arc.word for arc in path) for path in paths]
        totals, order = np.stack(scores) @ [1, *weights], np.arange(len(texts))
        if cache:
            totals += weights[0] * cache.gains(texts)
            order = np.argsort(-totals, kind="stable")[:nbest]
        listed = tuple(Hypothesis(texts[n], float(scores[n][0]), float(totals[n])) for n in order)
        words = tuple(lattice.words(paths[order[0]]))
        return cls(listed[0].text, words, listed, joiner.join(greedy))
