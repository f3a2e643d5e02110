"""From weights and a batch to its chains, and from those to the loss, marginals and tags."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from jlrlm.tagging import chain
from jlrlm.tagging.batches import ActiveFeatures, Lanes
from jlrlm.tagging.chain import BOUNDARY, Chain

HISTORY_CONSTANT = 2.0  # Follows each earlier label's one-hot vector, to carry the lower orders.


class Params(NamedTuple):
    """The weights of equations 6.4 and 6.7 in Hutchinson (2013). A part that is absent is None.

    Along an axis of labels, place 0 is the boundary and place i is the tagger's label i - 1.
    """

    transitions: Float[Any, "labels labels"]  # A_1, from the previous label to the next.
    sparse: Float[Any, " pairs"] | None = None  # The entries of S, the sparse part of A_2.
    low_rank: Float[Any, "columns labels"] | None = None  # L, its low rank part.
    tensor: Float[Any, "chosen *history_and_constant labels"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Support:
    """Where the entries of S lie: the column and the label of each, and the shape of S."""

    pairs: tuple[Int[Any, " pairs"], ...]
    shape: tuple[int, int] = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Sentences. The fields other than these two are private.

    Attributes:
        targets: Each token's place among the tagger's labels, and -1 after a sentence's end.
        mask: False for a row that is all padding.
    """

    targets: Int[Array, "batch length"]
    mask: Bool[Array, " batch"]
    _lanes: Lanes
    _support: Support


class Weights(NamedTuple):
    """Weights as they are looked up, with a row for each column of the design."""

    emissions: Float[Array, "columns labels"] | None
    transitions: Float[Array, "labels labels"] | Float[Array, "chosen *history labels"]


def log_probs(params: Params, batch: Batch) -> Float[Array, " batch"]:
    """ln p(labels | tokens) for each sentence, and 0 for padding."""
    by_lane = _lane_log_probs(weights_of(params, batch._support), batch._lanes)
    return jnp.where(batch.mask, by_lane, 0)


def loss(params: Params, batch: Batch) -> Float[Array, ""]:
    """The mean negative log likelihood of a sentence."""
    return -log_probs(params, batch).sum() / jnp.maximum(batch.mask.sum(), 1)


def weights_of(params: Params, support: Support) -> Weights:
    transitions, sparse, emissions, tensor = params
    if sparse is not None:
        base = jnp.zeros(support.shape, sparse.dtype) if emissions is None else emissions
        emissions = jnp.asarray(base).at[support.pairs].add(sparse, mode="promise_in_bounds")
    return tabulate(transitions, emissions, tensor)


@jax.jit
def tabulate(
    transitions: Float[Array, "labels labels"],
    emissions: Float[Array, "columns labels"] | None,
    tensor: Float[Array, "chosen *history_and_constant labels"] | None,
) -> Weights:
    """Apply the tensor to every history (equation 6.7). Its first feature is on everywhere."""
    if tensor is None:
        return Weights(emissions, transitions)
    for mode in range(1, tensor.ndim - 1):
        one_hot, constant = jnp.split(tensor, [len(transitions)], mode)
        tensor = one_hot + HISTORY_CONSTANT * constant
    return Weights(emissions, tensor.at[0].add(jnp.broadcast_to(transitions, tensor.shape[1:])))


def _lane_log_probs(weights: Weights, lanes: Lanes) -> Float[Array, " lanes"]:
    def of_lane(lane: Chain, labels: Array) -> Array:
        return jnp.sum(chain.path_scores(lane, labels) - chain.log_normalisers(lane))

    return jax.vmap(of_lane)(_chains(weights, lanes), lanes.labels)


@jax.custom_vjp
def total_loss(weights: Weights, stacks: tuple[Lanes, ...]) -> Float[Array, ""]:
    """-ln p(labels | tokens), summed over all the sentences of a text."""
    by_lane = (jax.lax.map(partial(_lane_log_probs, weights), stack) for stack in stacks)
    return -jnp.concatenate([part.sum(axis=1) for part in by_lane]).sum()


