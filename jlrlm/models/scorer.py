"""Next-word distributions as a pure JAX function, for decoders that run inside `jit`.

The host's packed 64-bit keys become compressed rows, searched with 32-bit integers. A context has
any number of successors, so they are written in a loop whose length follows the data.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.core.ngrams import NgramIndex
from jlrlm.errors import SettingError
from jlrlm.models.slr.features import Context, FeatureMap
from jlrlm.models.slr.likelihood import tensor_term
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, EOS, NOTHING, UNK

RUN, RUNS_AT_ONCE = 16, 512  # Successors are written in runs, which share a search for their row.

Words = Int[Array, "batch window"]
Scores = Float[Array, "batch vocabulary"]


class Compressed(NamedTuple):
    """Row r has `words[starts[r]:starts[r + 1]]`, ascending, and a weight for each."""

    starts: Int[Array, " rows+1"]
    words: Int[Array, " entries"]
    weights: Float[Array, " entries"] | None

    @classmethod
    def of(
        cls, keys: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None
    ) -> "Compressed":
        starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
        return cls(*jax.device_put((starts.astype("i4"), (keys % shape[1]).astype("i4"), weights)))

    def span(self, rows: Int[Array, " n"]) -> tuple[Array, Array]:
        """Row -1 is empty."""
        return self.starts[jnp.maximum(rows, 0)], self.starts[rows + 1]

    def find(self, rows: Int[Array, " n"], words: Int[Array, " n"]) -> Int[Array, " n"]:
        """The entry of each word in its row, or -1."""

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bounds
            middle = low + (high - low) // 2
            is_later = (low < high) & (take_rows(self.words, middle) < words)
            return jnp.where(is_later, middle + 1, low), jnp.where(is_later, high, middle)

        _, stops = bounds = self.span(rows)
        at, _ = jax.lax.while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, bounds)
        return jnp.where((at < stops) & (take_rows(self.words, at) == words), at, NOTHING)

    def write(
        self, scores: Scores, rows: Int[Array, "batch slots"], over: Array | None = None
    ) -> Scores:
        """Add the weights of each history's rows or, given `over`, overwrite with them plus it."""
        if not (rows.size and self.words.size):
            return scores
        starts, stops = self.span(rows.ravel())
        ends = jnp.cumsum(runs := -((starts - stops) // RUN))

        def write_runs(turn: Array, scores: Scores) -> Scores:
            assert self.weights is not None
            numbers = turn * RUNS_AT_ONCE + jnp.arange(RUNS_AT_ONCE, dtype=ends.dtype)
            lists = jnp.minimum(jnp.searchsorted(ends, numbers, side="right"), len(ends) - 1)
            firsts = starts[lists] + (numbers - ends[lists] + runs[lists]) * RUN
            at = firsts[:, None] + jnp.arange(RUN, dtype=firsts.dtype)[None, :]
            words = jnp.where(at < stops[lists, None], self.words[at], scores.shape[1])
            owners = lists[:, None] // rows.shape[1]
            if over is None:
                return scores.at[owners, words].add(self.weights[at], mode="drop")
            return scores.at[owners, words].set(self.weights[at] + over[owners], mode="drop")

        return jax.lax.fori_loop(0, -(-ends[-1] // RUNS_AT_ONCE), write_runs, scores)


def _levels(index: NgramIndex, weights: tuple[np.ndarray | None, ...]) -> list[Compressed]:
    """The n-grams from the bigrams up, as far as there are `weights`."""
    return [
        Compressed.of(index.keys[depth], (index.num_contexts(depth), index.vocabulary_size), own)
        for depth, own in enumerate(weights, 1)
    ]


def _context(levels: list[Compressed], words: Words, length: int) -> Int[Array, " batch"]:
    """The row of each history's last `length` words, or -1."""
    if not length:
        return jnp.zeros(len(words), words.dtype)
    rows, *later = words[:, -length:].T
    for level, word in zip(levels, later, strict=False):
        rows = level.find(rows, word)
    return rows


class Backoff(NamedTuple):
    unigram: Float[Array, " vocabulary"]
    levels: list[Compressed]
    backoffs: tuple[Float[Array, " contexts"], ...]

    @classmethod
    def of(cls, model: BackoffModel) -> "Backoff":
        unigram, backoffs = jax.device_put((model.listed[0], model.backoffs))
        return cls(unigram, _levels(model.index, model.listed[1:]), backoffs)

    def __call__(self, words: Words) -> Scores:
        contexts = [_context(self.levels, words, n) for n in range(1, len(self.levels) + 1)]
        # What is listed at one depth pays the back-off weights of all the longer contexts.
        dues = [jnp.zeros(len(words), self.unigram.dtype)]
        for backoffs, rows in zip(self.backoffs[::-1], contexts[::-1], strict=True):
            dues.insert(0, dues[0] + take_rows(backoffs, rows))
        scores = self.unigram[None, :] + dues[0][:, None]
        for level, rows, due in zip(self.levels, contexts, dues[1:], strict=True):
            scores = level.write(scores, rows[:, None], due)
        return scores


class Slots(NamedTuple):
    """A `FeatureMap` under fixed factor values. A slot then follows from one word or context."""

    by_word: Int[Array, "vocabulary+1 slots"]  # The last line is for no word.
    lags: Int[Array, " slots"]  # How far back each slot's word is.
    by_context: dict[int, Int[Array, " contexts+1"]]  # By the context's length.
    scales: Float[Array, " slots+contexts"]

    @classmethod
    def of(cls, features: FeatureMap, model: SlrModel, values: np.ndarray) -> "Slots":
        both = list(zip(features.templates, features.tables, strict=True))
        of_words = [(kind, table) for kind, table in both if not isinstance(kind, Context)]
        of_contexts = sorted(
            (kind.length, kind.scales[0], np.append(table, NOTHING).astype("i4"))
            for kind, table in both
            if isinstance(kind, Context)
        )
        simple = FeatureMap(tuple(kind for kind, _ in of_words), tuple(t for _, t in of_words))
        words = np.append(np.arange(len(model.vocabulary)), NOTHING)[:, None]
        every = np.broadcast_to(words, (len(words), max(simple.window, 1)))
        view = model.view(Histories(every, (), values.repeat(len(words), axis=0)))
        lags = np.array([lag for kind in simple.templates for lag in kind.slot_lags(view)], "i4")
        scales = np.append(simple.scales(view), [x for _, x, _ in of_contexts]).astype("f4")
        by_context = {length: table for length, _, table in of_contexts}
        return cls(*jax.device_put((simple.rows(view), lags, by_context, scales)))

    def __call__(self, levels: list[Compressed], words: Words) -> Int[Array, "batch slots"]:
        of_words = self.by_word[words[:, -1 - self.lags], jnp.arange(len(self.lags))[None, :]]
        of_contexts = (
            self.by_context[n][_context(levels, words, n)] for n in sorted(self.by_context)
        )
        return jnp.column_stack([of_words, *of_contexts])


class SparseLowRank(NamedTuple):
    levels: list[Compressed]
    features: Slots
    contexts: Slots
    history: Float[Array, "features rank"]
    core: Float[Array, "k k rank"]
    word: Float[Array, "vocabulary rank"]  # With the corrections of the fixed values.
    bias: Float[Array, " vocabulary"]
    sparse: Compressed

    @classmethod
    def of(cls, model: SlrModel, values: Int[np.ndarray, "1 active"]) -> "SparseLowRank":
        history, word, bias, sparse, correction, (core,) = model.parameters
        own = correction[values[values >= 0]] if correction.size else ()
        word = sum((word @ up.T @ down for down, up in own), word)
        return cls(
            _levels(model.counts.index, (None,) * (model.order - 2)),
            Slots.of(model.features, model, values),
            Slots.of(model.contexts, model, values),
            jnp.asarray(history),
            jnp.asarray(core),
            jnp.asarray(word),
            jnp.asarray(bias),
            Compressed.of(model.pairs.keys, model.pairs.shape, sparse),
        )

    def __call__(self, words: Words) -> Scores:
        rows = self.features(self.levels, words)
        found = take_rows(self.history, rows.ravel()).reshape(*rows.shape, self.word.shape[1])
        vectors = jnp.sum(self.features.scales[None, :, None] * found, axis=1)
        if self.core.size:
            vectors += tensor_term(self.core, found[:, 0], found[:, 1])
        scores = jnp.matmul(vectors, self.word.T, precision="highest") + self.bias[None, :]
        scores = self.sparse.write(scores, self.contexts(self.levels, words))
        return jax.nn.log_softmax(scores, axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scorer:
    """A model as a tree of arrays. Pass it to a jitted function as an argument, and call it there.

    Attributes:
        window: The words of history that it reads.
    """

    _distribution: Backoff | SparseLowRank
    window: int = field(metadata={"static": True})
    vocabulary_size: int = field(metadata={"static": True})

    @classmethod
    def of(cls, model: Model, values: Int[np.ndarray, "1 active"]) -> "Scorer":
        sizes = max(model.window, 1), len(model.vocabulary)
        if isinstance(model, BackoffModel):
            return cls(Backoff.of(model), *sizes)
        if isinstance(model, SlrModel):
            return cls(SparseLowRank.of(model, values), *sizes)
        raise SettingError(
            "Only slr and back-off models score inside jit. Export this one, and load that file."
        )

    def __call__(self, histories: ArrayLike) -> Float[Array, "... vocabulary"]:
        """The natural log probability of every word after each history.

        A history is word ids along the last axis, newest last, of any length. -1 pads it on the
        left, and an id past the vocabulary is an unknown word, with no affixes.
        """
        given = jnp.atleast_1d(jnp.asarray(histories, jnp.int32))
        words = given.reshape(int(np.prod(given.shape[:-1])), given.shape[-1])[:, -self.window :]
        words = jnp.pad(words, ((0, 0), (self.window - words.shape[1], 0)), constant_values=NOTHING)
        words = jnp.where(words < self.vocabulary_size, jnp.maximum(words, NOTHING), UNK)
        return self._distribution(words).reshape(*given.shape[:-1], self.vocabulary_size)

    def start(self, batch: int) -> Words:
        """Histories at the start of a sentence."""
        return jnp.full((batch, self.window), NOTHING, jnp.int32).at[:, -1].set(BOS)

    def advance(self, histories: Words, words: Int[Array, " batch"]) -> Words:
        """The histories one word later. After `</s>`, a new sentence starts."""
        later = jnp.column_stack([histories[:, 1:], words.astype(histories.dtype)])
        return jnp.where((words == EOS)[:, None], self.start(len(words)), later)
