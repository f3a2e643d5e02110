"""The ensemble's probabilities in JAX. `model` is their NumPy twin.

Each order is a mixture. A context shares its mass among its kept n-grams, the components of its
low-rank terms, and the order below; a component is a distribution over its slice's words.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.arrays.segments import (
    TINY,
    Segments,
    safe_log,
    segment_softmax,
    softmax_with_rest,
    to_dense,
)
from jlrlm.core.ngrams import NgramCounts
from jlrlm.models.counted import Windows, Words
from jlrlm.models.plre.factors import Factors, Ragged
from jlrlm.models.plre.model import Level, PlreModel


class LevelParams(NamedTuple):
    """One order, as logits. `left` and `right` have an array for each low-rank term.

    Attributes:
        kept: Of each n-gram. With `left`, they compete with zero for the order below.
        left: Of each context's components, end to end.
        right: Of each word of a slice under each of the slice's components, end to end.
    """

    kept: Float[Array, " ngrams"]
    left: tuple[Float[Array, " _entries"], ...]
    right: tuple[Float[Array, " _entries"], ...]


class Params(NamedTuple):
    """Equation 12 of Parikh et al. (2014), as logits. `levels` run from the bigrams up."""

    unigram: Float[Array, " vocabulary"]
    levels: tuple[LevelParams, ...]


class Probs(NamedTuple):
    unigram: Float[Array, " vocabulary"]
    levels: tuple[LevelParams, ...]
    backoffs: tuple[Float[Array, " _contexts"], ...]


class Rows(NamedTuple):
    """By depth, each token's context and n-gram, or -1."""

    contexts: Int[Array, "order batch"]
    ngrams: Int[Array, "order batch"]


def interpolate(unigram: Array, levels: Iterable[tuple[Array, Array]]) -> Array:
    """Log probabilities, given what each order has of its own and its weight for the one below."""
    probs = unigram
    for own, backoff in levels:
        probs = own + backoff * probs
    return safe_log(probs)


