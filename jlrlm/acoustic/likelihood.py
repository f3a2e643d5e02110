"""The state posteriors of equations 6.10 to 6.15 in Hutchinson (2013), and their loss.

The tensor has one or two acoustic modes, a mode for the phone and, for factored states, one for
each neighbour. Contracting the last of these leaves a polynomial for each state, with a weight for
each distinct product of acoustic features. All frames are then scored by one matrix product.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

CHUNK = 512  # Frames whose products are held at once, in the cache.


class Layout(NamedTuple):
    """How the tensor's last modes make states. Plain states have no `code`."""

    seen: Int[Array | np.ndarray, " states"]
    code: Float[Array | np.ndarray, "classes code"] | None


class Params(NamedTuple):
    """W of equation 6.10, 6.12 or 6.14 in Hutchinson (2013), and a bias for each state."""

    tensor: Float[Any, "..."]
    biases: Float[Any, " states"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Frames. `targets` are their phones and `mask` is False for padding; the rest is private."""

    targets: Int[Array, " batch"]
    mask: Bool[Array, " batch"]
    _states: Int[Array, " batch"]  # -1 for padding, and for a state that training never saw.
    _vectors: Float[Array, "width batch"]
    _layout: Layout
    _phone_of: Int[Array, " states"]


class Polynomials(NamedTuple):
    weights: Float[Array, "terms states"]
    biases: Float[Array | np.ndarray, " states"]


class TrainingFrames(NamedTuple):
    """The training frames, in chunks. Padding has state -1."""

    vectors: Float[Array, "chunks width chunk"]
    states: Int[Array, "chunks chunk"]
    layout: Layout
    mean: Float[Array, " terms"]  # Centring the terms frees the biases from the weights.


def logits(params: Params, batch: Batch) -> Float[Array, "batch states"]:
    return _logits(polynomials(params, batch._layout), batch._vectors)


def log_probs(params: Params, batch: Batch) -> Float[Array, " batch"]:
    """ln p(phone | frame), summed over the phone's states, and 0 for padding."""
    by_state = jax.nn.log_softmax(logits(params, batch))
    is_own = batch.targets[:, None] == batch._phone_of[None, :]
    return jnp.where(batch.mask, jax.nn.logsumexp(jnp.where(is_own, by_state, -jnp.inf), axis=1), 0)


def loss(params: Params, batch: Batch) -> Float[Array, ""]:
    """The mean negative log likelihood of a frame's phone."""
    return -log_probs(params, batch).sum() / jnp.maximum(batch.mask.sum(), 1)


def state_loss(params: Params, batch: Batch) -> Float[Array, ""]:
    """That of a frame's state, which training minimises. For plain states it equals `loss`."""
    total = _chunk_loss(polynomials(params, batch._layout), batch._vectors, batch._states)
    return total / jnp.maximum(jnp.sum(batch._states >= 0), 1)


def polynomials(params: Params, layout: Layout) -> Polynomials:
    return Polynomials(contract(params.tensor, layout), params.biases)


def chunked(rows: np.ndarray, padding: int) -> np.ndarray:
    """Rows in chunks of a fixed size, with frames as the last axis."""
    more = np.full((-len(rows) % CHUNK, *rows.shape[1:]), padding, rows.dtype)
    return np.moveaxis(np.concatenate([rows, more]).reshape(-1, CHUNK, *rows.shape[1:]), 1, -1)


def problem(
    vectors: Float[np.ndarray, "frames width"],
    states: Int[np.ndarray, " frames"],
    layout: Layout,
    degree: int,
) -> TrainingFrames:
    mean = vectors.mean(axis=0, dtype=float)
    if degree == 2:
        mean = (vectors.T @ vectors / len(vectors))[np.triu_indices(len(mean))]
    padded = jnp.asarray(chunked(vectors, 0)), jnp.asarray(chunked(states, -1))
    return TrainingFrames(*padded, layout, jnp.asarray(mean, vectors.dtype))


def total_loss(blocks: tuple[Array, ...], data: TrainingFrames) -> Float[Array, ""]:
    """Minus the log probability of every frame's state, given the tensor and the biases."""
    return _cross_entropy(uncentred(blocks, data), data.vectors, data.states)


@jax.jit
def uncentred(blocks: tuple[Array, ...], data: TrainingFrames) -> Polynomials:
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


def _logits(model: Polynomials, vectors: Array) -> Float[Array, "chunk states"]:
    terms = _terms(vectors, len(model.weights))
    return jnp.matmul(terms.T, model.weights, precision="highest") + model.biases[None, :]


@jax.jit
def _log_posteriors(model: Polynomials, vectors: Array) -> Float[Array, "chunk states"]:
    return jax.nn.log_softmax(_logits(model, vectors))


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
        return optax.tree.add(total, gradient), value

    gradient, values = jax.lax.scan(add, optax.tree.zeros_like(model), (vectors, states))
    return values.sum(), gradient


_cross_entropy.defvjp(
    _with_gradient, lambda gradient, by: (optax.tree.scale(by, gradient), None, None)
)
