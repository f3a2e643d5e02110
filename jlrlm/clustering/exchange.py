"""Exchange clustering (Kneser and Ney, 1993; Martin, Liermann and Ney, 1998).

Items are put in classes so that the table N of pairs of classes has the most mutual information,
which is to maximise sum f(N) - sum f(row sums) - sum f(column sums), with f(x) = x ln x. Each move
depends on the one before, so this runs on the host, with all classes weighed at once.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

LEAST_GAIN = 1e-6  # In nats; less is rounding.


class Exchange:
    """Moves items between classes, in place. No class is ever emptied.

    Args:
        pairs: [items, items], how often the column follows the row.
        classes: Where each item starts.
        closed: Classes that take no new members.
    """

    def __init__(
        self,
        pairs: sparse.csr_array,
        classes: Int[np.ndarray, " items"],
        closed: Iterable[int] = (),
    ) -> None:
        self.classes = classes.copy()
        size = int(classes.max()) + 1
        self.members = np.bincount(classes, minlength=size)
        self.penalty = np.zeros(size)
        self.penalty[list(closed)] = np.inf
        self.loops = pairs.diagonal().astype(np.int64)
        self.after = sparse.csr_array(pairs - sparse.diags_array(self.loops, dtype=pairs.dtype))
        self.before = sparse.csr_array(self.after.T)
        rows, columns = pairs.nonzero()
        self.table = np.zeros((size, size), np.int64)
        np.add.at(self.table, (classes[rows], classes[columns]), pairs[rows, columns])
        self.transposed = self.table.T.copy()  # So that both directions read whole rows.
        self.sums = np.stack([self.table.sum(axis=1), self.table.sum(axis=0)])
        counts = np.arange(self.table.sum() + 1)
        self.f = counts * np.log(np.maximum(counts, 1))

    def objective(self) -> float:
        return float(self.f[self.table].sum() - self.f[self.sums].sum())

    def sweep(self, items: Iterable[int]) -> int:
        """Move each item in turn to its best class, and count the moves."""
        moves = 0
        for item in items:
            old = self.classes[item]
            if self.members[old] == 1:  # Merging two classes never adds information.
                continue
            after, before = self._by_class(self.after, item), self._by_class(self.before, item)
            self._add(old, -after, -before, -self.loops[item], -1)
            gains = self._gains(after, before, self.loops[item]) - self.penalty
            new = gains.argmax() if gains.max() > gains[old] + LEAST_GAIN else old
            self._add(new, after, before, self.loops[item], 1)
            self.classes[item] = new
            moves = moves + int(new != old)
        return moves

    def _by_class(self, pairs: sparse.csr_array, item: int) -> Int[np.ndarray, " classes"]:
        span = slice(pairs.indptr[item], pairs.indptr[item + 1])
        neighbours = self.classes[pairs.indices[span]]
        return np.bincount(neighbours, pairs.data[span], len(self.table)).astype(np.int64)

    def _add(
        self, to: int, after: np.ndarray, before: np.ndarray, loops: int, members: int
    ) -> None:
        for table, row, column in ((self.table, after, before), (self.transposed, before, after)):
            table[to] += row
            at = np.flatnonzero(column)
            table[at, to] += column[at]
            table[to, to] += loops
        self.sums[:, to] += after.sum() + loops, before.sum() + loops
        self.members[to] += members

    def _gains(
        self, after: Int[np.ndarray, " classes"], before: Int[np.ndarray, " classes"], loops: int
    ) -> Float[np.ndarray, " classes"]:
        """What the objective gains if an item that is in no class joins each."""
        f = self.f
        own = self.table.diagonal()
        # A class's own cell gets all three counts at once, which the sums below miss.
        gains = f[own + after + before + loops] - f[own + after] - f[own + before] + f[own]
        directions = zip((self.transposed, self.table), (after, before), self.sums, strict=True)
        for table, counts, sums in directions:
            at = np.flatnonzero(counts)
            cells = table[at]
            gains += (f.take(cells + counts[at, None]) - f.take(cells)).sum(axis=0)
            gains -= f[sums + (counts.sum() + loops)] - f[sums]
        return gains
