"""Forests laid out by level, and the two sweeps from which all work on them is built."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt
from numpy.typing import ArrayLike

from jlrlm.errors import InputError

Nodes = Float[Array, " nodes"]
Message = Any  # A tree of arrays, with an entry for each node of a level. Numbers are broadcast.
Arrays = TypeVar("Arrays")
Output = TypeVar("Output")

PARTIAL_SUMS = (4, 1024)  # The fewest that are worth keeping for a segment, and the most.


class Forest(NamedTuple):
    """Rooted trees whose nodes are numbered by depth. A sweep treats a whole level at once.

    Attributes:
        levels: By depth, where each node's parent stands in the level above; 0 for a root.

    Examples:
        >>> forest = Forest.of([-1, -1, 0, 0, 2])
        >>> forest.path_sums(jnp.ones(5)).tolist()
        [1.0, 1.0, 2.0, 2.0, 3.0]
        >>> forest.subtree_sums(jnp.ones(5)).tolist()
        [4.0, 1.0, 2.0, 1.0, 1.0]
    """

    levels: tuple[UInt[Array, " level"], ...]

    @classmethod
    def of(cls, parents: ArrayLike) -> "Forest":
        """A forest from each node's parent, or -1. Roots come first, then each level in turn."""
        parents = np.asarray(parents)
        if parents.ndim != 1 or parents.dtype.kind != "i" or not len(parents):
            raise InputError("Give a forest as a list of integers: each node's parent, or -1.")
        highest = np.maximum.accumulate(parents)
        levels = []
        above = -1
        start = 0
        while start < len(parents):
            stop = int(np.searchsorted(highest, start))  # The first child of this level.
            level = parents[start:stop] - above
            if stop == start or level.min() < 0:
                node = start + int(np.argmax(level < 0)) if len(level) else start
                raise InputError(
                    f"Node {node} has parent {parents[node]}, which is not in the level above it. "
                    f"Number the nodes by depth, and give each root the parent -1."
                )
            levels.append(jax.device_put(level.astype(np.uint32)))
            above = start
            start = stop
        return cls(tuple(levels))

    @property
    def size(self) -> int:
        return sum(map(len, self.levels))

    @property
    def spans(self) -> list[slice]:
        """The nodes of each level."""
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.levels), initial=0))]

    def downwards(
        self, visit: Callable[..., tuple[Message, Output]], first: Message, *inputs: Array
    ) -> Output:
        """Like `scan`, from the roots, which are sent `first`.

        `visit(from_parent, *inputs)` returns what a level sends to its children, and its output.
        """
        sent = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], first)
        outputs = []
        for parents, own in zip(self.levels, self._split(inputs), strict=True):
            sent, output = visit(take(sent, parents), *own)
            outputs.append(output)
        return _join(outputs)

    def upwards(
        self, visit: Callable[..., tuple[Message, Output]], zero: Message, *inputs: Array
    ) -> Output:
        """Like `scan`, from the deepest level, which is sent `zero`.

        `visit(sum_from_children, *inputs)` returns what a level sends up, and its output.
        """
        levels = self._split(inputs)
        received = zero
        outputs = []
        for depth in reversed(range(len(levels))):
            sent, output = visit(received, *levels[depth])
            outputs.append(output)
            if depth:
                received = pool(sent, self.levels[depth], len(self.levels[depth - 1]))
        return _join(outputs[::-1])

    def path_sums(self, values: Nodes) -> Nodes:
        """For each node, the sum over itself and its ancestors."""
        return self.downwards(_add, 0, values)

    def subtree_sums(self, values: Nodes) -> Nodes:
        """For each node, the sum over itself and its descendants."""
        return self.upwards(_add, 0, values)

    def subtree_maxima(self, values: Nodes) -> Nodes:
        """For each node, the largest value among itself and its descendants."""
        levels = [own for (own,) in self._split((values,))]
        for depth in reversed(range(1, len(levels))):
            levels[depth - 1] = levels[depth - 1].at[self.levels[depth]].max(levels[depth])
        return jnp.concatenate(levels)

    def of_parents(self, values: Nodes, root: float) -> Nodes:
        """For each node, its parent's value."""
        return self.downwards(lambda above, own: (own, above), root, values)

    def _split(self, arrays: tuple[Array, ...]) -> list[list[Array]]:
        for array in arrays:
            if len(array) != self.size:
                raise InputError(
                    f"The forest has {self.size} nodes, but an array has {len(array)} entries."
                )
        return [[array[span] for array in arrays] for span in self.spans]


def take(values: Arrays, at: UInt[Array, " items"]) -> Arrays:
    """`values[at]`, for each array of a tree, with no check of bounds."""
    return jax.tree.map(lambda leaf: leaf.at[at].get(mode="promise_in_bounds"), values)


def pool(values: Arrays, into: UInt[Array, " items"], size: int) -> Arrays:
    """The transpose of `take`: a segment sum.

    Adding many small terms to one float32 total loses their digits, so where segments are long
    on average, each takes its terms in turn into several partial sums.
    """
    ways = min(len(into) // size, PARTIAL_SUMS[1])
    ways = ways if ways >= PARTIAL_SUMS[0] else 1
    slots = into * ways + jnp.arange(len(into), dtype=into.dtype) % ways

    def in_parts(leaf: Array) -> Array:
        parts = jax.ops.segment_sum(leaf, slots, size * ways, mode="promise_in_bounds")
        return parts.reshape(size, ways, *leaf.shape[1:]).sum(axis=1)

    return jax.tree.map(in_parts, values)


def _add(received: Array, own: Array) -> tuple[Array, Array]:
    return (total := received + own), total


def _join(levels: list[Output]) -> Output:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *levels)
