"""The sparse plus low rank language model of Hutchinson (2013). This file is its definition.

    p(w | h) = exp score(w, h) / sum over w' of exp score(w', h)
    score(w, h) = psi(w)^T (L + S) phi(h) + b[w]                                     (4.6)

psi and phi are the features of the predicted word and of its history. The low-rank matrix L learns
what similar words and histories share, and the sparse matrix S learns the exceptions. The bias b
stands for the thesis's constant feature.

L is kept as two thin factors, so each word and each history is a short vector (4.3 to 4.5). S is
kept as a weight for each of some (context, word) pairs, and a history has several contexts c_k(h):

    score(w, h) = W[w] . sum_f phi_f(h) U[f]  +  sum_k S[c_k(h), w]  +  b[w]

A factor value, such as a topic, adds contexts of its own. That is the Multi-Factor model (5.2).

The functions take NumPy's arrays or JAX's. The caller looks up the rows that they read, so that
training can differentiate a batch's rows instead of whole tables.
"""

from collections.abc import Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

T = TypeVar("T")


class Params(NamedTuple, Generic[T]):
    """The parameters of equation 4.6, and those of its two extensions.

    Gradients, learning rates and row numbers use the same container.

    Attributes:
        history: U, [features, rank]. A history's vector is a weighted sum of its features' rows.
        word: W, [words, rank]. The low-rank matrix is L = W U^T.
        bias: b, [words].
        sparse: S, [pairs]: a weight for each of some (context, word) pairs.
        correction: P and Q, [values, 2, factor rank, rank]. A value adds W Q^T P U^T to L.
        core: G, [k, k, rank], which joins the last two words' rows of U. By default k is 0.
    """

    history: T
    word: T
    bias: T
    sparse: T
    correction: T
    core: T


def scores(
    vectors: Float[Any, "batch rank"],
    word: Float[Any, "words rank"],
    sparse: Float[Any, "batch words"],
    bias: Float[Any, " words"],
) -> Float[Any, "batch words"]:
    """The score of each word after each history. `sparse` holds sum_k S[c_k(h), w]."""
    total = low_rank(vectors, word)
    total += sparse  # Adding in place spares NumPy a copy of the whole matrix.
    total += bias[None, :]
    return total


def target_scores(
    vectors: Float[Any, "batch rank"],
    word: Float[Any, "batch rank"],
    sparse: Float[Any, "batch contexts"],
    bias: Float[Any, " batch"],
) -> Float[Any, " batch"]:
    """The score of just one word after each history. `sparse` holds each S[c_k(h), w]."""
    return (vectors * word).sum(axis=1) + sparse.sum(axis=1) + bias


def low_rank(
    vectors: Float[Any, "batch rank"], word: Float[Any, "words rank"]
) -> Float[Any, "batch words"]:
    """The inner product of each history's vector with each word's (4.5)."""
    return _matmul(vectors, word.T)


def history_vectors(
    rows: Float[Any, "batch slots rank"],
    scales: Float[Any, " slots"],
    core: Float[Any, "k k _"],
    corrections: Float[Any, "batch active 2 _ _"],
) -> Float[Any, "batch rank"]:
    """U^T phi(h), from the `rows` of U of a history's features and their values, the `scales`."""
    vectors = _matmul(scales, rows)
    if core.size:
        vectors += tensor_term(core, rows[:, 0], rows[:, 1])
    if corrections.size:  # Each active factor value adds Q^T P times the vector.
        down, up = corrections[:, :, 0], corrections[:, :, 1]
        projected = (down * vectors[:, None, None, :]).sum(axis=3, keepdims=True)
        vectors += (projected * up).sum(axis=(1, 2))
    return vectors


def tensor_term(
    core: Float[Any, "k k rank"], last: Float[Any, "batch _"], before: Float[Any, "batch _"]
) -> Float[Any, "batch rank"]:
    """G x_1 u x_2 v, for the first k dimensions of the last two words' rows (7.1)."""
    k = len(core)
    products = last[:, :k, None] * before[:, None, :k]
    return _matmul(products.reshape(len(last), k * k), core.reshape(k * k, -1))


def dense_scores(
    rows: Iterable[Float[Any, "batch words"]], bias: Float[Any, " words"]
) -> Float[Any, "batch words"]:
    """`scores` for the convex solvers (4.7, 5.3), which hold the whole matrix A = L + S.

    Their features are 0 or 1, so they give the `rows` of A of each slot's features.
    """
    return sum(rows, bias[None, :])


def _matmul(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    import jax.numpy as jnp  # Slow to import, and scoring on the host does without.

    return jnp.matmul(left, right, precision="highest")  # By default, accelerators round.
