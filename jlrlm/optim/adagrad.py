"""Adagrad on the few rows of a table that a batch touches."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows, peek_rows


def adagrad_rows(
    table: Float[Array, "rows ..."],
    accumulator: Float[Array, " rows"],
    rows: Int[Array, "..."],
    gradients: Float[Array, "..."],
    rate: ArrayLike,
    squares: Float[Array, "..."] | None = None,
) -> tuple[Float[Array, "rows ..."], Float[Array, " rows"]]:
    """Step `table[rows]` against `gradients`; with donated buffers, nothing else is copied.

    A row has one accumulator, which adds the mean square of each gradient that the row is given.
    A caller that knows those `squares` saves a pass over the gradients by giving them.
    optax's updates are dense, and would cost the whole table at every step.
    """
    if not table.size:
        return table, accumulator
    within_row = tuple(range(rows.ndim, gradients.ndim))
    squares = jnp.mean(gradients**2, axis=within_row) if squares is None else squares
    accumulator = add_rows(accumulator, rows, squares)
    steps = -jax.lax.rsqrt(peek_rows(accumulator, rows)) * rate
    return add_rows(table, rows, jnp.expand_dims(steps, within_row) * gradients), accumulator
