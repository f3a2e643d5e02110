"""The sampled log likelihood of a batch, and its gradient in the rows that the batch touches.

Each token's word competes with one shared draw of words. Every candidate's score, the target's
too, is lowered by the log of its chance of being drawn. That makes the loss the likelihood of the
target given the set of candidates, whose optimum tends to the full softmax's however few words are
drawn. If all are drawn, it is the full softmax.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.models.slr.model import Tables
from jlrlm.optim.adagrad import add_rows, take_rows


class Batch(NamedTuple):
    """Tokens and the words drawn against them. Any index may be -1, for nothing."""

    features: Int[Array, "batch slots"]  # Rows of U.
    values: Float[Array, "batch slots"]  # x_f.
    weights: Float[Array, " batch"]  # Of each token's loss; padding has 0.
    words: Int[Array, " batch+drawn"]  # The targets, then the draw.
    log_chances: Float[Array, " batch+drawn"]
    target_pairs: Int[Array, "batch templates"]  # The sparse weights of each target.
    drawn_pairs: Int[Array, " cells"]  # The sparse weights of drawn words,
    cells: Int[Array, " cells"]  # and where each lies in a flat [batch, drawn].


def touched(batch: Batch) -> Tables[Array]:
    """The rows of each table that a batch reads, with repeats."""
    pairs = jnp.concatenate([batch.target_pairs.ravel(), batch.drawn_pairs])
    return Tables(batch.features.ravel(), batch.words, batch.words, pairs)


def gather(parameters: Tables[Array], batch: Batch) -> Tables[Array]:
    return jax.tree.map(take_rows, parameters, touched(batch))


class _Scores(NamedTuple):
    vectors: Float[Array, "batch rank"]
    target: Float[Array, " batch"]
    drawn: Float[Array, "batch drawn"]


def _scores(rows: Tables[Array], batch: Batch) -> _Scores:
    size, slots = batch.features.shape
    history = rows.history.reshape(size, slots, rows.history.shape[1])
    vectors = jnp.einsum("bs,bsr->br", batch.values, history, precision="highest")
    bias, sparse = rows.bias - batch.log_chances, jnp.maximum(rows.sparse, 0)
    target_sparse, drawn_sparse = jnp.split(sparse, [batch.target_pairs.size])

    target = jnp.sum(vectors * rows.word[:size], axis=1) + bias[:size]
    target += target_sparse.reshape(batch.target_pairs.shape).sum(axis=1)
    drawn = jnp.matmul(vectors, rows.word[size:].T, precision="highest")
    drawn = add_rows(drawn.ravel(), batch.cells, drawn_sparse).reshape(drawn.shape)
    is_target = batch.words[:size, None] == batch.words[None, size:]
    return _Scores(vectors, target, jnp.where(is_target, -jnp.inf, drawn + bias[None, size:]))


def loss(rows: Tables[Array], batch: Batch) -> Float[Array, ""]:
    """Negative log likelihood, summed over the batch, as a function of the gathered rows."""
    _, target, drawn = _scores(rows, batch)
    log_total = jax.nn.logsumexp(jnp.column_stack([target, drawn]), axis=1)
    return jnp.sum(batch.weights * (log_total - target))


def loss_and_gradient(rows: Tables[Array], batch: Batch) -> tuple[Float[Array, ""], Tables[Array]]:
    """`loss` and its gradient: expected minus observed features (equation 4.8).

    One departure: a target's sparse weight gets its gradient even below zero, so it can return.
    """
    vectors, target, drawn = _scores(rows, batch)
    size = len(target)
    peak = jnp.maximum(drawn.max(axis=1), target)
    target_odds, drawn_odds = jnp.exp(target - peak), jnp.exp(drawn - peak[:, None])
    total = target_odds + drawn_odds.sum(axis=1)

    share = batch.weights / total
    d_target, d_drawn = target_odds * share - batch.weights, drawn_odds * share[:, None]
    d_vectors = jnp.matmul(d_drawn, rows.word[size:], precision="highest")
    d_vectors += d_target[:, None] * rows.word[:size]
    d_drawn_word = jnp.matmul(vectors.T, d_drawn, precision="highest").T
    is_active = rows.sparse[batch.target_pairs.size :] > 0
    gradient = Tables(
        history=(batch.values[:, :, None] * d_vectors[:, None, :]).reshape(rows.history.shape),
        word=jnp.concatenate([d_target[:, None] * vectors, d_drawn_word]),
        bias=jnp.concatenate([d_target, d_drawn.sum(axis=0)]),
        sparse=jnp.concatenate(
            [
                jnp.repeat(d_target, batch.target_pairs.shape[1]),
                jnp.where(is_active, take_rows(d_drawn.ravel(), batch.cells), 0),
            ]
        ),
    )
    return jnp.sum(batch.weights * (jnp.log(total) + peak - target)), gradient
