"""The sampled log likelihood of a batch, and its gradient in the rows that the batch touches.

Each token's word competes with one shared draw of words. Every candidate's score, the target's
too, is lowered by the log of its chance of being drawn. That makes the loss the likelihood of the
target given the set of candidates, whose optimum tends to the full softmax's however few words are
drawn. If all are drawn, it is the full softmax.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows, take_rows
from jlrlm.models.slr.model import Params


class Batch(NamedTuple):
    """Tokens and the words drawn against them. Any index may be -1, for nothing."""

    features: Int[Array, "batch slots"]  # Rows of U.
    scales: Float[Array, " slots"]  # x_f.
    weights: Float[Array, " batch"]  # Of each token's loss; padding has 0.
    words: Int[Array, " batch+drawn"]  # The targets, then the draw.
    spellings: Int[Array, "extra batch+drawn"]  # More rows of W, which add to each word's own.
    log_chances: Float[Array, " batch+drawn"]
    target_pairs: Int[Array, "batch templates"]  # The sparse weights of each target.
    drawn_pairs: Int[Array, " cells"]  # The sparse weights of drawn words,
    cells: Int[Array, " cells"]  # and where each lies in a flat [batch + shared, drawn].
    values: Int[Array, "batch active"]  # Factor values.
    # A value's own weights are the same for many tokens, so they fill one shared row of cells.
    scopes: Int[Array, "batch active"]  # The shared row of each value.
    shared: Int[Array, " shared"]  # The row of S that each holds.
    offsets: Float[Array, "batch 1+drawn"] | None = None  # Frozen scores; the target's come first.


def touched(batch: Batch) -> Params[Array]:
    """The rows of each table that a batch reads, with repeats."""
    pairs = jnp.concatenate([batch.target_pairs.ravel(), batch.drawn_pairs])
    words = jnp.concatenate([batch.words, batch.spellings.ravel()])
    core = jnp.zeros(1, int)
    return Params(batch.features.ravel(), words, batch.words, pairs, batch.values.ravel(), core)


def gather(parameters: Params[Array], batch: Batch) -> Params[Array]:
    return jax.tree.map(take_rows, parameters, touched(batch))


def _vectors(
    history: Array, correction: Array, core: Array, batch: Batch
) -> Float[Array, "batch rank"]:
    """Each history's vector, with the tensor term and the low-rank corrections of its values."""
    history = history.reshape(*batch.features.shape, history.shape[1])
    scales = jnp.broadcast_to(batch.scales[None, :], batch.features.shape)
    vectors = jnp.einsum("bs,bsr->br", scales, history, precision="highest")
    if core.size:
        vectors += tensor_term(core[0], history[:, 0], history[:, 1])
    if not correction.size:
        return vectors

    def correct(factors: Float[Array, "2 k rank"], vector: Float[Array, " rank"]) -> Array:
        down, up = factors
        return jnp.sum(jnp.sum(down * vector[None, :], axis=1)[:, None] * up, axis=0)

    over_values = jax.vmap(correct, in_axes=(0, None))
    factors = correction.reshape(*batch.values.shape, *correction.shape[1:])
    return vectors + jax.vmap(over_values)(factors, vectors).sum(axis=1)


def tensor_term(
    core: Float[Array, "k k rank"],
    last: Float[Array, "batch rank"],
    before: Float[Array, "batch rank"],
) -> Float[Array, "batch rank"]:
    """G x_1 u x_2 v, for the first k dimensions of the last two words (equation 7.1)."""
    size = len(core)
    products = (last[:, :size, None] * before[:, None, :size]).reshape(len(last), size**2)
    return jnp.matmul(products, core.reshape(size**2, -1), precision="highest")


def _by_word(rows: Params[Array], batch: Batch) -> Params[Array]:
    """With one row of W for each word: its own plus its features'."""
    if not len(batch.spellings):
        return rows
    parts = rows.word.reshape(1 + len(batch.spellings), len(batch.words), rows.word.shape[1])
    return rows._replace(word=parts.sum(axis=0))


