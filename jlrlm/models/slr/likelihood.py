"""The model's two losses in JAX: the exact likelihood, and the sampled one that training uses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.models.slr.equations import Params, history_vectors, scores, target_scores
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.sampling import Cells, Sampler, Support
from jlrlm.text.vocabulary import BOS

FIRST_SPREAD = 0.02  # The standard deviation of U and W before training.


def init(key: Array, like: Params[np.ndarray], counts: Int[np.ndarray, " words"]) -> Params[Array]:
    """Fresh parameters: small random factors, the log unigram as bias, and zeros for the rest."""
    zeros = Params(*(jnp.zeros(table.shape, table.dtype) for table in like))
    history, word, correction = (
        FIRST_SPREAD * jax.random.normal(subkey, table.shape, table.dtype)
        for subkey, table in zip(
            jax.random.split(key, 3), (like.history, like.word, like.correction), strict=True
        )
    )
    bias = jnp.asarray(np.log((counts + 1) / (counts + 1).sum()), like.bias.dtype)
    return zeros._replace(history=history, word=word, bias=bias, correction=correction)


def logits(
    params: Params[Array], examples: Examples[Array], scales: Float[Array, " slots"], index: Support
) -> Float[Array, "batch words"]:
    """The score of every word. `<s>` is never predicted, and scores minus infinity."""
    vectors = history_vectors(
        take_rows(params.history, examples.features),
        scales,
        params.core,
        take_rows(params.correction, examples.values),
    )
    cells = index.cells(examples.contexts)
    sparse = cells.sums(take_rows(params.sparse, cells.pairs), len(params.bias))
    return scores(vectors, params.word, sparse, jnp.asarray(params.bias).at[BOS].set(-jnp.inf))


def log_probs(
    params: Params[Array], examples: Examples[Array], scales: Float[Array, " slots"], index: Support
) -> Float[Array, " batch"]:
    """The exact log probability of each target."""
    every = logits(params, examples, scales, index)
    target = jnp.take_along_axis(every, examples.targets[:, None], axis=1)[:, 0]
    return target - jax.nn.logsumexp(every, axis=1)


class Candidates(NamedTuple):
    """A batch's targets, and the negatives that all of them compete with."""

    words: Int[Array, " batch+negatives"]  # A negative may be -1, for none.
    log_inclusion_probs: Float[Array, " batch+negatives"]
    cells: Cells  # The sparse weights of the negatives.

    @classmethod
    def draw(
        cls, examples: Examples[Array], index: Support, sampler: Sampler, phase: Array
    ) -> "Candidates":
        negatives = sampler.draw(phase)
        words = jnp.concatenate([examples.targets, negatives.words])
        log_probs = take_rows(jnp.asarray(sampler.log_inclusion_probs), words)
        return cls(words, log_probs, index.cells(examples.contexts, negatives))


def touched(params: Params[Array], examples: Examples[Array], drawn: Candidates) -> Params[Array]:
    """The numbers of the rows of each table that the sampled loss reads, with repeats."""
    pairs = jnp.concatenate([examples.pairs.ravel(), drawn.cells.pairs])
    core = jnp.arange(len(params.core))
    return Params(examples.features, drawn.words, drawn.words, pairs, examples.values, core)


def sampled_log_probs(
    rows: Params[Array],
    examples: Examples[Array],
    scales: Float[Array, " slots"],
    drawn: Candidates,
) -> Float[Array, " batch"]:
    """The log probability of each target among its candidates, given the `touched` rows.

    Every candidate's score, the target's too, is lowered by the log of its inclusion probability.
    The optimum then tends to the full softmax's, however few words are drawn. If all are drawn,
    this is the full softmax.
    """
    size = len(examples.targets)
    vectors = history_vectors(rows.history, scales, rows.core, rows.correction)
    bias = rows.bias - drawn.log_inclusion_probs
    negatives = drawn.words[None, size:]
    target_sparse, drawn_sparse = jnp.split(rows.sparse, [examples.pairs.size])
    target_sparse = target_sparse.reshape(examples.pairs.shape)
    drawn_sparse = drawn.cells.sums(drawn_sparse, negatives.size)

    target = target_scores(vectors, rows.word[:size], target_sparse, bias[:size])
    others = scores(vectors, rows.word[size:], drawn_sparse, bias[size:])
    others = jnp.where((negatives < 0) | (negatives == examples.targets[:, None]), -jnp.inf, others)

    peak = jax.lax.stop_gradient(jnp.maximum(target, others.max(axis=1)))
    total = jnp.exp(target - peak) + jnp.exp(others - peak[:, None]).sum(axis=1)
    return target - peak - jnp.log(total)
