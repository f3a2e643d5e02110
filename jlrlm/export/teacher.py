"""What a model predicts after a context shorter than its window, for a shortlist of words."""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.core.model import Counted, Shortening, Shortlisting
from jlrlm.core.ngrams import Rows
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, NOTHING, UNK

FEW_SUCCESSORS = 8

Contexts = Int[np.ndarray, "contexts length"]


class Teacher:
    """The model that is being converted, with the random choices that questioning it takes."""

    def __init__(
        self, model: Counted, values: Int[np.ndarray, "1 active"], rng: np.random.Generator
    ) -> None:
        self.model, self.index, self.values, self.rng = model, model.counts.index, values, rng
        self._inclusion: dict[int, np.ndarray] = {}

    def shortlist(
        self, contexts: Contexts, length: int
    ) -> tuple[Rows, Float[np.ndarray, " words"]]:
        """Common words, seen successors and a draw of the rest, with inclusion probabilities."""
        index, size = self.index, self.index.vocabulary_size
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
        index, found = self.index, []
        firsts = index.keys[0]
        for depth in range(1, index.order):
            firsts, suffixes = firsts[index.contexts(depth)], index.suffixes[depth]
            sizes = np.bincount(suffixes, minlength=index.num_contexts(depth))
            found.append(
                (np.append(0, np.cumsum(sizes)), firsts[np.argsort(suffixes, kind="stable")])
            )
        return found