def _scores(
    vectors: Float[Array, "batch rank"], rows: Params[Array], batch: Batch
) -> tuple[Float[Array, " batch"], Float[Array, "batch drawn"]]:
    """The target's score, and the drawn words'."""
    size = len(vectors)
    bias, sparse = rows.bias - batch.log_chances, jnp.maximum(rows.sparse, 0)
    target_sparse, drawn_sparse = jnp.split(sparse, [batch.target_pairs.size])

    target = jnp.sum(vectors * rows.word[:size], axis=1) + bias[:size]
    target += target_sparse.reshape(batch.target_pairs.shape).sum(axis=1)
    drawn = jnp.matmul(vectors, rows.word[size:].T, precision="highest")
    cells = jnp.pad(drawn, ((0, len(batch.shared)), (0, 0)))
    cells = add_rows(cells.ravel(), batch.cells, drawn_sparse).reshape(cells.shape)
    drawn = sum((take_rows(cells[size:], scope) for scope in batch.scopes.T), cells[:size])
    if batch.offsets is not None:
        target, drawn = target + batch.offsets[:, 0], drawn + batch.offsets[:, 1:]
    is_target = batch.words[:size, None] == batch.words[None, size:]
    return target, jnp.where(is_target, -jnp.inf, drawn + bias[None, size:])


def loss(rows: Params[Array], batch: Batch) -> Float[Array, ""]:
    """Negative log likelihood, summed over the batch, as a function of the gathered rows."""
    target, drawn = _scores(
        _vectors(rows.history, rows.correction, rows.core, batch), _by_word(rows, batch), batch
    )
    log_total = jax.nn.logsumexp(jnp.column_stack([target, drawn]), axis=1)
    return jnp.sum(batch.weights * (log_total - target))


def loss_and_gradient(rows: Params[Array], batch: Batch) -> tuple[Float[Array, ""], Params[Array]]:
    """`loss` and its gradient: expected minus observed features (equation 4.8).

    One departure: a target's sparse weight gets its gradient even below zero, so it can return.
    """
    vectors, to_rows = jax.vjp(
        partial(_vectors, batch=batch), rows.history, rows.correction, rows.core
    )
    rows = _by_word(rows, batch)
    target, drawn = _scores(vectors, rows, batch)
    size = len(target)
    peak = jnp.maximum(drawn.max(axis=1), target)
    target_odds, drawn_odds = jnp.exp(target - peak), jnp.exp(drawn - peak[:, None])
    total = target_odds + drawn_odds.sum(axis=1)

    share = batch.weights / total
    d_target, d_drawn = target_odds * share - batch.weights, drawn_odds * share[:, None]
    d_vectors = jnp.matmul(d_drawn, rows.word[size:], precision="highest")
    d_vectors += d_target[:, None] * rows.word[:size]
    d_drawn_word = jnp.matmul(vectors.T, d_drawn, precision="highest").T
    d_history, d_correction, d_core = to_rows(d_vectors)
    d_shared = jnp.zeros((len(batch.shared), drawn.shape[1]), drawn.dtype)
    for scope in batch.scopes.T:  # The scope matrix, as segment sums (equation 5.5).
        d_shared = add_rows(d_shared, scope, d_drawn)
    d_cells = jnp.concatenate([d_drawn, d_shared])
    is_active = rows.sparse[batch.target_pairs.size :] > 0
    gradient = Params(
        history=d_history,
        correction=d_correction,
        core=d_core,
        word=jnp.concatenate(
            [d_target[:, None] * vectors, d_drawn_word] * (1 + len(batch.spellings))
        ),
        bias=jnp.concatenate([d_target, d_drawn.sum(axis=0)]),
        sparse=jnp.concatenate(
            [
                jnp.repeat(d_target, batch.target_pairs.shape[1]),
                jnp.where(is_active, take_rows(d_cells.ravel(), batch.cells), 0),
            ]
        ),
    )
    return jnp.sum(batch.weights * (jnp.log(total) + peak - target)), gradient
