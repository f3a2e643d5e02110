"""Gathering and scattering the rows of a table, where row -1 stands for nothing."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, Num, Shaped


def take_rows(table: Shaped[ArrayLike, "rows ..."], rows: Int[ArrayLike, "..."]) -> Array:
    """`table[rows]`, with zeros for row -1."""
    table = jnp.asarray(table)
    if not table.size:
        return jnp.zeros((*jnp.shape(rows), *table.shape[1:]), table.dtype)
    return table.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def peek_rows(table: Shaped[ArrayLike, "rows ..."], rows: Int[ArrayLike, "..."]) -> Array:
    """As `take_rows`, but row -1 reads row 0. It saves a pass where the caller ignores those."""
    table = jnp.asarray(table)
    if not table.size:
        return take_rows(table, rows)
    return table.at[rows].get(mode="clip", wrap_negative_indices=False)


def add_rows(
    table: Num[Array, "rows ..."], rows: Int[ArrayLike, "..."], values: Num[ArrayLike, "..."]
) -> Num[Array, "rows ..."]:
    """The transpose of `take_rows`, a segment sum: repeats add up, and row -1 is ignored."""
    if not table.size:
        return table
    return table.at[rows].add(values, mode="drop", wrap_negative_indices=False)


def add_cells(
    matrix: Float[Array, "rows columns"], places: Int[Array, " n"], values: Float[Array, " n"]
) -> Float[Array, "rows columns"]:
    """Add each value at its place in the flattened matrix. Place -1 is ignored."""
    return add_rows(matrix.ravel(), places, values).reshape(matrix.shape)