def _loss_and_gradient(weights: Weights, stacks: tuple[Lanes, ...]) -> tuple[Array, Weights]:
    """Every batch adds to one gradient in place. Autodiff would give each a table of its own."""

    def of_lane(lane: Chain, labels: Array) -> tuple[Array, Chain]:
        log_z, expected = chain.forward_backward(lane)
        scores, pull_back = jax.vjp(partial(chain.path_scores, labels=labels), lane)
        (observed,) = pull_back(jnp.ones_like(scores))
        return jnp.sum(log_z - scores), optax.tree.sub(expected, observed)

    def visit(sums: Weights, lanes: Lanes) -> tuple[Weights, Array]:
        losses, excess = jax.vmap(of_lane)(_chains(weights, lanes), lanes.labels)
        emissions, transitions = sums
        if lanes.emitting and emissions is not None:
            emissions = _add_to(emissions, lanes.emitting, excess.emissions)
        if lanes.interacting:
            transitions = _add_to(transitions, lanes.interacting, excess.transitions)
        else:
            transitions += excess.transitions.sum(axis=0)
        return Weights(emissions, transitions), losses.sum()

    gradient = optax.tree.zeros_like(weights)
    losses = []
    for stack in stacks:
        gradient, by_batch = jax.lax.scan(visit, gradient, stack)
        losses.append(by_batch)
    return jnp.concatenate(losses).sum(), gradient


total_loss.defvjp(_loss_and_gradient, lambda gradient, by: (optax.tree.scale(by, gradient), None))


@jax.jit
def best_labels(weights: Weights, lanes: Lanes) -> Int[Array, "lanes length"]:
    return jax.vmap(chain.viterbi)(_chains(weights, lanes))


@jax.jit
def marginals(weights: Weights, lanes: Lanes) -> Float[Array, "lanes length labels"]:
    return jax.vmap(chain.forward_backward)(_chains(weights, lanes))[1].emissions


def _chains(weights: Weights, lanes: Lanes) -> Chain:
    """One for each lane. Of the lanes' labels, only the boundaries matter here."""
    labels = jnp.arange(weights.transitions.shape[-1])
    dtype = weights.transitions.dtype
    is_allowed = (lanes.labels[..., None] == BOUNDARY) == (labels[None, None] == BOUNDARY)
    emissions = jnp.where(is_allowed, 0, -jnp.inf).astype(dtype)
    if lanes.emitting and weights.emissions is not None:
        emissions += _look_up(weights.emissions, lanes.emitting)
    if lanes.interacting:
        return Chain(emissions, _look_up(weights.transitions, lanes.interacting))
    return Chain(emissions, jnp.tile(weights.transitions[None], (len(emissions), 1, 1)))


def _look_up(
    table: Float[Array, "columns ..."], active: ActiveFeatures
) -> Float[Array, "lanes length ..."]:
    """The product of a sparse design and a table. Slot by slot, it stays in the cache."""
    rows = jax.lax.collapse(table, 1)

    def add(total: Array, slot: ActiveFeatures) -> tuple[Array, None]:
        gathered = rows.at[slot.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return total + slot.values[..., None] * gathered, None

    places = active.columns.shape[1:]
    total, _ = jax.lax.scan(add, jnp.zeros((*places, rows.shape[1]), table.dtype), active, unroll=4)
    return total.reshape(places + table.shape[1:])


def _add_to(
    table: Float[Array, "columns ..."],
    active: ActiveFeatures,
    amounts: Float[Array, "lanes length ..."],
) -> Float[Array, "columns ..."]:
    """The transpose of `_look_up`."""

    def add(table: Array, slot: ActiveFeatures) -> tuple[Array, None]:
        values = jnp.expand_dims(slot.values, range(2, amounts.ndim))
        rows = table.at[slot.columns]
        return rows.add(
            values * amounts, mode="promise_in_bounds", wrap_negative_indices=False
        ), None

    return jax.lax.scan(add, table, active)[0]
