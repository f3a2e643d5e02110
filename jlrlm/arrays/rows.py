"""Gathering and scattering the rows of a table, where row -1 stands for nothing."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int


def take_rows(table: Float[Array, "rows ..."], rows: Int[Array, " n"]) -> Float[Array, "n ..."]:
    """`table[rows]`, with zeros for row -1."""
    if not table.size:
        return jnp.zeros((len(rows), *table.shape[1:]), table.dtype)
    return table.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_rows(
    table: Float[Array, "rows ..."], rows: Int[Array, " n"], values: Float[Array, "n ..."]
) -> Float[Array, "rows ..."]:
    """The transpose of `take_rows`: repeats add up, and row -1 is ignored."""
    if not table.size:
        return table
    return table.at[rows].add(values, mode="drop", wrap_negative_indices=False)
