"""A tensor seen as matrices: unfoldings, their singular values, n-rank and Tucker factors.

An unfolding is usually far wider than it is tall, so a QR factorisation reduces it to a small
triangle, and only that is decomposed. Its Gram matrix would be as small, but would square the
condition number, and so need float64.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

CUTOFF = 0.01  # A singular value counts towards the rank above this share of the largest.

_matmul = partial(jnp.matmul, precision="highest")


@partial(jax.jit, static_argnames="mode")
def unfold(tensor: Array, mode: int) -> Float[Array, "size rest"]:
    """The matrix with a row for each index of `mode`.

    >>> unfold(jnp.arange(8).reshape(2, 2, 2), 1).tolist()
    [[0, 1, 4, 5], [2, 3, 6, 7]]
    """
    return jax.lax.collapse(jnp.moveaxis(tensor, mode, 0)[..., None], 1)


@partial(jax.jit, static_argnames=("mode", "shape"))
def fold(matrix: Float[Array, "size rest"], mode: int, shape: tuple[int, ...]) -> Array:
    """Undo `unfold`. The other modes have the sizes in `shape`."""
    others = shape[:mode] + shape[mode + 1 :]
    return jnp.moveaxis(matrix.reshape(len(matrix), *others), 0, mode)


@partial(jax.jit, static_argnames="mode")
def multiply(tensor: Array, matrix: Float[Array, "new size"], mode: int) -> Array:
    """The mode product: `matrix` applied to every fibre along `mode`."""
    return fold(_matmul(matrix, unfold(tensor, mode)), mode, tensor.shape)


@partial(jax.jit, static_argnames="mode")
def singular_values(tensor: Array, mode: int) -> Float[Array, " rank"]:
    """The singular values of the unfolding, the largest first."""
    matrix = unfold(tensor, mode)
    return _left_spectrum(matrix.T if _is_tall(matrix) else matrix)[1]


@partial(jax.jit, static_argnames="mode")
def threshold(tensor: Array, mode: int, amount: ArrayLike) -> Array:
    """Minimise `|z - tensor|^2 / 2 + amount * |unfold(z, mode)|_*` over `z`."""
    matrix = unfold(tensor, mode)
    vectors, values = _left_spectrum(matrix.T if _is_tall(matrix) else matrix)
    kept = jnp.where(values > amount, 1 - amount / values, 0)
    shrink = _matmul(vectors * kept[None, :], vectors.T)
    shrunk = _matmul(matrix, shrink) if _is_tall(matrix) else _matmul(shrink, matrix)
    return fold(shrunk, mode, tensor.shape)


def n_rank(tensor: Array | np.ndarray, cutoff: float = CUTOFF) -> tuple[int, ...]:
    """The rank of each unfolding, counting singular values above `cutoff` times the largest.

    Examples:
        >>> n_rank(jnp.stack([jnp.eye(3), 2 * jnp.eye(3)]))
        (1, 3, 3)
    """
    spectra = (singular_values(tensor, mode) for mode in range(tensor.ndim))
    return tuple(int(jnp.sum(values > cutoff * values[0])) for values in spectra)


class Tucker(NamedTuple):
    """A core, and for each mode a matrix of orthonormal columns, the strongest first."""

    core: Array
    factors: tuple[Float[Array, "size rank"], ...]

    def dense(self) -> Array:
        tensor = self.core
        for mode, factor in enumerate(self.factors):
            tensor = multiply(tensor, factor, mode)
        return tensor


def tucker(tensor: Array | np.ndarray, ranks: Sequence[int] | None = None) -> Tucker:
    """The truncated higher-order SVD, by default at the tensor's n-rank."""
    core = jnp.asarray(tensor)
    factors = []
    for mode, rank in enumerate(n_rank(tensor) if ranks is None else ranks):
        factors.append(_left_vectors(tensor, mode)[:, :rank])
        core = multiply(core, factors[-1].T, mode)
    return Tucker(core, tuple(factors))


@partial(jax.jit, static_argnames="mode")
def _left_vectors(tensor: Array, mode: int) -> Float[Array, "size rank"]:
    if _is_tall(matrix := unfold(tensor, mode)):
        return jnp.linalg.svd(matrix, full_matrices=False)[0]
    return _left_spectrum(matrix)[0]


def _is_tall(matrix: Array) -> bool:
    return matrix.shape[0] > matrix.shape[1]


def _left_spectrum(wide: Float[Array, "m n"]) -> tuple[Float[Array, "m m"], Float[Array, " m"]]:
    """Left singular vectors and singular values, the largest first."""
    triangle = jnp.linalg.qr(wide.T, mode="r")
    # The matrix is square, but JAX 0.8 differentiates only the reduced SVD.
    vectors, values, _ = jnp.linalg.svd(triangle.T, full_matrices=False)
    return vectors, values