class Term(NamedTuple):
    """Where one term's factors lie in `LevelParams`."""

    left: Segments  # By context.
    right: Segments  # By column, which is an n-gram one depth up.
    components: Int[Array, " entries"]  # Entries of `right` that share one sum to one.
    is_seen: Bool[Array, " entries"]

    @classmethod
    def of(cls, factors: Factors, counts: NgramCounts, depth: int) -> "Term":
        left, right = (Segments.of(side.lengths) for side in factors)
        slices = counts.index.contexts(depth - 1)
        columns = np.asarray(right.owners)
        # A component is named by its entry in the first column of its slice.
        shifts = factors.right.starts - factors.right.starts[np.searchsorted(slices, slices)]
        components = (np.arange(len(columns)) - shifts[columns]).astype(np.int32)
        return cls(
            left, right, *jax.device_put((components, counts.counts[depth - 1][columns] > 0))
        )

    def entries(
        self, left: Array, right: Array, context: Int[Array, ""], columns: Int[Array, " columns"]
    ) -> Float[Array, " columns"]:
        """Part of one row of the low-rank matrix."""
        own = take_rows(left, self.left.members(context))
        others = take_rows(right, self.right.members(columns))
        return (own[None, :] * others).sum(axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """Meets `counted_likelihood.Likelihood`. The first two fields run from the unigrams up."""

    ngrams: tuple[Segments, ...]  # By context.
    words: tuple[Int[Array, " _ngrams"], ...]
    is_seen: Bool[Array, " vocabulary"]
    terms: tuple[tuple[Term, ...], ...]

    @classmethod
    def of(cls, model: PlreModel) -> "Likelihood":
        counts = model.counts
        index = model.counts.index
        depths = range(model.order)
        fanouts = (np.bincount(index.contexts(d), minlength=index.num_contexts(d)) for d in depths)
        return cls(
            tuple(map(Segments.of, fanouts)),
            tuple(jnp.asarray(index.words(depth), jnp.int32) for depth in depths),
            jnp.asarray(counts.counts[0] > 0),
            tuple(
                tuple(Term.of(factors, counts, depth) for factors in level.terms)
                for depth, level in enumerate(model.levels, 1)
            ),
        )

    def params_of(self, model: PlreModel) -> Params:
        levels = []
        for level, ngrams in zip(model.levels, self.ngrams[1:], strict=True):
            shares = [
                Ragged(np.asarray(ngrams.lengths), level.kept),
                *(t.left for t in level.terms),
            ]
            kept, *left = (
                safe_log(x.values) - np.repeat(safe_log(level.backoff), x.lengths) for x in shares
            )
            right = tuple(safe_log(term.right.values) for term in level.terms)
            levels.append(LevelParams(kept, tuple(left), right))
        return Params(safe_log(np.where(self.is_seen, model.unigram, 1)), tuple(levels))

    def constrain(self, params: Params) -> Probs:
        levels = []
        backoffs = []
        for level, ngrams, terms in zip(params.levels, self.ngrams[1:], self.terms, strict=True):
            logits = (level.kept, *level.left)
            owners = (ngrams, *(term.left for term in terms))
            shares, backoff = softmax_with_rest(
                jnp.concatenate(logits), jnp.concatenate([x.owners for x in owners]), len(ngrams)
            )
            kept, *left = jnp.split(shares, list(accumulate(map(len, logits[:-1]))))
            right = (
                segment_softmax(jnp.where(term.is_seen, x, -jnp.inf), term.components, len(x))
                for term, x in zip(terms, level.right, strict=True)
            )
            levels.append(LevelParams(kept, tuple(left), tuple(right)))
            backoffs.append(backoff)
        unigram = jnp.maximum(jax.nn.softmax(params.unigram, where=self.is_seen), TINY)
        return Probs(jnp.where(self.is_seen, unigram, 0), tuple(levels), tuple(backoffs))

    def restore(self, model: PlreModel, probs: Probs) -> PlreModel:
        unigram, new_levels, backoffs = jax.device_get(probs)
        levels = []
        for old, new, backoff in zip(model.levels, new_levels, backoffs, strict=True):
            terms = (
                Factors(Ragged(term.left.lengths, left), Ragged(term.right.lengths, right))
                for term, left, right in zip(old.terms, new.left, new.right, strict=True)
            )
            levels.append(Level(new.kept, backoff, tuple(terms)))
        return replace(model, unigram=unigram.astype(float), levels=tuple(levels))

    def look_up(self, model: PlreModel, windows: Windows, words: Words) -> Rows:
        contexts = model.counts.index.find_contexts(windows)
        ngrams = [model.counts.index.find(d, rows, words) for d, rows in enumerate(contexts)]
        return Rows(*jax.device_put((np.stack(contexts), np.stack(ngrams))))

    def log_probs(self, probs: Probs, rows: Rows) -> Float[Array, " batch"]:
        def level(depth: int) -> tuple[Array, Array]:
            own = take_rows(probs.levels[depth - 1].kept, rows.ngrams[depth])
            own += jax.vmap(lambda *token: self._low_rank(probs, depth, *token)[0])(
                rows.contexts[depth], rows.ngrams[depth - 1][:, None]
            )
            return own, self._backoffs(probs, rows, depth)

        return interpolate(probs.unigram[rows.ngrams[0]], map(level, range(1, len(self.ngrams))))

    def next_log_probs(self, probs: Probs, rows: Rows) -> Float[Array, "batch vocabulary"]:
        def level(depth: int) -> tuple[Array, Array]:
            ngrams, columns = (self.ngrams[d].members(rows.contexts[d]) for d in (depth, depth - 1))
            # One history at a time, as each gathers [columns, rank] numbers.
            low_rank = jax.lax.map(
                jax.checkpoint(lambda token: self._low_rank(probs, depth, *token)),
                (rows.contexts[depth], columns),
            )
            own = to_dense(
                jnp.hstack([take_rows(probs.levels[depth - 1].kept, ngrams), low_rank]),
                jnp.hstack(
                    [
                        take_rows(self.words[depth], ngrams),
                        take_rows(self.words[depth - 1], columns),
                    ]
                ),
                len(probs.unigram),
            )
            return own, self._backoffs(probs, rows, depth)[:, None]

        unigram = jnp.tile(probs.unigram, (rows.contexts.shape[1], 1))
        return interpolate(unigram, map(level, range(1, len(self.ngrams))))

    def _low_rank(self, probs: Probs, depth: int, context: Array, columns: Array) -> Array:
        _, left, right = probs.levels[depth - 1]
        terms = zip(self.terms[depth - 1], left, right, strict=True)
        nothing = jnp.zeros(len(columns), probs.unigram.dtype)
        return sum((term.entries(a, b, context, columns) for term, a, b in terms), nothing)

    def _backoffs(self, probs: Probs, rows: Rows, depth: int) -> Float[Array, " batch"]:
        contexts = rows.contexts[depth]
        return jnp.where(contexts >= 0, take_rows(probs.backoffs[depth - 1], contexts), 1)
