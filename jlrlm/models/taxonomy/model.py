"""The model: p(w|h) is the product of the choices on the path from the root down to w."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.checks import Arrays, floats, ints, require, stepped_keys
from jlrlm.core.model_file import State
from jlrlm.core.ngrams import NgramIndex, Rows, expand, named_by_depth, positions, search, steps
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.text.vocabulary import NOTHING

Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A tree whose leaves are words.

    Nodes are numbered breadth first from the root, 0, so that siblings stand side by side.

    Attributes:
        parents: -1 for the root.
        words: The word at each leaf, and -1 at every other node.
    """

    parents: Int[np.ndarray, " nodes"]
    words: Int[np.ndarray, " nodes"]

    @classmethod
    def unfold(cls, whole: Part, open_up: Callable[[Part], int | Sequence[Part]]) -> "Hierarchy":
        """Grow a tree from `whole`. `open_up` gives the word that a part is, or else its parts.

        >>> tree = Hierarchy.unfold([[7, 8], 9], lambda part: part)
        >>> tree.parents.tolist(), tree.words.tolist()
        ([-1, 0, 0, 1, 1], [-1, -1, 9, 7, 8])
        """
        parents = [NOTHING]
        words = list[int]()
        waiting = deque([whole])
        while waiting:
            if not isinstance(inside := open_up(waiting.popleft()), int):
                parents += [len(words)] * len(inside)
                waiting += inside
            words.append(inside if isinstance(inside, int) else NOTHING)
        return cls(np.array(parents, np.int32), np.array(words, np.int32))

    @classmethod
    def from_arrays(cls, arrays: Arrays, size: int) -> "Hierarchy":
        """Read a tree from a model file whose vocabulary has `size` words."""
        words = ints(arrays, "words", None, least=NOTHING, below=size, dtype=np.int32)
        parents = ints(arrays, "parents", len(words), least=NOTHING, dtype=np.int32)
        is_tree = (parents < np.arange(len(words))).all() and (parents[1:] >= 0).all()
        require(is_tree and (np.diff(parents) >= 0).all(), "its nodes are not breadth first")
        tree = cls(parents, words)
        is_leaf = tree.fanouts == 0
        is_single = np.bincount(words + 1)[1:].max(initial=0) == 1
        require(is_single and (is_leaf == (words >= 0)).all(), "its leaves are not distinct words")
        return tree

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def levels(self) -> list[slice]:
        """The nodes at each depth below the root."""
        bounds = [1]
        while bounds[-1] < len(self):
            bounds.append(int(np.searchsorted(self.parents, bounds[-1])))
        return [slice(*ends) for ends in pairwise(bounds)]

    @cached_property
    def fanouts(self) -> Int[np.ndarray, " nodes"]:
        return np.bincount(self.parents[1:], minlength=len(self))

    def children(self, node: int) -> range:
        return range(*np.searchsorted(self.parents, [node, node + 1]))

    def leaves(self, vocabulary_size: int) -> Int[np.ndarray, " vocabulary"]:
        """Each word's node, or -1."""
        return positions(self.words, vocabulary_size + 1)[:-1]

    def climb(self, nodes: Rows) -> Iterator[tuple[Rows, Rows]]:
        """The paths from `nodes` to the root, a step at a time: which go on, and where."""
        which = np.arange(len(nodes))
        while (goes_on := nodes >= 0).any():
            yield (which := which[goes_on]), (nodes := nodes[goes_on])
            nodes = self.parents[nodes]

    def path_sums(self, values: np.ndarray) -> np.ndarray:
        """Add to each node, along the first axis, the values of its ancestors. Uses up `values`."""
        for level in self.levels:
            values[level] += values[self.parents[level]]
        return values

    def totals(self, counts: Int[np.ndarray, " vocabulary"]) -> Int[np.ndarray, " nodes"]:
        """For each node, the sum over the words below it."""
        totals = np.where(self.words >= 0, counts[self.words], 0)
        for level in reversed(self.levels):
            np.add.at(totals, self.parents[level], totals[level])
        return totals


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
                which = which[is_seen]
                nodes = nodes[is_seen]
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
        arrays = state.arrays
        terms = []
        tree = Hierarchy.from_arrays(arrays, index.vocabulary_size)
        for depth in range(index.order):
            keys = stepped_keys(arrays, f"steps.{depth}", index.num_contexts(depth) * len(tree))
            terms.append(Terms(keys, floats(arrays, f"terms.{depth}", len(keys))))
        return tree, tuple(terms)
