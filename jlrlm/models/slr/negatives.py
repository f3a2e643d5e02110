"""Drawing the negatives of the sampled softmax, inside a compiled step.

Words are drawn in *blocks* of consecutive ids. The vocabulary is sorted by frequency, so the words
of a block deserve about the same inclusion probability. A context's sparse weights for one block
lie side by side, so finding them takes one look-up for each block instead of one for each word.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from jlrlm.arrays.subsets import inclusion_probs
from jlrlm.text.vocabulary import BOS, NOTHING

COUNT_POWER = 0.75  # Words are drawn in proportion to this power of their counts, as in word2vec.
FEWEST_BLOCKS = 16  # In a draw. Fewer would make the normaliser's estimate coarse.
LEAST_EFFICIENCY = 0.7  # Of a draw in blocks, beside one word by word.
GOLDEN_STRIDE = 0x9E3779B9  # 2^32 over the golden ratio, whose multiples spread most evenly.


class Negatives(NamedTuple):
    """One draw. Its words are the columns of a batch's scores."""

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
        """Draws about `samples` words. All can be drawn, or nothing would lower their scores."""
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
        xp, bits = phase.__array_namespace__(), _unit_bits(self.drawn)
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
