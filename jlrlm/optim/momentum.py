"""Nesterov's extrapolation, which both accelerated solvers make."""

import jax
import optax
from jax import Array

Blocks = tuple[Array, ...]  # The variables of a problem: an array for each penalty.


@jax.jit
def extrapolate(blocks: Blocks, previous: Blocks, share: float | Array) -> Blocks:
    """Go on from `blocks` by `share` of the move that led there."""
    return optax.tree.add_scale(blocks, share, optax.tree.sub(blocks, previous))
