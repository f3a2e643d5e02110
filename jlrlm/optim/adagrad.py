"""Adagrad on the few rows of a table that a batch touches."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_rows


def adagrad_rows(
    table: Float[Array, "rows ..."],
    accumulator: Float[Array, " rows"],
    rows: Int[Array, "..."],
    gradients: Float[Array, "..."],
    rate: ArrayLike,
) -> tuple[Float[Array, "rows ..."], Float[Array, " rows"]]:
    """Step `table[rows]` against `gradients`; with donated buffers, nothing else is copied.

    A row has one accumulator, which adds the mean square of each gradient that the row is given.
    optax's updates are dense, and would cost the whole table at every step.
    """
    if not table.size:
        return table, accumulator
    within_row = tuple(range(rows.ndim, gradients.ndim))
    accumulator = add_rows(accumulator, rows, jnp.mean(gradients**2, axis=within_row))
    steps = -jax.lax.rsqrt(accumulator.at[rows].get(mode="clip")) * rate
    return add_rows(table, rows, jnp.expand_dims(steps, within_row) * gradients), accumulator
