"""Drawing a step's negatives, and finding the batch's sparse weights, in arrays of fixed shape.

Words are drawn in *blocks* of consecutive ids. The vocabulary is sorted by frequency, so the words
of a block deserve about the same inclusion probability.

S is stored by context and then by word, so the weights that a batch needs lie in ranges, and
finding them takes one look-up for each block instead of one for each word. The ranges are laid end
to end, as a list of *cells* of the batch's score matrix.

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
from jaxtyping import Float, Int, UInt32

from jlrlm.arrays.rows import add_cells, add_rows, peek_rows, take_rows
from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.models.slr.pairs import Pairs
from jlrlm.text.vocabulary import BOS, NOTHING

COUNT_POWER = 0.75  # Words are drawn in proportion to this power of their counts, as in word2vec.
FEWEST_BLOCKS = 16  # In a draw. Fewer would make the normaliser's estimate coarse.
LEAST_EFFICIENCY = 0.7  # Of a draw in blocks, beside one word by word.
GOLDEN_STRIDE = 0x9E3779B9  # 2^32 over the golden ratio, whose multiples spread most evenly.
SHARED_FROM = 2  # Tokens in an average batch that must have a context for it to be shared.

Ints = Array | np.ndarray


class Negatives(NamedTuple):
    """One draw of negatives. Its words are the columns of a batch's scores."""

    words: Int[Array, " negatives"]  # -1 for `<s>`, and past the vocabulary's end.
    firsts: Int[Array, " drawn"]  # The first word of each drawn block, ascending.
    places: Int[Array, " blocks"]  # Where each of the vocabulary's blocks is in the draw, or -1.

    def columns(self, words: Int[Array, " n"]) -> Int[Array, " n"]:
        """The column of each word; negative if it was not drawn."""
        width = len(self.words) // len(self.firsts)
        bits = width.bit_length() - 1
        return self.places[words >> bits] * width + (words & (width - 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """Systematic sampling without replacement.

    The blocks' inclusion probabilities are laid end to end, and a comb with unit spacing picks from
    them. A 32-bit *phase* says where the comb starts. The arithmetic is in fixed point, so that
    the rarest block keeps its probability without float64.

    Attributes:
        edges: Where each block ends and the next begins.
        log_inclusion_probs: For each word, the log probability that a draw holds it.
        width: Words in a block, a power of two.
        drawn: Blocks in a draw.
    """

    edges: Int[Array | np.ndarray, " blocks-1"]
    log_inclusion_probs: Float[Array | np.ndarray, " words"]
    width: int = field(metadata={"static": True})
    drawn: int = field(metadata={"static": True})

    @classmethod
    def of(cls, counts: Int[np.ndarray, " words"], samples: int) -> "Sampler":
        """A sampler of about `samples` words. Any word can be drawn, so every score can fall."""
        weights = np.maximum(counts, 1) ** COUNT_POWER
        wanted = inclusion_probs(weights, samples)
        width = 1 << (max(samples // FEWEST_BLOCKS, 1).bit_length() - 1)
        while width > 1 and (
            LEAST_EFFICIENCY * _by_block(wanted, width).sum() * width > wanted.sum()
        ):
            width //= 2
        blocks = _by_block(weights, width)
        drawn = min(-(-samples // width), len(blocks))
        probs = inclusion_probs(blocks, drawn)
        edges = np.round(np.cumsum(probs)[:-1] * 2 ** _unit_bits(drawn)).astype(np.int32)
        return cls(
            edges, np.log(probs, dtype=np.float32).repeat(width)[: len(counts)], width, drawn
        )

    def first_words(
        self, phase: UInt32[Array | np.ndarray, " 1"]
    ) -> Int[Array | np.ndarray, " drawn"]:
        """The first word of each block that the comb picks, in NumPy or in JAX."""
        xp = phase.__array_namespace__()
        bits = _unit_bits(self.drawn)
        comb = (xp.arange(self.drawn, dtype=xp.int32) << bits) + (phase >> (32 - bits)).astype("i4")
        return xp.searchsorted(self.edges, comb, side="right").astype("i4") * self.width

    def draw(self, phase: UInt32[Array, ""]) -> Negatives:
        firsts = jnp.asarray(self.first_words(phase[None]))
        words = (firsts[:, None] + jnp.arange(self.width, dtype=jnp.int32)[None, :]).ravel()
        is_word = (words != BOS) & (words < len(self.log_inclusion_probs))
        places = jnp.full(len(self.edges) + 1, NOTHING, jnp.int32)
        places = places.at[firsts // self.width].set(jnp.arange(self.drawn, dtype=jnp.int32))
        return Negatives(jnp.where(is_word, words, NOTHING), firsts, places)


def _by_block(by_word: Float[np.ndarray, " words"], width: int) -> Float[np.ndarray, " blocks"]:
    return np.maximum.reduceat(by_word, np.arange(0, len(by_word), width))


def _unit_bits(drawn: int) -> int:
    """The comb's spacing is 2 to this power: the most with which all its teeth fit in an int32."""
    return 31 - drawn.bit_length()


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
        """The index for a text with these `contexts`, and negatives in blocks of `width` words."""
        size = pairs.shape[1]
        fanouts = pairs.fanouts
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
        """An index with room for every cell of each of these batches of contexts."""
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
        size, slots = contexts.shape
        listed, scopes = self._scoped(contexts)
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
        xp = contexts.__array_namespace__()
        own = list(contexts.T)
        scopes = []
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
        base = self.first_buckets[contexts, None]
        shifts = self.shifts[contexts, None].astype("i4")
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
    ends = _cumsum((stops - starts).ravel())
    places = jnp.arange(capacity, dtype=jnp.int32)
    owners = _cumsum(add_rows(jnp.zeros_like(places), ends, jnp.ones_like(ends)))
    members = places + (stops.ravel() - ends).at[owners].get(mode="clip")
    rows_of = jnp.asarray(rows.repeat(starts.shape[1]), jnp.int32).at[owners].get(mode="clip")
    return rows_of, jnp.where(places < ends[-1], members, NOTHING)


def _cumsum(counts: Int[Array, " n"]) -> Int[Array, " n"]:
    """`jnp.cumsum`. On a CPU, a plain loop is eight times as fast as XLA's parallel algorithm."""

    def loop(counts: Array) -> Array:
        zero = jnp.zeros_like(counts[0])
        return jax.lax.scan(lambda total, n: (total + n, total + n), zero, counts, unroll=8)[1]

    return jax.lax.platform_dependent(counts, cpu=loop, default=jnp.cumsum)
