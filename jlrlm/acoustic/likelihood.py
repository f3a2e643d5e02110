"""The state posteriors of equations 6.10 to 6.15 in Hutchinson (2013), and their loss.

The tensor has one or two acoustic modes, a mode for the phone and, for factored states, one for
each neighbour. Contracting the last of these leaves a polynomial for each state, with a weight for
each distinct product of acoustic features. All frames are then scored by one matrix product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

CHUNK = 512  # Frames whose products are held at once, in the cache.


class Layout(NamedTuple):
    """How the tensor's last modes make states. Plain states have no `code`."""

    seen: Int[Array | np.ndarray, " states"]
    code: Float[Array | np.ndarray, "classes code"] | None


class Polynomials(NamedTuple):
    weights: Float[Array, "terms states"]
    biases: Float[Array | np.ndarray, " states"]


class Problem(NamedTuple):
    """The training frames, in chunks. Padding has state -1."""

    vectors: Float[Array, "chunks width chunk"]
    states: Int[Array, "chunks chunk"]
    layout: Layout
    mean: Float[Array, " terms"]  # Centring the terms frees the biases from the weights.


def chunked(rows: np.ndarray, padding: int) -> np.ndarray:
    """Rows in chunks of a fixed size, with frames as the last axis."""
    more = np.full((-len(rows) % CHUNK, *rows.shape[1:]), padding, rows.dtype)
    return np.moveaxis(np.concatenate([rows, more]).reshape(-1, CHUNK, *rows.shape[1:]), 1, -1)


def problem(
    vectors: Float[np.ndarray, "frames width"],
    states: Int[np.ndarray, " frames"],
    layout: Layout,
    degree: int,
) -> Problem:
    mean = vectors.mean(axis=0, dtype=float)
    if degree == 2:
        mean = (vectors.T @ vectors / len(vectors))[np.triu_indices(len(mean))]
    padded = jnp.asarray(chunked(vectors, 0)), jnp.asarray(chunked(states, -1))
    return Problem(*padded, layout, jnp.asarray(mean, vectors.dtype))


def loss(blocks: tuple[Array, ...], data: Problem) -> Float[Array, ""]:
    """Minus the log probability of every frame's state, given the tensor and the biases."""
    return _cross_entropy(uncentred(blocks, data), data.vectors, data.states)


@jax.jit
def uncentred(blocks: tuple[Array, ...], data: Problem) -> Polynomials:
    weights = contract(blocks[0], data.layout)
    return Polynomials(weights, blocks[1] - jnp.matmul(data.mean, weights, precision="highest"))


@jax.jit
def contract(tensor: Array, layout: Layout) -> Float[Array, "terms states"]:
    """Each state's weight for each term."""
    if tensor.ndim - (1 if layout.code is None else 3) == 2:  # Two acoustic modes.
        first, second = np.triu_indices(len(tensor))
        halves = np.where(first == second, 0.5, 1).reshape(-1, *[1] * (tensor.ndim - 2))
        tensor = (tensor + tensor.swapaxes(0, 1))[first, second] * halves.astype(tensor.dtype)
    if layout.code is None:
        return tensor
    grid = jnp.einsum("tpij,li,rj->tplr", tensor, layout.code, layout.code, precision="highest")
    return grid.reshape(len(grid), -1)[:, layout.seen]


def log_posteriors(
    model: Polynomials, vectors: Float[np.ndarray, "frames width"]
) -> Float[np.ndarray, "frames states"]:
    chunks = [_log_posteriors(model, chunk) for chunk in chunked(vectors, 0)]
    return np.concatenate([np.empty((0, len(model.biases)), np.float32), *chunks])[: len(vectors)]


def _terms(vectors: Float[Array, "width chunk"], count: int) -> Float[Array, "terms chunk"]:
    """The features themselves or, if there are more weights than that, their distinct products."""
    first, second = np.triu_indices(len(vectors))
    return vectors if count == len(vectors) else vectors[first] * vectors[second]


@jax.jit
def _log_posteriors(model: Polynomials, vectors: Array) -> Float[Array, "chunk states"]:
    terms = _terms(vectors, len(model.weights))
    scores = jnp.matmul(terms.T, model.weights, precision="highest")
    return jax.nn.log_softmax(scores + model.biases[None, :])


def _chunk_loss(model: Polynomials, vectors: Array, states: Array) -> Float[Array, ""]:
    is_own = states[:, None] == jnp.arange(len(model.biases))[None, :]
    return -jnp.sum(jnp.where(is_own, _log_posteriors(model, vectors), 0))


@jax.custom_vjp
def _cross_entropy(model: Polynomials, vectors: Array, states: Array) -> Float[Array, ""]:
    return jax.lax.map(lambda chunk: _chunk_loss(model, *chunk), (vectors, states)).sum()


def _with_gradient(model: Polynomials, vectors: Array, states: Array) -> tuple[Array, Polynomials]:
    """Take each chunk's gradient at once. Left to itself, `scan` would keep every product."""

    def add(total: Polynomials, chunk: tuple[Array, Array]) -> tuple[Polynomials, Array]:
        value, gradient = jax.value_and_grad(_chunk_loss)(model, *chunk)
        return jax.tree.map(jnp.add, total, gradient), value

    gradient, values = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, model), (vectors, states))
    return values.sum(), gradient


_cross_entropy.defvjp(
    _with_gradient, lambda gradient, by: (jax.tree.map(lambda g: by * g, gradient), None, None)
)
