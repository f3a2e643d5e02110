"""From weights and a batch to its chains, and from those to the loss, marginals and tags."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jlrlm.tagging import chain
from jlrlm.tagging.batches import Active, Batch
from jlrlm.tagging.chain import BOUNDARY, Chain

HISTORY_CONSTANT = 2.0  # Follows each earlier label's one-hot vector, to carry the lower orders.


class Tables(NamedTuple):
    """Weights as they are looked up, with a row for each column of the design."""

    emissions: Float[Array, "columns labels"] | None
    transitions: Float[Array, "labels labels"] | Float[Array, "chosen *history labels"]


@jax.jit
def tabulate(
    transitions: Float[Array, "labels labels"],
    emissions: Float[Array, "columns labels"] | None,
    tensor: Float[Array, "chosen *history_and_constant labels"] | None,
) -> Tables:
    """Apply the tensor to every history (equation 6.7). Its first feature is on everywhere."""
    if tensor is None:
        return Tables(emissions, transitions)
    for mode in range(1, tensor.ndim - 1):
        one_hot, constant = jnp.split(tensor, [len(transitions)], mode)
        tensor = one_hot + HISTORY_CONSTANT * constant
    return Tables(emissions, tensor.at[0].add(jnp.broadcast_to(transitions, tensor.shape[1:])))


@jax.custom_vjp
def loss(tables: Tables, stacks: tuple[Batch, ...]) -> Float[Array, ""]:
    """-ln p(labels | tokens), summed over sentences."""

    def of_lane(lane: Chain, labels: Array) -> Array:
        return jnp.sum(chain.log_normalisers(lane) - chain.path_scores(lane, labels))

    def of_batch(batch: Batch) -> Array:
        return jax.vmap(of_lane)(_chains(tables, batch), batch.labels).sum()

    return jnp.concatenate([jax.lax.map(of_batch, stack) for stack in stacks]).sum()


def _loss_and_gradient(tables: Tables, stacks: tuple[Batch, ...]) -> tuple[Array, Tables]:
    """Every batch adds to one gradient in place. Autodiff would give each a table of its own."""

    def of_lane(lane: Chain, labels: Array) -> tuple[Array, Chain]:
        log_z, expected = chain.forward_backward(lane)
        scores, pull_back = jax.vjp(partial(chain.path_scores, labels=labels), lane)
        (observed,) = pull_back(jnp.ones_like(scores))
        return jnp.sum(log_z - scores), jax.tree.map(jnp.subtract, expected, observed)

    def visit(sums: Tables, batch: Batch) -> tuple[Tables, Array]:
        losses, excess = jax.vmap(of_lane)(_chains(tables, batch), batch.labels)
        emissions, transitions = sums
        if batch.emitting and emissions is not None:
            emissions = _add_to(emissions, batch.emitting, excess.emissions)
        if batch.interacting:
            transitions = _add_to(transitions, batch.interacting, excess.transitions)
        else:
            transitions += excess.transitions.sum(axis=0)
        return Tables(emissions, transitions), losses.sum()

    gradient, losses = jax.tree.map(jnp.zeros_like, tables), []
    for stack in stacks:
        gradient, by_batch = jax.lax.scan(visit, gradient, stack)
        losses.append(by_batch)
    return jnp.concatenate(losses).sum(), gradient


loss.defvjp(
    _loss_and_gradient,
    lambda gradient, scale: (jax.tree.map(partial(jnp.multiply, scale), gradient), None),
)


@jax.jit
def best_labels(tables: Tables, batch: Batch) -> Int[Array, "lanes length"]:
    return jax.vmap(chain.viterbi)(_chains(tables, batch))


@jax.jit
def marginals(tables: Tables, batch: Batch) -> Float[Array, "lanes length labels"]:
    return jax.vmap(chain.forward_backward)(_chains(tables, batch))[1].emissions


def _chains(tables: Tables, batch: Batch) -> Chain:
    """One for each lane. Of the batch's labels, only the boundaries matter here."""
    labels, dtype = jnp.arange(tables.transitions.shape[-1]), tables.transitions.dtype
    is_allowed = (batch.labels[..., None] == BOUNDARY) == (labels[None, None] == BOUNDARY)
    emissions = jnp.where(is_allowed, 0, -jnp.inf).astype(dtype)
    if batch.emitting and tables.emissions is not None:
        emissions += _look_up(tables.emissions, batch.emitting)
    if batch.interacting:
        return Chain(emissions, _look_up(tables.transitions, batch.interacting))
    return Chain(emissions, jnp.tile(tables.transitions[None], (len(emissions), 1, 1)))


def _look_up(
    table: Float[Array, "columns ..."], active: Active
) -> Float[Array, "lanes length ..."]:
    """The product of a sparse design and a table. Slot by slot, it stays in the cache."""
    rows = jax.lax.collapse(table, 1)

    def add(total: Array, slot: Active) -> tuple[Array, None]:
        found = rows.at[slot.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return total + slot.values[..., None] * found, None

    places = active.columns.shape[1:]
    total, _ = jax.lax.scan(add, jnp.zeros((*places, rows.shape[1]), table.dtype), active, unroll=4)
    return total.reshape(places + table.shape[1:])


def _add_to(
    table: Float[Array, "columns ..."], active: Active, amounts: Float[Array, "lanes length ..."]
) -> Float[Array, "columns ..."]:
    """The transpose of `_look_up`."""

    def add(table: Array, slot: Active) -> tuple[Array, None]:
        values = jnp.expand_dims(slot.values, range(2, amounts.ndim))
        rows = table.at[slot.columns]
        return rows.add(
            values * amounts, mode="promise_in_bounds", wrap_negative_indices=False
        ), None

    return jax.lax.scan(add, table, active)[0]
