"""The model's scores and its two losses, as pure functions (Hutchinson, 2013, equations 4.6, 5.2).

`history_vectors` and `scores` are the model. The exact likelihood, the sampled one, the normaliser
and the scorer for `jit` all call them, and differ only in the words that they score and in how they
find those words' sparse weights. `SlrModel` holds their NumPy twins, for small jobs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.model import Params
from jlrlm.models.slr.negatives import Sampler
from jlrlm.models.slr.support import Cells, Support
from jlrlm.text.vocabulary import BOS

FIRST_SPREAD = 0.02  # The standard deviation of U and W before training.

Scores = Float[Array, "batch words"]


def init(key: Array, like: Params[np.ndarray], counts: Int[np.ndarray, " words"]) -> Params[Array]:
    """Fresh parameters: small random factors, the log unigram as bias, and zeros for the rest."""
    zeros = Params(*(jnp.zeros(table.shape, table.dtype) for table in like))
    history, word, correction = (
        FIRST_SPREAD * jax.random.normal(own, table.shape, table.dtype)
        for own, table in zip(
            jax.random.split(key, 3), (like.history, like.word, like.correction), strict=True
        )
    )
    bias = jnp.asarray(np.log((counts + 1) / (counts + 1).sum()), like.bias.dtype)
    return zeros._replace(history=history, word=word, bias=bias, correction=correction)


def history_vectors(
    rows: Float[Array, "batch slots rank"],
    scales: Float[Array, " slots"],
    core: Float[Array, "k k _"],
    corrections: Float[Array, "batch active 2 _ _"],
) -> Float[Array, "batch rank"]:
    """Each history's vector, from the rows of U of its features and its values' corrections."""
    vectors = jnp.sum(scales[None, :, None] * rows, axis=1)
    if core.size:
        vectors += tensor_term(core, rows[:, 0], rows[:, 1])
    if corrections.size:
        over_values = jax.vmap(_correction, in_axes=(0, None))
        vectors += jax.vmap(over_values)(corrections, vectors).sum(axis=1)
    return vectors


def tensor_term(
    core: Float[Array, "k k rank"],
    last: Float[Array, "batch _"],
    before: Float[Array, "batch _"],
) -> Float[Array, "batch rank"]:
    """G x_1 u x_2 v, for the first k dimensions of the last two words (equation 7.1)."""
    size = len(core)
    products = (last[:, :size, None] * before[:, None, :size]).reshape(len(last), size**2)
    return jnp.matmul(products, core.reshape(size**2, -1), precision="highest")


def _correction(
    factors: Float[Array, "2 k rank"], vector: Float[Array, " rank"]
) -> Float[Array, " rank"]:
    """Q^T P times a history's vector, for one factor value."""
    down, up = factors
    return jnp.sum(jnp.sum(down * vector[None, :], axis=1)[:, None] * up, axis=0)


def scores(
    vectors: Float[Array, "batch rank"],
    word: Float[Array, "words rank"],
    bias: Float[Array, " words"],
    add_sparse: Callable[[Scores], Scores],
) -> Scores:
    """L + S + b, for the words whose rows of W and biases are given."""
    return add_sparse(jnp.matmul(vectors, word.T, precision="highest")) + bias[None, :]


def logits(
    params: Params[Array], examples: Examples[Array], scales: Float[Array, " slots"], index: Support
) -> Scores:
    """The score of every word. That of `<s>`, which is never predicted, is minus infinity."""
    vectors = history_vectors(
        take_rows(params.history, examples.features),
        scales,
        params.core,
        take_rows(params.correction, examples.values),
    )
    cells = index.cells(examples.contexts)
    add_sparse = partial(cells.add, take_rows(params.sparse, cells.pairs))
    return scores(vectors, params.word, jnp.asarray(params.bias).at[BOS].set(-jnp.inf), add_sparse)


def log_probs(
    params: Params[Array], examples: Examples[Array], scales: Float[Array, " slots"], index: Support
) -> Float[Array, " batch"]:
    """The exact log probability of each target."""
    every = logits(params, examples, scales, index)
    own = jnp.take_along_axis(every, examples.targets[:, None], axis=1)[:, 0]
    return own - jax.nn.logsumexp(every, axis=1)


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
    own_sparse, drawn_sparse = jnp.split(rows.sparse, [examples.pairs.size])

    own = jnp.sum(vectors * rows.word[:size], axis=1) + bias[:size]
    own += own_sparse.reshape(examples.pairs.shape).sum(axis=1)
    others = scores(vectors, rows.word[size:], bias[size:], partial(drawn.cells.add, drawn_sparse))
    negatives = drawn.words[None, size:]
    others = jnp.where((negatives < 0) | (negatives == examples.targets[:, None]), -jnp.inf, others)

    peak = jax.lax.stop_gradient(jnp.maximum(own, others.max(axis=1)))
    total = jnp.exp(own - peak) + jnp.exp(others - peak[:, None]).sum(axis=1)
    return own - peak - jnp.log(total)
