"""The evidence that a document gives for each word. A word's boost is a weighted sum of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.models.cache.words import NAT_SCALE
from jlrlm.text.vocabulary import NOTHING

# In tokens. A use of a word counts for exp(-age / scale).
PHRASE, SENTENCE, PASSAGE, DOCUMENT = SCALES = 3, 20, 150, 1_500
HORIZON = 12  # Scales, after which a use counts for nothing.
TOPIC_SCALES = SENTENCE, PASSAGE
# N-grams of the document: how far back the words that must match lie, and the scale.
NGRAMS = (
    ((1,), DOCUMENT),
    ((1,), PASSAGE),
    ((2,), DOCUMENT),
    ((1, 2), DOCUMENT),
    ((1, 2, 3), DOCUMENT),
)
LONGEST_MATCH = 3

# With a weight of one, a signal ln(1 + c * share / p) interpolates p with c times the document's
# own share of the word. These are the c, near the weights of a classical linear cache.
WORD_SHARE, NGRAM_SHARE = 0.05, 0.1
TOPIC_DAMPING = 3.0  # Added to the length of the document's vector: a word or two say little.

# The first signals have a weight for every trait of a word, and the others just one.
SIGNALS, SIGNALS_BY_TRAIT = 33, 9
INTERPOLATING = 9  # The number of the signal that is a classical cache.

Signal = Float[np.ndarray, "batch cached"]


@dataclass(frozen=True, eq=False)
class Recent:
    """The words of a batch of documents.

    Attributes:
        tokens: Each row's document, newest last, padded on the left with -1.
        columns: For each token, its word's number among the `size` cached words. The padding's
            is `size`.
    """

    tokens: Int[np.ndarray, "batch width"]
    columns: Int[np.ndarray, "batch width"]
    size: int

    @cached_property
    def counts(self) -> dict[int, Signal]:
        """At each scale, the decayed count of each word."""
        counts = {}
        for scale in SCALES:
            cells = self._cells[:, -HORIZON * scale :]
            decay = np.exp(-self._ages[-HORIZON * scale :] / scale)
            counts[scale] = self._added(cells.ravel(), np.tile(decay, len(cells)))
        return counts

    @cached_property
    def is_cached(self) -> Bool[np.ndarray, "batch cached"]:
        return self.counts[DOCUMENT] > 0

    def last_ages(self) -> Signal:
        """How long ago each word was last used; 0 if it was not."""
        ages = np.zeros((len(self.tokens), self.size + 1), np.float32)
        each = np.tile(self._ages.astype(np.float32), len(ages))
        ages.reshape(-1)[self._cells.ravel()] = each  # The last assignment stays.
        return ages[:, :-1]

    def ngram_counts(self, backs: tuple[int, ...], scale: int) -> Signal:
        """Decayed counts of the uses where the tokens `backs` earlier were as they are now."""
        places = np.flatnonzero(reduce(np.logical_and, map(self._matches.__getitem__, backs)))
        decay = np.exp(-self._ages[places % len(self._ages)] / scale)
        return self._added(self._cells.ravel()[places], decay)

    @cached_property
    def _ages(self) -> Float[np.ndarray, " width"]:
        return np.arange(self.tokens.shape[1], 0, -1, dtype=float)

    @cached_property
    def _cells(self) -> Int[np.ndarray, "batch width"]:
        return self.columns + (self.size + 1) * np.arange(len(self.tokens))[:, None]

    @cached_property
    def _matches(self) -> dict[int, Bool[np.ndarray, "batch width"]]:
        matches = {back: np.zeros(self.tokens.shape, bool) for back in range(1, LONGEST_MATCH + 1)}
        for back in range(1, min(LONGEST_MATCH + 1, self.tokens.shape[1])):
            now = self.tokens[:, -back, None]
            matches[back][:, back:] = (self.tokens[:, :-back] == now) & (now != NOTHING)
        return matches

    def _added(
        self, cells: Int[np.ndarray, " uses"], weights: Float[np.ndarray, " uses"]
    ) -> Signal:
        totals = np.bincount(cells, weights, len(self.tokens) * (self.size + 1))
        return totals.reshape(len(self.tokens), -1)[:, :-1].astype(np.float32)


def topic_vectors(
    recent: Recent, weighted: Float[np.ndarray, "cached topics"]
) -> list[Float[np.ndarray, "batch topics"]]:
    """The document's topic at each of `TOPIC_SCALES`: the direction of its words' vectors."""
    sums = (recent.counts[scale] @ weighted for scale in TOPIC_SCALES)
    return [s / (np.linalg.norm(s, axis=1, keepdims=True) + TOPIC_DAMPING) for s in sums]


def cached_signals(
    recent: Recent, log_base: Signal, unigram: Float[np.ndarray, " cached"], cosines: list[Signal]
) -> Iterator[Signal]:
    """The signals that are zero for a word outside the document. They follow the topic's two."""
    counts = recent.counts
    is_cached = recent.is_cached.astype(np.float32)
    base = np.exp(log_base)
    surprise = -log_base / NAT_SCALE
    ages = recent.last_ages()
    log_counts = {scale: _log1p(counts[scale]) for scale in SCALES}
    ngrams = [recent.ngram_counts(*ngram) for ngram in NGRAMS]

    # Frequency and recency.
    yield is_cached
    yield from log_counts.values()
    yield _log1p(ages) / NAT_SCALE
    yield _log1p(ngrams[0])
    yield from (_log1p(WORD_SHARE / s * counts[s] / base) for s in (DOCUMENT, PASSAGE))
    yield from (_log1p(counts[s] * (WORD_SHARE / s / unigram)[None, :]) for s in SCALES)
    yield from ((ages == age).astype(np.float32) for age in (1, 2))  # Stutters and restarts.

    # What the base model expects already needs less of a boost.
    yield is_cached * base
    yield from (surprise * s for s in (is_cached, log_counts[SENTENCE], log_counts[PASSAGE]))
    yield from (is_cached * cosine for cosine in cosines)

    # What followed the same words before.
    yield from map(_log1p, ngrams[1:])
    for own in ngrams:
        yield _log1p(own * (NGRAM_SHARE / (1 + own.sum(axis=1, keepdims=True))) / base)
    yield is_cached * _log1p(ngrams[0].sum(axis=1, keepdims=True))


def _log1p(x: Signal) -> Signal:
    """ln(1 + x), to within 1e-7. `np.log1p` is more exact, but several times slower."""
    return np.log(x + 1)
