"""The best path through a lattice, expanded as far as a language model reads."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from jlrlm.decoding.hypotheses.lattice import Lattice
from jlrlm.decoding.text_scorer import LOG_ZERO, History, Step, TextScorer

MOST_HISTORIES = 200  # At one node, whatever the beam.
Steps = dict[Step, tuple[History, float]]  # Where each leads, and its log probability.


class Weights(NamedTuple):
    """A hypothesis scores `score + weight * ln p(text) + word_penalty * words`."""

    weight: float
    word_penalty: float


class Candidate(NamedTuple):
    text: str
    score: float
    log_prob: float
    fillers: int = 0  # Labels in the text, such as [noise], that the word penalty does not count.

    @property
    def terms(self) -> tuple[float, float, int]:
        return self.score, max(self.log_prob, LOG_ZERO), len(self.text.split()) - self.fillers

    def total(self, weights: Weights) -> float:
        score, log_prob, words = self.terms
        return score + weights.weight * log_prob + weights.word_penalty * words


class _Path(NamedTuple):
    total: float
    score: float  # The recogniser's.
    log_prob: float
    words: tuple[str, ...]


class LatticeSearch:
    """Viterbi over (node, history). The model's scores are kept for later searches.

    Args:
        beam: At each node, histories this many nats of the model behind the best are dropped.
        keep_lm: Add the model to the recogniser's whole score, and not to its acoustic part alone.
    """

    def __init__(self, lattice: Lattice, scorer: TextScorer, beam: float, *, keep_lm: bool) -> None:
        self.lattice, self.scorer, self.beam, self.keep_lm = lattice, scorer, beam, keep_lm
        self.steps: Steps = {}

    def best(self, weights: Weights) -> Candidate:
        paths: dict[int, dict[History, _Path]] = defaultdict(dict, {0: {(): _Path(0, 0, 0, ())}})
        width = self.beam * abs(weights.weight) if weights.weight else 0
        for node, group in groupby(self.lattice.links, lambda link: link.source):
            links = list(group)
            ranked = sorted(paths.pop(node).items(), key=lambda item: -item[1].total)
            least = ranked[0][1].total - width
            alive = [item for item in ranked[:MOST_HISTORIES] if item[1].total >= least]
            self._score((history, link.word) for history, _ in alive for link in links if link.word)
            for link in links:
                arrivals = paths[link.target]
                gain = link.acoustic + link.language * self.keep_lm
                own_words = link.word.split() if link.word else []
                for history, (total, score, log_prob, words) in alive:
                    if link.word:
                        history, own = self.steps[history, link.word]
                        total += weights.weight * own + weights.word_penalty * len(own_words)
                        log_prob, words = log_prob + own, (*words, *own_words)
                    total += gain
                    if history not in arrivals or total > arrivals[history].total:
                        arrivals[history] = _Path(total, score + gain, log_prob, words)
        ends = paths[self.lattice.end]
        self._score((history, None) for history in ends)
        candidates = (
            Candidate(" ".join(p.words), p.score, p.log_prob + self.steps[history, None][1])
            for history, p in ends.items()
        )
        return max(candidates, key=lambda candidate: candidate.total(weights))

    def _score(self, wanted: Iterable[Step]) -> None:
        """Ask the model, in one batch, for the steps that are new."""
        if steps := [step for step in dict.fromkeys(wanted) if step not in self.steps]:
            self.steps.update(zip(steps, self.scorer.steps(steps), strict=True))


def first_pass(lattice: Lattice) -> str:
    """The best path by the recogniser's own scores."""
    best: dict[int, tuple[float, tuple[str, ...]]] = {0: (0.0, ())}
    for link in lattice.links:
        score, words = best[link.source]
        if link.target not in best or score + link.first_pass > best[link.target][0]:
            best[link.target] = score + link.first_pass, (*words, link.word) if link.word else words
    return " ".join(best[lattice.end][1])
