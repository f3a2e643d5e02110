"""Finding a batch's sparse weights on the device, in arrays of fixed shape.

S is stored by context and then by word, so the weights that a batch needs lie in ranges. Here the
ranges are found and laid end to end, as a list of *cells* of the batch's score matrix.

A context that many tokens have, such as `the` or a factor value, is *shared*: its weights fill one
row of their own, which the scope matrix then adds to each of those tokens (equation 5.5).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_cells, add_rows, peek_rows, take_rows
from jlrlm.models.slr.negatives import Negatives
from jlrlm.models.slr.pairs import Pairs
from jlrlm.text.vocabulary import NOTHING

SHARED_FROM = 2  # Tokens in an average batch that must have a context for it to be shared.

Ints = Array | np.ndarray


class Cells(NamedTuple):
    """Where sparse weights go in a matrix with a row for each token, then each shared context."""

    pairs: Int[Array, " cells"]  # The number of each weight in S, or -1.
    places: Int[Array, " cells"]  # Its place in the flattened matrix.
    scopes: Int[Array, "batch scoped"]  # The scope matrix: each token's shared contexts, or -1.
    shared: Int[Array, " shared"]  # Those contexts.

    def sums(self, weights: Float[Array, " cells"], words: int) -> Float[Array, "batch words"]:
        """Each token's rows of S added up, from the weight in each cell."""
        size = len(self.scopes)
        matrix = jnp.zeros((size + len(self.shared), words), weights.dtype)
        matrix = add_cells(matrix, self.places, weights)
        if not self.scopes.size:
            return matrix[:size]
        tokens = np.arange(size).repeat(self.scopes.shape[1])
        in_scope = take_rows(matrix[size:], self.scopes.ravel())
        return matrix[:size] + jax.ops.segment_sum(in_scope, tokens, size, indices_are_sorted=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Support:
    """An index of the (context, word) pairs that have a weight.

    Each context divides the vocabulary into equal *buckets*, about as many as it has pairs, and a
    directory says where each bucket's pairs start. So the pairs near any word are found without a
    search. An empty context comes last, to stand for context -1.

    Attributes:
        words: The word of each pair.
        first_buckets: The first bucket of each context.
        shifts: A context's buckets span 2 to this power words.
        directory: The first pair of each bucket.
        shared: The shared contexts, ascending.
        scoped_slots: The slots of a history in which those occur.
        capacity: Cells in a batch.
    """

    words: Int[Ints, " pairs+1"]
    first_buckets: Int[Ints, " contexts+1"]
    shifts: Int[Ints, " contexts+1"]
    directory: Int[Ints, " buckets+1"]
    shared: Int[Ints, " shared"]
    scoped_slots: tuple[int, ...] = field(metadata={"static": True})
    vocabulary_size: int = field(metadata={"static": True})
    capacity: int = field(default=0, metadata={"static": True})

    @classmethod
    def of(
        cls, pairs: Pairs, contexts: Int[np.ndarray, "tokens slots"], batch_size: int, width: int
    ) -> "Support":
        """For batches of a text with these `contexts`, and negatives in blocks of `width` words."""
        size, fanouts = pairs.shape[1], pairs.fanouts
        _, shifts = np.frexp(np.float32(size) / np.maximum(fanouts, 1).astype(np.float32))
        shifts = np.maximum(shifts, width.bit_length() - 1)  # No block straddles two buckets.
        buckets = ((size - 1) >> shifts) + 1
        first_buckets = np.cumsum(buckets, dtype=np.int32) - buckets
        own = first_buckets.repeat(fanouts) + (pairs.words >> shifts.repeat(fanouts))
        directory = np.cumsum(np.bincount(own + 1, minlength=buckets.sum() + 1), dtype=np.int32)
        by_slot = [_frequent(slot, SHARED_FROM / batch_size) for slot in contexts.T]
        shared = np.unique(np.concatenate([np.empty(0, np.int32), *by_slot], dtype=np.int32))
        return cls(
            np.append(pairs.words, np.int32(0)),
            first_buckets,
            shifts.astype(np.int8),
            directory,
            shared,
            tuple(slot for slot, found in enumerate(by_slot) if len(found)),
            size,
        )

    @classmethod
    def for_all_words(
        cls, pairs: Pairs, batches: Sequence[Int[np.ndarray, "batch slots"]], width: int
    ) -> "Support":
        """With room for every cell of each of these batches of contexts."""
        index = cls.of(pairs, np.concatenate(batches), len(batches[0]), width)
        # A power of two, so that another shuffle of the text seldom has to be compiled anew.
        return replace(index, capacity=1 << max(map(index.count, batches)).bit_length())

    def count(
        self, contexts: Int[np.ndarray, "batch slots"], firsts: Int[Ints, " drawn"] | None = None
    ) -> int:
        """The capacity that a batch needs: for all words, or for the blocks with these `firsts`."""
        starts, stops = self._ranges(self._scoped(contexts)[0], firsts)
        return int((stops - starts).sum())

    def cells(
        self, contexts: Int[Array, "batch slots"], negatives: Negatives | None = None
    ) -> Cells:
        """The batch's cells: with a column for each word, or for each of the negatives.

        Any beyond `capacity` are left out.
        """
        (size, slots), (listed, scopes) = contexts.shape, self._scoped(contexts)
        starts, stops = self._ranges(listed, negatives and negatives.firsts)
        owners = np.append(size + np.arange(len(self.shared)), np.arange(size).repeat(slots))
        rows, pairs = _expand(jnp.asarray(starts), jnp.asarray(stops), owners, self.capacity)
        words = peek_rows(self.words, pairs)
        columns = negatives.columns(words) if negatives else words
        places = rows * (len(negatives.words) if negatives else self.vocabulary_size) + columns
        pairs, places = (
            jnp.where((pairs < 0) | (columns < 0), NOTHING, x) for x in (pairs, places)
        )
        return Cells(pairs, places, jnp.asarray(scopes), jnp.asarray(self.shared))

    def _scoped(
        self, contexts: Int[Ints, "batch slots"]
    ) -> tuple[Int[Ints, " listed"], Int[Ints, "batch scoped"]]:
        """The shared contexts followed by each token's others, and the scope matrix."""
        xp, own, scopes = contexts.__array_namespace__(), list(contexts.T), []
        for slot in self.scoped_slots:
            matches = own[slot][:, None] == self.shared[None, :]
            scopes.append(xp.where(matches.any(axis=1), matches.argmax(axis=1), NOTHING))
            own[slot] = xp.where(matches.any(axis=1), NOTHING, own[slot])
        others, matrix = (xp.stack(x, axis=1) if x else contexts[:, :0] for x in (own, scopes))
        return xp.concat([self.shared, others.ravel()]), matrix

    def _ranges(
        self, contexts: Int[Ints, " listed"], firsts: Int[Ints, " drawn"] | None
    ) -> tuple[Int[Ints, "listed ranges"], Int[Ints, "listed ranges"]]:
        """Where each context's pairs start and stop: all of them, or those near each block."""
        xp = contexts.__array_namespace__()
        base, shifts = self.first_buckets[contexts, None], self.shifts[contexts, None].astype("i4")
        if firsts is None:
            last = base + ((self.vocabulary_size - 1) >> shifts)
            return self.directory[base], self.directory[last + 1]
        buckets = firsts[None, :] >> shifts
        # A bucket that holds several of the blocks is read for the first of them only.
        is_new = buckets != xp.concat([xp.full(1, NOTHING, "i4"), firsts[:-1]])[None, :] >> shifts
        return self.directory[base + buckets], self.directory[base + buckets + is_new]


def _frequent(contexts: Int[np.ndarray, " tokens"], share: float) -> Int[np.ndarray, " frequent"]:
    return np.flatnonzero(np.bincount(contexts + 1)[1:] >= share * len(contexts))


def _expand(
    starts: Int[Array, "listed ranges"],
    stops: Int[Array, "listed ranges"],
    rows: Int[np.ndarray, " listed"],
    capacity: int,
) -> tuple[Int[Array, " capacity"], Int[Array, " capacity"]]:
    """The members of all ranges in turn, each with the entry of `rows` for its range; then -1."""
    if not (starts.size and capacity):
        return jnp.zeros(0, jnp.int32), jnp.zeros(0, jnp.int32)
    ends = jnp.cumsum((stops - starts).ravel())
    places = jnp.arange(capacity, dtype=jnp.int32)
    owners = jnp.cumsum(add_rows(jnp.zeros_like(places), ends, jnp.ones_like(ends)))
    members = places + (stops.ravel() - ends).at[owners].get(mode="clip")
    rows_of = jnp.asarray(rows.repeat(starts.shape[1]), jnp.int32).at[owners].get(mode="clip")
    return rows_of, jnp.where(places < ends[-1], members, NOTHING)
