"""The model: p(w|h) is the product of the choices on the path from the root down to w."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.ngrams import NgramIndex, expand, named_by_depth, search, steps
from jlrlm.formats.checks import floats, stepped_keys
from jlrlm.formats.model_file import State
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.models.taxonomy.hierarchy import Hierarchy


class Terms(NamedTuple):
    """A sparse [histories, nodes] matrix, for the histories of one length."""

    keys: Int[np.ndarray, " terms"]  # The history's row times the nodes, plus the node. Ascending.
    values: Float[np.ndarray, " terms"]


@dataclass(frozen=True, eq=False)
class TaxonomyModel(CountedModel):
    """ln p(w|h) is a sum of terms, over the nodes on w's path and the suffixes of h.

    A node's term for a suffix is its scaled weight in its parent's classifier, less what that
    suffix adds to the log normaliser of its own. So scoring takes no softmax.
    """

    hierarchy: Hierarchy
    terms: tuple[Terms, ...]

    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        leaves = self.hierarchy.leaves(len(self.vocabulary))[words]
        log_probs = np.where(leaves >= 0, 0, -np.inf)
        contexts = self.counts.index.find_contexts(windows)
        for which, nodes in self.hierarchy.climb(leaves):
            for rows, (keys, values) in zip(contexts, self.terms, strict=False):
                is_seen = rows[which] >= 0
                which, nodes = which[is_seen], nodes[is_seen]
                found = search(keys, rows[which] * len(self.hierarchy) + nodes)
                log_probs[which[found >= 0]] += values[found[found >= 0]]
        return log_probs

    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        size = len(self.hierarchy)
        sums = np.zeros((size + 1, len(windows)), np.float32)
        sums[-1] = -np.inf  # For the words that have no leaf.
        contexts = self.counts.index.find_contexts(windows)
        for rows, (keys, values) in zip(contexts, self.terms, strict=False):
            which, at = expand(*np.searchsorted(keys, [rows * size, (rows + 1) * size]))
            sums[keys[at] % size, which] += values[at]
        return self.hierarchy.path_sums(sums)[self.hierarchy.leaves(len(self.vocabulary))].T.copy()

    def shortened(self, length: int) -> Self:
        return replace(self, terms=self.terms[: length + 1])

    def describe(self) -> dict[str, int | float | list[int]]:
        tree = self.hierarchy
        visits = tree.totals(self.counts.counts[0]) / self.counts.counts[0].sum()
        return {
            "ngrams": self.counts.index.sizes,
            "clusters": int(np.count_nonzero(tree.fanouts)),
            "depth": len(tree.levels),
            "scores_a_token": round(float(visits @ tree.fanouts), 1),
        }

    def _pack(self) -> State:
        keys, values = zip(*self.terms, strict=True)
        tree = {"parents": self.hierarchy.parents, "words": self.hierarchy.words}
        terms = named_by_depth("steps", tuple(map(steps, keys))) | named_by_depth("terms", values)
        return State({}, tree | terms)

    @staticmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        arrays, terms = state.arrays, []
        tree = Hierarchy.from_arrays(arrays, index.vocabulary_size)
        for depth in range(index.order):
            keys = stepped_keys(arrays, f"steps.{depth}", index.num_contexts(depth) * len(tree))
            terms.append(Terms(keys, floats(arrays, f"terms.{depth}", len(keys))))
        return tree, tuple(terms)
