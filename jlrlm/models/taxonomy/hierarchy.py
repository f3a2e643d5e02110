"""A tree whose leaves are words. NumPy only."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np
from jaxtyping import Int

from jlrlm.core.ngrams import Rows, positions
from jlrlm.formats.checks import Arrays, ints, require
from jlrlm.text.vocabulary import NOTHING

Part = TypeVar("Part")


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Nodes are numbered breadth first from the root, 0, so that siblings stand side by side.

    Attributes:
        parents: -1 for the root.
        words: The word at each leaf, and -1 at every other node.
    """

    parents: Int[np.ndarray, " nodes"]
    words: Int[np.ndarray, " nodes"]

    @classmethod
    def unfold(cls, whole: Part, open_up: Callable[[Part], int | Sequence[Part]]) -> "Hierarchy":
        """`open_up` gives the word that a part is, or else its own parts.

        >>> tree = Hierarchy.unfold([[7, 8], 9], lambda part: part)
        >>> tree.parents.tolist(), tree.words.tolist()
        ([-1, 0, 0, 1, 1], [-1, -1, 9, 7, 8])
        """
        parents, words, waiting = [NOTHING], list[int](), deque([whole])
        while waiting:
            if not isinstance(inside := open_up(waiting.popleft()), int):
                parents += [len(words)] * len(inside)
                waiting += inside
            words.append(inside if isinstance(inside, int) else NOTHING)
        return cls(np.array(parents, np.int32), np.array(words, np.int32))

    @classmethod
    def from_arrays(cls, arrays: Arrays, size: int) -> "Hierarchy":
        """From a model file, over a vocabulary of `size` words."""
        words = ints(arrays, "words", None, least=NOTHING, below=size, dtype=np.int32)
        parents = ints(arrays, "parents", len(words), least=NOTHING, dtype=np.int32)
        is_tree = (parents < np.arange(len(words))).all() and (parents[1:] >= 0).all()
        require(is_tree and (np.diff(parents) >= 0).all(), "its nodes are not breadth first")
        tree = cls(parents, words)
        is_leaf, is_single = tree.fanouts == 0, np.bincount(words + 1)[1:].max(initial=0) == 1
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
