"""Proximal maps, and the penalties that they belong to."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

SPARE = 8  # Directions that a partial SVD tracks beyond those that survive the threshold.

_matmul = partial(jnp.matmul, precision="highest")


class Svd(NamedTuple):
    """The matrix `left @ diag(values) @ right.T`."""

    left: Float[Array, "m k"]
    values: Float[Array, " k"]
    right: Float[Array, "n k"]

    def dense(self) -> Float[Array, "m n"]:
        return _matmul(self.left * self.values[None, :], self.right.T)

    def shrunk(self, threshold: ArrayLike) -> "Svd":
        return self._replace(values=jnp.maximum(self.values - threshold, 0))


@jax.jit
def soft_threshold(x: Array, threshold: ArrayLike) -> Array:
    """Minimise `|z - x|^2 / 2 + sum(threshold * |z|)` over `z`.

    Examples:
        >>> soft_threshold(jnp.array([-3.0, 0.5, 2.0]), 1.0).tolist()
        [-2.0, 0.0, 1.0]
    """
    return x - jnp.clip(x, jnp.negative(threshold), threshold)


@jax.jit
def singular_value_threshold(x: Float[Array, "m n"], threshold: ArrayLike) -> Svd:
    """Minimise `|z - x|_F^2 / 2 + threshold * |z|_*` over `z`.

    Directions weaker than `threshold` vanish, which is what lowers the rank.
    """
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    return Svd(left, values, right.T).shrunk(threshold)


@partial(jax.jit, static_argnames="sweeps")
def partial_svd(x: Float[Array, "m n"], start: Float[Array, "n k"], sweeps: int = 2) -> Svd:
    """The k leading singular triplets, by subspace iteration from a guess at the right vectors.

    Only a k-by-k matrix is decomposed. The nearer the guess, the fewer sweeps are needed.
    """

    def sweep(right: Array) -> tuple[Array, Array, Array]:
        left, _ = jnp.linalg.qr(_matmul(x, right))
        return left, *jnp.linalg.qr(_matmul(left.T, x).T)

    left, right, triangle = sweep(jax.lax.fori_loop(1, sweeps, lambda _, r: sweep(r)[1], start))
    inner_left, values, inner_right = jnp.linalg.svd(triangle.T, full_matrices=False)
    return Svd(_matmul(left, inner_left), values, _matmul(right, inner_right.T))


def partial_threshold(
    x: Float[Array, "m n"],
    threshold: float,
    start: Float[Array, "n k"],
    key: Array,
    sweeps: int = 2,
) -> Svd:
    """`singular_value_threshold` by `partial_svd`, whose rank doubles until some directions vanish.

    The result's `right` is the start for the next call on a matrix nearby. Since its shape depends
    on the values, this function itself cannot be jitted.
    """
    while 2 * (rank := start.shape[1]) < min(x.shape):
        result = partial_svd(x, start, sweeps).shrunk(threshold)
        if rank and (result.values[-SPARE:] == 0).all():
            return result
        key, own = jax.random.split(key)
        more = jax.random.normal(own, (x.shape[1], max(rank, 2 * SPARE)), x.dtype)
        start = jnp.hstack([result.right, more])
        sweeps = max(sweeps, 8)
    return singular_value_threshold(x, threshold)
