"""The features of a text, laid out as suffix tries. NumPy only.

A feature (h, v) says that outcome v was seen after history h, and its parent is (h-, v), where h-
is h without its oldest word. A context (h, k) is the softmax that classifier k takes after h. The
plain model has one classifier, whose outcomes are the words; a taxonomy has many.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse

from jlrlm.core.ngrams import NgramCounts, Rows, positions, search
from jlrlm.text.vocabulary import NOTHING

Features = Int[np.ndarray, " features"]
Contexts = Int[np.ndarray, " contexts"]


class Tries(NamedTuple):
    """Features and contexts, each numbered by depth, with -1 as the parent of a root."""

    parents: Features
    contexts: Features
    counts: Features
    depths: Features  # The length of h.
    histories: Features  # The row of h among the n-grams of its length.
    outcomes: Features
    context_parents: Contexts

    @classmethod
    def of(
        cls, counts: NgramCounts, paths: sparse.csr_array, classifiers: Int[np.ndarray, " outcomes"]
    ) -> "Tries":
        """Lay out the features of a text's n-grams.

        `paths` marks each word's outcomes, and `classifiers`, which ascend, say who picks each.
        Histories are sorted by their newest word first. A sweep then meets parents and contexts
        nearly in order, and stays in the cache.
        """
        index = counts.index
        width = len(classifiers)
        levels = []
        ranks = np.zeros(1, np.intp)
        shorter = np.full(1, NOTHING)
        above = np.zeros(0, np.int64)
        start = 0
        for depth, repeats in enumerate(counts.counts):
            rows = np.zeros(1, np.intp)
            if depth:
                rows = np.argsort(shorter := ranks[index.suffixes[depth - 1]], kind="stable")
                shorter = shorter[rows]
                ranks = positions(rows, len(rows)).astype(np.intp)
            places = ranks[index.contexts(depth)], index.words(depth)
            table = sparse.csr_array((repeats, places), (len(rows), paths.shape[0])) @ paths
            table.sort_indices()
            rank = np.repeat(np.arange(len(rows)), np.diff(table.indptr))
            outcomes = table.indices
            parents = search(above, shorter[rank] * width + outcomes) + start
            is_first = np.diff(rank * width + classifiers[outcomes], prepend=NOTHING) > 0
            depths = np.full(len(rank), depth, np.int8)
            levels.append((parents, is_first, table.data, depths, rows[rank], outcomes))
            start += len(above)
            above = rank * width + outcomes
        columns = map(np.concatenate, zip(*levels, strict=True))
        parents, is_first, repeats, depths, histories, outcomes = columns
        contexts = np.cumsum(is_first) - 1
        context_parents = _follow(contexts, parents[is_first])
        return cls(parents, contexts, repeats, depths, histories, outcomes, context_parents)

    def by_depth(self, order: int) -> list[slice]:
        """The features with histories of each length. Not for collapsed tries."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.depths, range(order + 1)))]

    @property
    def context_counts(self) -> Contexts:
        return np.bincount(self.contexts, self.counts).astype(np.int64)

    def collapsed(self) -> tuple["Tries", Features]:
        """Tries with a node for each run of features, and the node that each feature joined.

        A context joins its parent if the two always occur together. Their features then have equal
        gradients, which equal counts within one trie would not ensure.
        """
        totals = self.context_counts
        above = self.context_parents
        joins = (above >= 0) & (totals == totals[above])
        kept_contexts, new_contexts = _contract(above, joins)
        kept, runs = _contract(self.parents, joins[self.contexts])
        tries = Tries(
            _follow(runs, self.parents[kept]),
            new_contexts[self.contexts[kept]],
            self.counts[kept],
            self.depths[kept],
            self.histories[kept],
            self.outcomes[kept],
            _follow(new_contexts, above[kept_contexts]),
        )
        return tries, runs


def _contract(parents: Rows, joins: Bool[np.ndarray, " nodes"]) -> tuple[Rows, Rows]:
    """Merge the marked nodes into their parents: those left, by depth, and where each went."""
    heads = np.arange(len(parents))
    depths = np.zeros(len(parents), np.int8)
    highest = np.maximum.accumulate(parents)
    start = int(np.sum(parents < 0))
    while start < len(parents):
        level = slice(start, start := int(np.searchsorted(highest, start)))
        heads[level] = np.where(joins[level], heads[parents[level]], heads[level])
        depths[level] = depths[parents[level]] + ~joins[level]
    kept = np.flatnonzero(~joins)
    kept = kept[np.argsort(depths[kept], kind="stable")]
    return kept, positions(kept, len(parents))[heads]


def _follow(table: Rows, rows: Rows) -> Rows:
    return np.where(rows >= 0, table[rows], NOTHING)
