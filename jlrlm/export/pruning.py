"""Cutting a back-off table down to size, by relative entropy, and refitting what is left.

The whole table is the teacher. Entries are ranked by the divergence from it that dropping them
would add (Stolcke, 1998), weighted by how often the teacher's own text would use them. Each kept
entry is then refitted to all of the mass that really reaches it, which includes that of the longer
n-grams dropped above it. Choice and fit alternate a few times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.ngrams import NgramIndex, Rows
from jlrlm.text.vocabulary import BOS, EOS, UNK

ROUNDS = 4
WALK_STEPS = 25
UNKNOWN_RATE = 0.01  # At least this share of histories ends in an unknown word.
TINY = 1e-30
LEAST_MASS = 1e-7  # Below this, what float32 probabilities leave of one is rounding.

Levels = list[Float[np.ndarray, " _ngrams"]]  # A number for each n-gram, by depth.
Choice = Sequence[Bool[np.ndarray, " ngrams"]]


class Fit(NamedTuple):
    """A table that lists only some of the teacher's n-grams."""

    kept: Choice
    probs: Levels  # Of every n-gram; backed off for one that is not kept.
    backoffs: Levels  # By the depth of the n-grams that follow the context.


@dataclass(frozen=True, eq=False)
class _Tree:
    """Sums over an index that has every n-gram's suffix."""

    index: NgramIndex

    @cached_property
    def contexts(self) -> list[Rows]:
        return [self.index.contexts(depth) for depth in range(self.index.order)]

    def by_context(self, depth: int, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.contexts[depth], values, self.index.num_contexts(depth))

    def by_suffix(self, depth: int, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.index.suffixes[depth], values, self.index.num_contexts(depth))

    def fit(self, targets: Levels, kept: Choice, *, floor: bool = False) -> Fit:
        """Give the kept n-grams their targets, and let back-off weights take up the rest.

        With `floor`, none ends below its back-off path: such a one is treated as backing off.
        """
        probs = [targets[0] / targets[0].sum()]
        backoffs = [np.ones(1)]
        for depth in range(1, self.index.order):
            target = targets[depth]
            own = kept[depth]
            contexts = self.contexts[depth]
            lower = probs[-1][self.index.suffixes[depth]]
            while True:
                listed = self.by_context(depth, target * own)
                rest = np.maximum(1 - self.by_context(depth, lower * own), 0)
                left = np.maximum(1 - listed, LEAST_MASS * rest)
                weight = np.where(
                    rest > LEAST_MASS, left / np.maximum(rest, LEAST_MASS), LEAST_MASS
                )
                backed_off = weight[contexts] * lower
                if not floor or not (is_low := own & (target < backed_off)).any():
                    break
                own = own & ~is_low
            total = np.maximum(listed + weight * rest, TINY)
            probs.append(np.where(own, target, backed_off) / total[contexts])
            backoffs.append(weight / total)
        return Fit(kept, probs, backoffs)

    def exposures(self, states: Levels, fit: Fit) -> Levels:
        """The expected uses of each n-gram, were it kept: how often text reaches its context.

        `states` says how often each context is the longest that a history matches.
        """
        exposures: Levels = []
        visits = states[-1]
        taken = np.zeros(1)
        for depth in range(self.index.order - 1, -1, -1):
            arriving = visits[self.contexts[depth]]
            exposures.insert(0, np.maximum(arriving - taken, 1e-9 * arriving + TINY))
            if depth:
                weights = fit.backoffs[depth]
                passed_on = np.where(fit.kept[depth], 0, exposures[0])
                taken = self.by_suffix(
                    depth, weights[self.contexts[depth]] * (arriving - passed_on)
                )
                visits = states[depth - 1] + self.by_suffix(depth - 1, visits * weights)
        return exposures

    def walk(self, teacher: Fit) -> Levels:
        """How often each context is the longest match in the teacher's own text."""
        top = self.index.order - 1
        size = self.index.vocabulary_size
        states = [np.zeros(self.index.num_contexts(depth)) for depth in range(top + 1)]
        states[1][BOS] = 1
        ends = [keys % size == EOS for keys in self.index.keys]
        for _ in range(WALK_STEPS):
            flows = [
                x * p for x, p in zip(self.exposures(states, teacher), teacher.probs, strict=True)
            ]
            ended = sum(flow[end].sum() for flow, end in zip(flows, ends, strict=True))
            moved = [
                np.zeros(1),
                *(np.where(end, 0, flow) for flow, end in zip(flows, ends, strict=True)),
            ]
            moved[top] += self.by_suffix(top, moved.pop())
            moved[1][BOS] += ended
            # Keeping part of the old state stops the walk from cycling with the sentence length.
            states = [0.3 * old + 0.7 * new for old, new in zip(states, moved, strict=True)]
        states[1][UNK] = max(states[1][UNK], UNKNOWN_RATE * (teacher.probs[0][UNK] < 1e-3))
        return states

    def gains(self, fit: Fit, targets: Levels, exposures: Levels, *, floor: bool) -> Levels:
        """The divergence saved by listing each n-gram, with the others as they are."""
        gains = [np.full(self.index.vocabulary_size, np.inf)]
        for depth in range(1, self.index.order):
            p = targets[depth] + TINY
            own = fit.kept[depth]
            contexts = self.contexts[depth]
            r = fit.probs[depth - 1][self.index.suffixes[depth]] + TINY
            # The masses of all the other words that back off, in the target and the order below.
            others_p, others_r = (
                np.maximum((1 - self.by_context(depth, x * own))[contexts] - x * ~own, LEAST_MASS)
                for x in (p, r)
            )
            pooled = np.log((p + others_p) / (r + others_r))
            own_term = np.log(p / r) - pooled
            gain = exposures[depth] * (
                p * own_term + others_p * (np.log(others_p / others_r) - pooled)
            )
            gains.append(np.where(floor & (own_term < 0), 0, gain))
        return gains

    def choose(self, gains: Levels, size: int) -> Choice:
        """The best `size` n-grams, counting the contexts and suffixes that they need."""
        for depth in range(self.index.order - 1, 1, -1):
            for needed in (self.contexts[depth], self.index.suffixes[depth]):
                np.maximum.at(gains[depth - 1], needed, gains[depth])
        flat = np.concatenate(gains)
        cut = np.partition(flat, -size)[-size] if size < len(flat) else -np.inf
        kept = flat > cut
        if cut > -np.inf:  # Among equals the shorter come first, and so before what needs them.
            kept[np.flatnonzero(flat == cut)[: size - kept.sum()]] = True
        return np.split(kept, np.cumsum(self.index.sizes)[:-1])

    def table(self, fit: Fit, like: BackoffModel) -> BackoffModel:
        with np.errstate(divide="ignore"):
            listed = tuple(np.log(level).astype(np.float32) for level in fit.probs)
            backoffs = tuple(np.log(level).astype(np.float32) for level in fit.backoffs[1:])
        return BackoffModel(like.vocabulary, self.index, listed, backoffs).select(fit.kept)


