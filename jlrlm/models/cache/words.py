"""What the training text says about how each word recurs, and which words share a topic."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.checks import SMALLEST, Arrays, floats, require
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, EOS, UNK

if TYPE_CHECKING:
    from scipy import sparse

PASSAGE = 150  # Tokens. The training text is cut into passages, each taken to have one topic.
SHORT_PASSAGE = 20
TOPICS = 64
MOST_TOPICAL = 10_000  # Only the commonest words have topic vectors, which bounds a token's cost.
NAT_SCALE = 8  # Log probabilities are divided by this, so that all terms are of about unit size.
TRAITS = ("known", "rarity", "burstiness", "short burstiness", "sentence end", "unknown")


class WordTable(NamedTuple):
    """Facts about each word. `unigram` and `traits` have a last row for words not in training.

    Attributes:
        traits: Numbers by which a word's weights differ from other words', named in `TRAITS`. A
            word whose traits are all zero is never boosted.
        vectors: Of unit length, from latent semantic analysis (Bellegarda, 2000).
        idf: Inverse document frequencies: how much each word says about the topic.
    """

    unigram: Float[np.ndarray, " words+1"]
    traits: Float[np.ndarray, "words+1 traits"]
    vectors: Float[np.ndarray, "topical topics"]
    idf: Float[np.ndarray, " topical"]

    @classmethod
    def of(cls, corpus: Corpus, *, counts_unknown: bool) -> "WordTable":
        """The table for a text. With `counts_unknown`, `<unk>` is treated as a word."""
        size = len(corpus.vocabulary) + 1
        counts = np.bincount(corpus.targets, minlength=size)
        unigram = (counts + 0.5) / len(corpus)
        long, short = (_passages(corpus.targets, size, n) for n in (PASSAGE, SHORT_PASSAGE))
        rarity = -np.log(unigram) / NAT_SCALE
        is_end = np.arange(size) == EOS
        bursts = (_burstiness(passages, counts) for passages in (long, short))
        traits = np.column_stack([np.ones(size), rarity, *bursts, is_end, np.zeros(size)])
        traits[[BOS] if counts_unknown else [BOS, UNK]] = 0
        arrays = unigram, traits, *_topics(long[:, : min(size - 1, MOST_TOPICAL)])
        return cls(*(array.astype(np.float32) for array in arrays))

    @classmethod
    def from_arrays(cls, arrays: Arrays, words: int) -> "WordTable":
        """A model that was adapted since has more `words` than the table."""
        unigram = floats(arrays, "unigram", None, least=SMALLEST)
        vectors = floats(arrays, "vectors", min(len(unigram) - 1, MOST_TOPICAL), None)
        require(len(unigram) <= words + 1, "its cache has more words than its vocabulary")
        traits = floats(arrays, "traits", len(unigram), len(TRAITS))
        return cls(unigram, traits, vectors, floats(arrays, "idf", len(vectors)))


def _passages(words: Int[np.ndarray, " tokens"], size: int, length: int) -> "sparse.csr_array":
    """The count of each word in each run of `length` tokens."""
    from scipy import sparse  # Slow to import, and scoring has no use for it.

    rows = np.arange(len(words)) // length
    return sparse.csr_array((np.ones(len(words), np.float32), (rows, words)), (rows[-1] + 1, size))


def _burstiness(
    passages: "sparse.csr_array", counts: Int[np.ndarray, " words"]
) -> Float[np.ndarray, " words"]:
    """Residual IDF (Church and Gale, 1995): a bursty word is in fewer passages than by chance.

    Two passages are added to each side, so that a rare word's figure stays near zero.
    """
    total, size = passages.shape
    expected = -total * np.expm1(-counts / total)
    return np.log((expected + 2) / (np.bincount(passages.indices, minlength=size) + 2))


def _topics(
    passages: "sparse.csr_array",
) -> tuple[Float[np.ndarray, "words topics"], Float[np.ndarray, " words"]]:
    """Word vectors from a randomised SVD (Halko et al., 2011) of the passages' tf-idf weights."""
    total, size = passages.shape
    idf = np.log(total / np.bincount(passages.indices, minlength=size).clip(min=1))
    weights = passages.log1p().multiply(idf[None, :]).tocsr()
    lengths = np.sqrt(weights.power(2).sum(axis=1))
    weights = weights.multiply(1 / lengths.clip(min=1e-9)[:, None]).tocsr()
    basis = np.random.default_rng(0).standard_normal((size, min(TOPICS + 20, total, size)))
    for _ in range(3):
        basis = np.linalg.qr(weights.T @ (weights @ basis)).Q
    _, spectrum, rotation = np.linalg.svd(weights @ basis, full_matrices=False)
    # The first direction is the mean passage, which says nothing about a topic.
    vectors = (basis @ rotation.T * np.sqrt(spectrum))[:, 1 : 1 + min(TOPICS, total // 2)]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-6), idf
