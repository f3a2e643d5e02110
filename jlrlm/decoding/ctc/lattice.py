"""The word lattice that a search leaves behind, and the paths and posteriors in it.

A hypothesis points back to its last word, so the lattice is read from its end, and Python frees
whatever no hypothesis leads to any more.
"""

import heapq
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Recognisers and language models are both too sure of themselves, so the scores of competing
# paths are flattened by this factor. It gave the best calibration on dev sets.
CONFIDENCE_SCALE = 0.6
TRIES_A_PATH = 20  # Many paths differ only in their timing, and are passed over.

Scores = Float[np.ndarray, " terms"]  # ln p_ctc, and then each of the search's terms, unweighted.


@dataclass(slots=True, eq=False)
class Arc:
    """A word, from frame `start` up to frame `end`."""

    before: "Node"
    word: str
    start: int
    end: int


@dataclass(slots=True, eq=False)
class Fork:
    """Where two hypotheses were recombined. The `other` was `margin` nats behind the `best`."""

    best: "Node"
    other: "Node"
    margin: float
    shortfall: Scores


Node = Arc | Fork | None  # None is the start of the utterance.


def best_arcs(node: Node) -> list[Arc]:
    """The best path from the start of the utterance to a node."""
    arcs = []
    while node is not None:
        if isinstance(node, Arc):
            arcs.append(node)
        node = node.before if isinstance(node, Arc) else node.best
    return arcs[::-1]


def in_order(ends: Iterable[Node]) -> list[Arc | Fork]:
    """All nodes that lead to the `ends`, each after those that lead to it."""
    ordered: dict[Arc | Fork, None] = {}
    waiting = list(ends)
    while waiting:
        if (node := waiting.pop()) is None or node in ordered:
            continue
        first, second = (node.before, None) if isinstance(node, Arc) else (node.best, node.other)
        if (first is None or first in ordered) and (second is None or second in ordered):
            ordered[node] = None
        else:
            waiting += (node, first, second)
    return list(ordered)


class Lattice(NamedTuple):
    """All paths that lead to `end`, and the `scores` of the best."""

    end: Node
    scores: Scores

    def paths(self, most: int) -> list[tuple[list[str], Scores]]:
        """The best few distinct sequences of words, best first, each with its scores."""
        return [([arc.word for arc in arcs], scores) for arcs, scores in self.arcs(most)]

    def arcs(self, most: int) -> list[tuple[list[Arc], Scores]]:
        """As `paths`, with each word's frames."""
        return list(islice(self._paths(most * TRIES_A_PATH), most))

    def _paths(self, tries: int) -> Iterator[tuple[list[Arc], Scores]]:
        """Each path leaves an earlier one at a fork, by its other side (Eppstein, 1998)."""
        ties, seen = count(), set[str]()
        queue = [(0.0, next(ties), self.end, list[Arc](), 0, self.scores, 0 * self.scores)]
        while queue and (tries := tries - 1) >= 0:
            behind, _, node, later, length, scores, shortfall = heapq.heappop(queue)
            backwards, forks, scores = later[:length], [], scores - shortfall
            while node is not None:
                if isinstance(node, Arc):
                    backwards.append(node)
                    node = node.before
                else:
                    forks.append((node, len(backwards)))
                    node = node.best
            if (text := " ".join(arc.word for arc in backwards)) not in seen:
                seen.add(text)
                yield backwards[::-1], scores
                for fork, length in forks:
                    rest = fork.other, backwards, length, scores, fork.shortfall
                    heapq.heappush(queue, (behind + fork.margin, next(ties), *rest))

    def word_posteriors(self, path: list[Arc]) -> list[float]:
        """For each word of a path, the posterior of all arcs that put the same word over its middle
        frame (Wessel et al., 2001)."""
        middles, totals = [(arc.start + arc.end - 1) // 2 for arc in path], [0.0] * len(path)
        for arc, posterior in self._posteriors():
            for at in range(bisect_left(middles, arc.start), bisect_left(middles, arc.end)):
                totals[at] += posterior * (arc.word == path[at].word)
        return totals

    def _posteriors(self) -> Iterator[tuple[Arc, float]]:
        """By the forward-backward algorithm."""
        forward: dict[Node, float] = {None: 0.0}  # Of all paths to a node, over its best one's.
        for node in (nodes := in_order([self.end])):
            if isinstance(node, Arc):
                forward[node] = forward[node.before]
            else:
                a, b = forward[node.best], forward[node.other] - CONFIDENCE_SCALE * node.margin
                forward[node] = max(a, b) + math.log1p(math.exp(-abs(a - b)))
        posteriors = defaultdict(float, {self.end: 1.0})
        for node in reversed(nodes):
            if isinstance(node, Arc):
                posteriors[node.before] += posteriors[node]
                yield node, posteriors[node]
            else:
                share = math.exp(forward[node.best] - forward[node])
                posteriors[node.best] += share * posteriors[node]
                posteriors[node.other] += (1 - share) * posteriors[node]
