"""A generous back-off table that imitates any model, for pruning to cut down to size.

Order by order, contexts are visited from the likeliest down. A word is listed after one if the
divergence that this saves, P(h) [p ln(p / r) - p + r] with r from the orders below, is among the
largest seen. Memory holds one block of contexts; rare contexts score only a shortlist of words.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.core.backoff import BackoffModel, Entries
from jlrlm.core.model import Counted, Shortening, Shortlisting
from jlrlm.core.ngrams import NgramCounts, Rows
from jlrlm.export.pruning import normalised
from jlrlm.models.task import Progress
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, EOS, NOTHING, UNK

FEW_SUCCESSORS = 8

Contexts = Int[np.ndarray, "contexts length"]
SURPLUS = 1.3  # The table holds this many times the wanted entries.
BLOCK_SCORES = 1 << 20
FEWEST_HISTORIES = 128  # In a block. With fewer, reading the words' vectors takes most of the time.
SHORTEST_LIST = 1024
LIST_GROWTH = 8.0  # Words on the shortlist, for each threshold's worth of a context's weight.
MOST_PASTS = 16  # A short context's target is the mean over this many longer histories, at most.
LEAST_YIELD = 0.5  # An order ends when its contexts give fewer entries each than this.
UNKNOWN_RATE = 0.01  # Of history words, if training had none.
_BLOCK = 256


class Teacher:
    """The model that is being converted. It predicts after contexts shorter than its window."""

    def __init__(
        self, model: Counted, values: Int[np.ndarray, "1 active"], rng: np.random.Generator
    ) -> None:
        self.model = model
        self.index = model.counts.index
        self.values = values
        self.rng = rng
        self._inclusion: dict[int, np.ndarray] = {}

    def shortlist(
        self, contexts: Contexts, length: int
    ) -> tuple[Rows, Float[np.ndarray, " words"]]:
        """Common words, seen successors and a draw of the rest, with inclusion probabilities."""
        index = self.index
        size = self.index.vocabulary_size
        length = 1 << round(np.log2(length))
        if 2 * length >= size or not isinstance(self.model, Shortlisting):
            return np.arange(size), np.ones(size, np.float32)
        if length not in self._inclusion:
            popularity = np.maximum(self.model.counts.adjusted[0], 1.0) ** 1.25
            self._inclusion[length] = inclusion_probs(popularity, length).astype(np.float32)
        inclusion = self._inclusion[length].copy()
        for depth in range(1, contexts.shape[1] + 1):
            rows = index.find_ngrams(contexts[:, -depth:])
            if depth < contexts.shape[1]:  # The successors of a busy suffix are safe to sample.
                starts, stops = index.ranges(depth, rows)
                rows = rows[stops - starts <= FEW_SUCCESSORS]
            inclusion[index.keys[depth][index.successors(depth, rows)[1]] % size] = 1
        words = np.flatnonzero(self.rng.random(size, np.float32) < inclusion)
        return words, inclusion[words]

    def probs(
        self, contexts: Contexts, depth: int, pasts: int, words: Rows, inclusion: np.ndarray
    ) -> Float[np.ndarray, "contexts words"]:
        """Probabilities after each context, averaged over `pasts` things that may come before it.

        What the model knows of contexts longer than `depth` is left to the table's higher orders.
        The normaliser is estimated from the shortlist.
        """
        model = self.model.shortened(depth) if isinstance(self.model, Shortening) else self.model
        histories = self._histories(np.repeat(contexts, pasts, axis=0))
        if isinstance(model, Shortlisting):
            probs = model.shortlist_scores(histories, words)
            probs -= probs.max(axis=1, keepdims=True)
        else:
            probs = model.next_log_probs(histories).astype(np.float32)
        np.exp(probs, out=probs)
        probs *= (1 / (probs @ (pasts / inclusion)))[:, None]
        return probs if pasts == 1 else probs.reshape(len(contexts), pasts, -1).sum(axis=1)

    def _histories(self, words: Contexts) -> Histories:
        """Fill the model's window by walking backwards through the training n-grams.

        Each step takes one of the distinct words seen before the longest prefix that has any.
        """
        while words.shape[1] < self.model.window:
            before = np.where((words[:, 0] == BOS) | (words[:, 0] == NOTHING), NOTHING, UNK)
            rows = np.zeros(len(words), np.intp)
            for depth, (starts, firsts) in enumerate(self._predecessors[: words.shape[1]]):
                rows = self.index.find(depth, rows, words[:, depth])
                low, high = starts[rows], starts[rows + 1]
                at = np.flatnonzero((rows >= 0) & (high > low))
                before[at] = firsts[self.rng.integers(low[at], high[at])]
            words = np.column_stack([before, words])
        return Histories(words, (), self.values.repeat(len(words), axis=0))

    @cached_property
    def _predecessors(self) -> list[tuple[Rows, Rows]]:
        """By depth, the words seen before each n-gram: where its group starts, and the words."""
        index = self.index
        found = []
        firsts = index.keys[0]
        for depth in range(1, index.order):
            firsts = firsts[index.contexts(depth)]
            suffixes = index.suffixes[depth]
            sizes = np.bincount(suffixes, minlength=index.num_contexts(depth))
            found.append(
                (np.append(0, np.cumsum(sizes)), firsts[np.argsort(suffixes, kind="stable")])
            )
        return found


class Candidates(NamedTuple):
    contexts: Rows  # Rows of the order below.
    words: Rows
    log_probs: Float[np.ndarray, " entries"]
    gains: Float[np.ndarray, " entries"]

    def above(self, threshold: float) -> "Candidates":
        keep = np.flatnonzero(self.gains > threshold)
        return Candidates(*(column[keep] for column in self))


def convert(teacher: Teacher, order: int, size: int, progress: Progress) -> BackoffModel:
    """A table of about `SURPLUS * size` entries, with every n-gram's context and suffix."""
    converter = _Converter(teacher, int(SURPLUS * size))
    table = converter.unigrams()
    for depth in range(1, order):
        table = converter.extend(table, depth, depth == order - 1, progress)
    return table


