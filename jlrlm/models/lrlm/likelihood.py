"""The model's probabilities in JAX. `model` is their NumPy twin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.arrays.segments import TINY, Segments, safe_log, softmax_with_rest, to_dense
from jlrlm.core.ngrams import search
from jlrlm.models.counted import Windows, Words, pad_starts
from jlrlm.models.lrlm.model import LrlmModel


class Params(NamedTuple):
    """Equation 6 of Hutchinson et al. (2011), as logits.

    Attributes:
        weights: Their softmax is lambda.
        factors: Their softmax over the words is F_p. A word that training never saw at a position
            has no probability there, whatever its logits.
        corrections: For each corrected n-gram, against zero for its history's low-rank part.
    """

    weights: Float[Array, " rank"]
    factors: Float[Array, "order vocabulary rank"]
    corrections: Float[Array, " corrections"]


class Probs(NamedTuple):
    weights: Float[Array, " rank"]
    factors: Float[Array, "order vocabulary rank"]
    corrections: Float[Array, " corrections"]
    left_over: Float[Array, " histories"]  # For the low-rank part, after a corrected history.


class Rows(NamedTuple):
    ngrams: Int[Array, "order batch"]
    histories: Int[Array, " batch"]  # Among those that have corrections, or -1.


def posteriors(
    weights: Float[Array, " rank"],
    factors: Sequence[Float[Array, "vocabulary rank"]],
    history: Sequence[Int[Array, " batch"]],
) -> Float[Array, "#batch rank"]:
    """p(r|h), given a word or -1 for each position. A word with a row of zeros tells nothing."""
    scores = safe_log(weights)[None, :]
    for factor, words in zip(factors, history, strict=False):
        rows = take_rows(factor, words)
        scores += jnp.where(rows > 0, safe_log(rows), 0)
    return jax.nn.softmax(scores)


def conditional_probs(
    weights: Float[Array, " rank"],
    factors: Sequence[Float[Array, "vocabulary rank"]],
    ngrams: Sequence[Int[Array, " batch"]],
) -> Float[Array, " batch"]:
    """Equation 7: the probability of each n-gram's last word, given the others."""
    return (posteriors(weights, factors, ngrams[:-1]) * factors[-1][ngrams[-1]]).sum(axis=1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """Meets `counted_likelihood.Likelihood`."""

    is_seen: Bool[Array, "order vocabulary 1"]
    corrections: Segments  # By history.
    corrected_words: Int[Array, " corrections"]

    @classmethod
    def of(cls, model: LrlmModel) -> "Likelihood":
        contexts, words = np.divmod(_correction_keys(model), len(model.vocabulary))
        by_history = Segments.of(np.unique(contexts, return_counts=True)[1])
        is_seen = model.factors.any(axis=2, keepdims=True)
        return cls(jnp.asarray(is_seen), by_history, jnp.asarray(words, jnp.int32))

    def params_of(self, model: LrlmModel) -> Params:
        sparse = np.concatenate([[], *(model.corrections.probs if model.corrections else ())])
        owners = np.asarray(self.corrections.owners)
        odds = sparse / np.maximum(1 - np.bincount(owners, sparse)[owners], TINY)
        factors = np.where(self.is_seen, safe_log(model.factors), 0)
        return Params(safe_log(model.weights), factors, safe_log(odds))  # type: ignore[arg-type]

    def constrain(self, params: Params) -> Probs:
        factors = jax.nn.softmax(params.factors, axis=1, where=self.is_seen)
        return Probs(
            jnp.maximum(jax.nn.softmax(params.weights), TINY),
            jnp.where(self.is_seen, jnp.maximum(factors, TINY), 0),
            *softmax_with_rest(params.corrections, self.corrections.owners, len(self.corrections)),
        )

    def restore(self, model: LrlmModel, probs: Probs) -> LrlmModel:
        weights, factors, sparse, _ = map(np.asarray, probs)
        order = np.argsort(-weights, kind="stable")
        corrections = model.corrections
        if corrections:
            ends = np.cumsum([len(rows) for rows in corrections.rows])
            corrections = replace(corrections, probs=tuple(np.split(sparse, ends[:-1])))
        factors = factors.take(order, axis=2)
        return replace(model, weights=weights[order], factors=factors, corrections=corrections)

    def look_up(self, model: LrlmModel, windows: Windows, words: Words) -> Rows:
        index = model.counts.index
        corrected = np.full(len(words), -1)
        histories = np.unique(_correction_keys(model) // index.vocabulary_size)
        for depth, contexts in enumerate(index.find_contexts(windows)):
            found = search(histories, _first_context(model, depth) + contexts)
            corrected = np.where((contexts >= 0) & (found >= 0), found, corrected)
        return Rows(*jax.device_put((np.vstack([pad_starts(windows).T, words]), corrected)))

    def log_probs(self, probs: Probs, rows: Rows) -> Float[Array, " batch"]:
        left_over, sparse, words = self._corrections(probs, rows)
        own = jnp.where(words == rows.ngrams[-1][:, None], sparse, 0).sum(axis=1)
        low_rank = conditional_probs(probs.weights, list(probs.factors), list(rows.ngrams))
        return safe_log(own + left_over * low_rank)

    def next_log_probs(self, probs: Probs, rows: Rows) -> Float[Array, "batch vocabulary"]:
        left_over, sparse, words = self._corrections(probs, rows)
        shares = posteriors(probs.weights, list(probs.factors), list(rows.ngrams[:-1]))
        low_rank = jnp.matmul(shares, probs.factors[-1].T, precision="highest")
        return safe_log(to_dense(sparse, words, low_rank.shape[1]) + left_over[:, None] * low_rank)

    def _corrections(self, probs: Probs, rows: Rows) -> tuple[Array, Array, Array]:
        """What each history leaves to the low-rank part, its corrections, and their words."""
        at = self.corrections.members(rows.histories)
        left_over = jnp.where(rows.histories >= 0, take_rows(probs.left_over, rows.histories), 1)
        return left_over, take_rows(probs.corrections, at), take_rows(self.corrected_words, at)


def _correction_keys(model: LrlmModel) -> Int[np.ndarray, " corrections"]:
    """Context times words, plus word. Contexts are numbered on through the depths."""
    index = model.counts.index
    levels = model.corrections.rows if model.corrections else ()
    keys = (
        index.keys[depth][rows] + _first_context(model, depth) * index.vocabulary_size
        for depth, rows in enumerate(levels)
    )
    return np.concatenate([np.empty(0, np.int64), *keys])


def _first_context(model: LrlmModel, depth: int) -> int:
    return sum(map(model.counts.index.num_contexts, range(depth)))