def _whole(table: BackoffModel) -> tuple[_Tree, Fit]:
    tree = _Tree(table.index)
    targets = [np.exp(level, dtype=float) for level in table.listed]
    return tree, tree.fit(targets, [np.ones(size, bool) for size in table.index.sizes])


def normalised(table: BackoffModel) -> BackoffModel:
    """The same entries, with back-off weights that make every context sum to one."""
    tree, fit = _whole(table)
    return tree.table(fit, table)


def prune(
    table: BackoffModel, size: int, *, floor: bool = False, banned: Choice | None = None
) -> BackoffModel:
    """At most `size` entries of a table that has every n-gram's suffix; all unigrams stay.

    Args:
        floor: Whether no n-gram may lie below its back-off path.
        banned: N-grams to drop whatever they gain. What needs one must be banned too.
    """
    if table.order == 1:
        return table
    tree, fit = _whole(table)
    states = tree.walk(fit)
    targets = fit.probs
    exposures = tree.exposures(states, fit)
    flows = [x * p for x, p in zip(exposures, targets, strict=True)]
    for _ in range(ROUNDS):
        gains = tree.gains(fit, targets, exposures, floor=floor)
        for gain, is_banned in zip(gains, banned or (), strict=False):
            gain[is_banned] = -np.inf
        kept = tree.choose(gains, size)
        exposures = tree.exposures(states, tree.fit(targets, kept, floor=floor))
        mass = np.zeros(1)
        refitted = list[np.ndarray]()
        for depth in range(table.order - 1, -1, -1):
            mass = flows[depth] + mass
            refitted.insert(0, np.minimum(mass / exposures[depth], 1))
            mass = tree.by_suffix(depth, mass * ~kept[depth])
        # Half a step, in the logarithm: a whole one can overshoot, as all move at once.
        targets = [np.sqrt(old * new) for old, new in zip(targets, refitted, strict=True)]
        fit = tree.fit(targets, kept, floor=floor)
    return tree.table(fit, table)
