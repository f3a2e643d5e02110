"""The best path through a lattice, expanded as far as a language model reads."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jlrlm.core.model import Model
from jlrlm.core.perplexity import token_log_probs
from jlrlm.decoding.weights import LOG_ZERO, Candidate, Weights
from jlrlm.formats.lattice import Lattice
from jlrlm.text.corpus import Corpus
from jlrlm.text.tokenizer import SPACE, Tokenizer

MOST_HISTORIES = 200  # At one node, whatever the beam.

History = tuple[str, ...]
Step = tuple[History, str | None]  # A word after a history; None ends the sentence.


class _Path(NamedTuple):
    total: float
    acoustic: float
    log_prob: float
    words: tuple[str, ...]


class Search:
    """Viterbi over (node, history). The model's scores are kept for later searches."""

    def __init__(
        self, lattice: Lattice, model: Model, tokenizer: Tokenizer, values: np.ndarray
    ) -> None:
        self.lattice, self.model, self.tokenizer = lattice, model, tokenizer
        self.values = values  # The factor values of every utterance, as one row.
        self._steps: dict[Step, tuple[History, float]] = {}

    def best(self, weights: Weights, beam: float) -> Candidate:
        """At each node, drop the histories that are `beam` nats of the model behind the best."""
        paths: dict[int, dict[History, _Path]] = defaultdict(dict, {0: {(): _Path(0, 0, 0, ())}})
        width = beam * abs(weights.weight)
        for node, group in groupby(self.lattice.links, lambda link: link.source):
            links = list(group)
            ranked = sorted(paths.pop(node).items(), key=lambda item: -item[1].total)
            alive = [
                item
                for item in ranked[:MOST_HISTORIES]
                if item[1].total >= ranked[0][1].total - width
            ]
            self._score((history, link.word) for history, _ in alive for link in links if link.word)
            for link in links:
                arrivals = paths[link.target]
                for history, (total, acoustic, log_prob, words) in alive:
                    if link.word:
                        history, own = self._steps[history, link.word]
                        total += weights.weight * own + weights.word_penalty
                        log_prob, words = log_prob + own, (*words, link.word)
                    total += link.acoustic
                    if history not in arrivals or total > arrivals[history].total:
                        arrivals[history] = _Path(total, acoustic + link.acoustic, log_prob, words)
        ends = paths[self.lattice.end]
        self._score((history, None) for history in ends)
        candidates = (
            Candidate(
                " ".join(path.words), path.acoustic, path.log_prob + self._steps[history, None][1]
            )
            for history, path in ends.items()
        )
        return max(candidates, key=lambda candidate: candidate.total(weights))

    def _score(self, wanted: Iterable[Step]) -> None:
        """Ask the model, in one batch, for the steps that are new."""
        steps = [step for step in dict.fromkeys(wanted) if step not in self._steps]
        if not steps:
            return
        sentences = [[*history, *self._tokens(history, word)] for history, word in steps]
        corpus = Corpus.encode(sentences, self.model.vocabulary)
        corpus = replace(corpus, values=self.values.repeat(len(steps), axis=0))
        spans = [
            range(start + len(history), stop - (word is not None))
            for (history, word), start, stop in zip(
                steps, corpus.bounds, corpus.bounds[1:], strict=False
            )
        ]
        owners = np.repeat(np.arange(len(steps)), list(map(len, spans)))
        log_probs = token_log_probs(
            self.model, corpus, np.array([at for span in spans for at in span], int)
        )
        totals = np.maximum(np.bincount(owners, log_probs, len(steps)), LOG_ZERO).tolist()
        for step, tokens, total in zip(steps, sentences, totals, strict=True):
            # A history cut to the window leaves its `<s>` just out of the model's reach.
            self._steps[step] = tuple(tokens[-max(self.model.window, 1) :]), total

    def _tokens(self, history: History, word: str | None) -> list[str]:
        gap = [SPACE] if history and self.tokenizer.unit == "chars" else []
        return [] if word is None else gap + self.tokenizer.split(word)


def first_pass(lattice: Lattice) -> str:
    """The recogniser's own best path."""
    best: dict[int, tuple[float, tuple[str, ...]]] = {0: (0.0, ())}
    for link in lattice.links:
        score, words = best[link.source]
        if link.target not in best or score + link.first_pass > best[link.target][0]:
            best[link.target] = score + link.first_pass, (*words, link.word) if link.word else words
    return " ".join(best[lattice.end][1])
