"""The best paths through lattices, expanded as far as a language model reads.

This is Viterbi over (node, history). A node's *level* is the length of the longest path to it, so
the nodes of one level do not depend on each other. They are searched together, in many lattices
and under many weights at once. So a step is a few operations on long arrays.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jlrlm.core.ngrams import Rows, expand
from jlrlm.decoding.hypotheses.lattice import Lattice
from jlrlm.decoding.text_scorer import LOG_ZERO, History, TextScorer

MOST_HISTORIES = 200  # At one node, whatever the beam.
LINKS_AT_ONCE = 1 << 17  # Counted once for each of the weights. This bounds a batch's memory.
NO_WORD, SENTENCE_END = 0, 1  # The numbers of the two labels that are not words.
# A path is its last link, and the row of the path that this link extends.
_PATH = np.dtype(
    [("link", "i4"), ("parent", "i4"), ("history", "i4"), ("log_prob", "f8"), ("total", "f8")]
)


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


class _Graph(NamedTuple):
    """Some lattices as one graph. Each has a further last link, which ends the sentence.

    Attributes:
        labels: The number in `words` of each link's word.
        scores: The recogniser's.
        levels: That of each link's target.
        bounds: The first node of each lattice, and then the number of nodes.
    """

    sources: Int[np.ndarray, " links"]
    targets: Int[np.ndarray, " links"]
    labels: Int[np.ndarray, " links"]
    scores: Float[np.ndarray, " links"]
    levels: Int[np.ndarray, " links"]
    words: list[str]
    bounds: Int[np.ndarray, " lattices+1"]

    @classmethod
    def of(cls, lattices: Sequence[Lattice], keep_lm: bool) -> "_Graph":
        words = ["", "", *sorted(set().union(*(lattice.words for lattice in lattices)))]
        numbers = {word: number for number, word in enumerate(words) if word}
        bounds = np.cumsum([0, *(lattice.end + 2 for lattice in lattices)])
        parts = []
        for lattice, first in zip(lattices, bounds.tolist(), strict=False):
            links, end = lattice.table, first + lattice.end
            labels = np.array([numbers[word] if word else NO_WORD for word in lattice.labels])
            scores = links["acoustic"] + links["language"] * keep_lm
            ends = first + links["source"], first + links["target"]
            parts.append((*ends, labels[links["word"]], scores, lattice.levels[links["target"]]))
            parts.append(([end], [end + 1], [SENTENCE_END], [0.0], [lattice.levels[-1] + 1]))
        return cls._make([*map(np.concatenate, zip(*parts, strict=True)), words, bounds])

    def by_level(self) -> list[Rows]:
        """The links that lead to the nodes of each level."""
        order = np.argsort(self.levels, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.levels[order])) + 1)

    def candidate(self, paths: Shaped[np.ndarray, " paths"], last: int) -> Candidate:
        """The text and the scores of the path in that row."""
        links = []
        row = last
        while row:
            links.append(paths["link"][row])
            row = paths["parent"][row]
        links.reverse()
        text = " ".join(filter(None, (self.words[label] for label in self.labels[links])))
        return Candidate(text, sum(self.scores[links].tolist()), float(paths["log_prob"][last]))


class _Steps:
    """The model's steps from history to history. Each is scored once, when it is first taken.

    One word stands for all that the model reads alike, as most models do unknown words. So paths
    that differ only in those words have the same history, and merge.
    """

    def __init__(self, scorer: TextScorer, words: Sequence[str]) -> None:
        self._scorer = scorer
        self._words = words
        firsts: dict[tuple[str, ...], int] = {}
        self._stand_ins = np.array(
            [firsts.setdefault(scorer.as_read(w), n) if w else n for n, w in enumerate(words)]
        )
        self._histories: list[History] = [()]
        self._numbers: dict[History, int] = {(): 0}
        self._known: dict[int, tuple[int, float]] = {}

    def take(self, histories: Rows, labels: Rows) -> tuple[Rows, Float[np.ndarray, " steps"]]:
        """The history that each label leads to, and its log probability."""
        steps = histories * np.int64(len(self._words)) + self._stand_ins[labels]
        keys, which = np.unique(steps, return_inverse=True)
        self._score([key for key in keys.tolist() if key not in self._known])
        reached, log_probs = zip(*map(self._known.__getitem__, keys.tolist()), strict=True)
        return np.take(reached, which), np.take(log_probs, which)

    def _score(self, keys: Iterable[int]) -> None:
        steps = {}
        for key in keys:
            history, label = divmod(key, len(self._words))
            if label == NO_WORD:
                self._known[key] = history, 0.0
            else:
                steps[key] = self._histories[history], self._words[label] or None
        scored = self._scorer.steps(list(steps.values())) if steps else []
        for key, (reached, log_prob) in zip(steps, scored, strict=True):
            if reached not in self._numbers:
                self._numbers[reached] = len(self._histories)
                self._histories.append(reached)
            self._known[key] = self._numbers[reached], log_prob


@dataclass(frozen=True, eq=False)
class LatticeSearch:
    """A search with one model.

    Attributes:
        beam: At each node, histories this many nats of the model behind the best are dropped.
        keep_lm: Add the model to the recogniser's whole score, and not to its acoustic part alone.
    """

    scorer: TextScorer
    beam: float
    keep_lm: bool

    def best(self, tried: Sequence[Weights], lattices: Sequence[Lattice]) -> list[list[Candidate]]:
        """For each lattice, its best path under each of the weights."""
        graph = _Graph.of(lattices, self.keep_lm)
        steps = _Steps(self.scorer, graph.words)
        lengths = np.array([len(word.split()) for word in graph.words])
        weights, penalties = np.array(tried, float).T
        margins = np.array([self.beam * abs(own.weight) if own.weight else 0 for own in tried])
        # The paths to each node, under each of the weights, lie together in `paths`.
        starts = np.zeros((graph.bounds[-1], len(tried)), np.intp)
        stops = np.zeros_like(starts)
        stops[graph.bounds[:-1]] = 1
        paths = np.zeros(1, _PATH)  # Row 0 is the empty path.
        size = 1
        for level in graph.by_level():
            sources = graph.sources[level]
            which, parents = expand(starts[sources].ravel(), stops[sources].ravel())
            links, trials = level[which // len(tried)], which % len(tried)
            labels = graph.labels[links]
            histories, log_probs = steps.take(paths["history"][parents], labels)
            gains = weights[trials] * log_probs + penalties[trials] * lengths[labels]
            totals = paths["total"][parents] + gains + graph.scores[links]
            log_probs += paths["log_prob"][parents]
            cells = graph.targets[links] * len(tried) + trials
            kept = _survivors(cells, histories, totals, margins[trials])

            if size + len(kept) > len(paths):
                paths = np.resize(paths, 2 * (size + len(kept)))
            columns = links, parents, histories, log_probs, totals
            paths[size : size + len(kept)] = np.rec.fromarrays([c[kept] for c in columns], _PATH)
            reached, firsts, counts = np.unique(cells[kept], return_index=True, return_counts=True)
            starts.flat[reached] = size + firsts
            stops.flat[reached] = size + firsts + counts
            size += len(kept)
        winners = starts[graph.bounds[1:] - 1]
        return [[graph.candidate(paths, row) for row in rows] for rows in winners]


def _survivors(
    cells: Rows,
    histories: Rows,
    totals: Float[np.ndarray, " paths"],
    margins: Float[np.ndarray, " paths"],
) -> Rows:
    """The paths that go on, by cell and then from best to worst. Each history keeps only one."""
    _, groups = np.unique(cells, return_inverse=True)
    best = np.full(len(cells), -np.inf)
    np.maximum.at(best, groups, totals)
    rows = np.flatnonzero(totals >= best[groups] - margins)
    rows = rows[np.lexsort((-totals[rows], groups[rows]))]
    _, firsts = np.unique(groups[rows] * (histories.max() + 1) + histories[rows], return_index=True)
    rows = rows[np.sort(firsts)]
    ranks = np.arange(len(rows)) - np.searchsorted(groups[rows], groups[rows])
    return rows[ranks < MOST_HISTORIES]


def batches(lattices: Iterable[Lattice], trials: int) -> Iterator[list[Lattice]]:
    """As many lattices at a time as may be searched together under `trials` sets of weights."""
    batch: list[Lattice] = []
    links = 0
    for lattice in lattices:
        batch.append(lattice)
        links += len(lattice.table) * trials
        if links >= LINKS_AT_ONCE:
            yield batch
            batch, links = [], 0
    if batch:
        yield batch


def first_pass(lattice: Lattice) -> str:
    """The best path by the recogniser's own scores."""
    best: dict[int, tuple[float, tuple[str, ...]]] = {0: (0.0, ())}
    for link in lattice.links:
        score, words = best[link.source]
        if link.target not in best or score + link.first_pass > best[link.target][0]:
            best[link.target] = score + link.first_pass, (*words, link.word) if link.word else words
    return " ".join(best[lattice.end][1])