@dataclass
class _Converter:
    teacher: Teacher
    room: int
    threshold: float = 0.0
    earlier_gains: list[np.ndarray] = field(default_factory=list)

    @property
    def counts(self) -> NgramCounts:
        return self.teacher.model.counts

    @cached_property
    def frequencies(self) -> Float[np.ndarray, " words"]:
        """How often each word is the newest of a history."""
        counts = self.counts.counts[0].astype(float)
        counts[BOS] = counts[EOS]
        counts[EOS] = 0
        frequencies = np.maximum(counts, 0.1) / counts.sum()
        frequencies[UNK] = max(frequencies[UNK], UNKNOWN_RATE * (counts[UNK] == 0))
        return frequencies

    def unigrams(self) -> BackoffModel:
        """The mean distribution after rare words, whose successors are mostly left to it."""
        vocabulary = self.teacher.model.vocabulary
        size = len(vocabulary)
        popularity = np.minimum(self.counts.adjusted[0], 3).astype(float)
        popularity[EOS] = 0
        pasts = self.teacher.rng.choice(size, (min(size, 2048), 1), p=popularity / popularity.sum())
        total = np.zeros(size)
        everything = (np.arange(size), np.ones(size, np.float32))
        for block in np.array_split(pasts, len(pasts) // FEWEST_HISTORIES + 1):
            total += self.teacher.probs(block, 0, 1, *everything).sum(axis=0)
        with np.errstate(divide="ignore"):
            level = Entries(np.arange(size)[:, None], np.log(total / total.sum()), np.zeros(size))
        return BackoffModel.from_entries(vocabulary, [level])[0]

    def extend(
        self, table: BackoffModel, depth: int, is_top: bool, progress: Progress
    ) -> BackoffModel:
        """Add the order whose contexts are the table's longest n-grams."""
        levels = table.entries()
        contexts, weights = self._contexts(table, is_top)
        ranked = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        self.threshold = self.threshold or 1e-3 / self.room
        none = np.empty(0, np.int32)
        found = [Candidates(none, none, *np.empty((2, 0), np.float32))]
        pending = 0
        yields: list[float] = []
        blocks = np.split(ranked, range(_BLOCK, len(ranked), _BLOCK))
        for block in progress(blocks, desc=f"Converting order {depth + 1}", total=len(blocks)):
            listed = 0
            for part in self._candidates(table, contexts, weights, block):
                found.append(part)
                listed = listed + len(part.gains)
                pending = pending + len(part.gains)
                if pending > self.room // 8:
                    found = [self._best(found)]
                    pending = 0
            yields.append(listed / _BLOCK)
            if np.mean(yields[-8:]) < LEAST_YIELD:
                break
        best = self._best(found)
        self.earlier_gains.append(best.gains)
        ngrams = np.column_stack([contexts[best.contexts], best.words])
        levels.append(Entries(ngrams, best.log_probs, np.zeros(len(ngrams))))
        return normalised(
            BackoffModel.from_entries(table.vocabulary, levels, with_suffixes=True)[0]
        )

    def _best(self, found: list[Candidates]) -> Candidates:
        """Raise the threshold until the entries of all orders so far fit the room."""
        joined = Candidates(*map(np.concatenate, zip(*found, strict=True)))
        gains = np.concatenate([*self.earlier_gains, joined.gains])
        if len(gains) > self.room:
            self.threshold = max(self.threshold, np.partition(gains, -self.room)[-self.room])
        return joined.above(self.threshold)

    def _contexts(self, table: BackoffModel, is_top: bool) -> tuple[np.ndarray, np.ndarray]:
        """The longest n-grams of the table or of training, and the weight of each as a context.

        That is how often new text will call on it, with no longer context to serve.
        """
        *lower, top = table.entries()
        trained = self.counts.index.spell(
            table.window, np.arange(self.counts.index.sizes[table.window])
        )
        unlisted = trained[table.index.find_ngrams(trained) < 0]
        added = Entries(unlisted, np.full(len(unlisted), np.nan), np.zeros(len(unlisted)))
        top = Entries(*map(np.concatenate, zip(top, added, strict=True)))
        table, _ = BackoffModel.from_entries(table.vocabulary, [*lower, top])
        contexts = table.index.spell(table.window, np.arange(table.index.sizes[-1]))
        rows = [np.arange(len(contexts))]
        for depth in range(table.window, 0, -1):
            rows.insert(0, table.index.contexts(depth)[rows[0]])
        weights = self.frequencies[rows[0]]
        for depth in range(1, table.order):
            steps = np.exp(table.listed[depth][rows[depth]])
            weights = weights * np.where(
                contexts[:, depth] == UNK, np.maximum(steps, UNKNOWN_RATE), steps
            )
        own = self.counts.index.find_ngrams(contexts)
        seen = np.flatnonzero((own >= 0) & (contexts[:, -1] > EOS))
        raw, adjusted = (
            level[table.window][own[seen]] for level in (self.counts.counts, self.counts.adjusted)
        )
        observed = np.maximum(raw - 0.8, 0) / self.counts.counts[0].sum()
        weights[seen] = (
            (weights[seen] + observed) / 2 * (1 if is_top else (adjusted + 1) / (raw + 1))
        )
        return contexts, np.where(contexts[:, -1] == EOS, 0, weights)

    def _candidates(
        self, table: BackoffModel, contexts: np.ndarray, weights: np.ndarray, block: Rows
    ) -> Iterator[Candidates]:
        """The entries above the threshold for a block of contexts, a part at a time."""
        while len(block):
            worth = weights[block[0]] / self.threshold
            length = min(max(LIST_GROWTH * worth, SHORTEST_LIST), len(table.vocabulary))
            pasts = (
                1
                if table.order >= self.teacher.model.window
                else int(np.clip(worth**0.5 / 4, 2, MOST_PASTS))
            )
            histories = max(int(BLOCK_SCORES / length), FEWEST_HISTORIES)
            part, block = np.split(block, [histories // pasts])
            words, inclusion = self.teacher.shortlist(contexts[part], int(length))
            p = self.teacher.probs(contexts[part], table.order, pasts, words, inclusion)
            r = np.exp(table.shortlist_scores(Histories.of(contexts[part]), words))
            r *= _typical_ratio(p, r)[:, None]
            # Only where p and r differ by this much can the gain reach the threshold.
            least = (self.threshold / weights[part] / 10).astype(np.float32)
            owners, columns = np.divmod(np.flatnonzero(np.abs(p - r) > least[:, None]), len(words))
            p = p[owners, columns] + 1e-30
            r = r[owners, columns] + 1e-30
            gains = (weights[part][owners] * (p * np.log(p / r) - p + r)).astype(np.float32)
            yield Candidates(
                part[owners].astype(np.int32), words[columns].astype(np.int32), np.log(p), gains
            ).above(self.threshold)


def _typical_ratio(p: np.ndarray, r: np.ndarray) -> Float[np.ndarray, " contexts"]:
    """A guess at each context's back-off weight: p over r, were the excess of p listed."""
    return np.minimum(p, 2 * r).sum(axis=1) / r.sum(axis=1)
