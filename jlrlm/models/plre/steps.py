"""The factoring of every order and term as one problem, from logits and back to logits.

`fit` takes the same steps, but one matrix after another, which bounds its memory.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.arrays.segments import safe_log, segment_softmax
from jlrlm.core.ngrams import Rows
from jlrlm.models.plre import factoring
from jlrlm.models.plre.factoring import BlockMatrix, EmState
from jlrlm.models.plre.factors import Ragged
from jlrlm.models.plre.fit import Ensemble
from jlrlm.models.plre.likelihood import LevelParams, Params
from jlrlm.models.plre.model import PlreModel
from jlrlm.text.vocabulary import NOTHING


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """A matrix to factor, and where its padded factors lie in one term's parameters, or -1."""

    matrix: BlockMatrix
    left: Int[Array, "rows width"]
    right: Int[Array, "columns width"]
    beta: float
    level: int = field(metadata={"static": True})
    term: int = field(metadata={"static": True})
    iterations: int = field(metadata={"static": True})


class Problem(NamedTuple):
    """The powered counts of every low-rank term."""

    parts: tuple[Part, ...]
    rank_one: tuple[tuple[Array, ...], ...]  # By level and term, `right` if every rank were one.

    @classmethod
    def of(cls, ensemble: Ensemble, model: PlreModel) -> "Problem":
        """The counts as the paper cuts them, to be factored to the model's ranks."""
        parts = []
        rank_one = list[tuple[Array, ...]]()
        for level, (slices, split) in enumerate(
            zip(ensemble.slices, ensemble.first_splits, strict=True)
        ):
            beta, iterations = ensemble.schedule(level + 1)
            powered = split.parts(ensemble.task.counts.adjusted[level + 1])[1:-1]
            rights = []
            for term, (left, right) in enumerate(model.levels[level].terms):
                ranks = np.zeros(slices.count, int)
                ranks[slices.column_slices] = right.lengths
                closed_form = factoring.rank_one(slices, powered[term], ranks)
                rights.append(jnp.asarray(safe_log(closed_form.right.values)))
                for matrix, rows, columns, width in factoring.buckets(slices, powered[term], ranks):
                    places = _places(left, rows, width), _places(right, columns, width)
                    parts.append(Part(matrix, *places, beta, level, term, iterations))
            rank_one.append(tuple(rights))
        return cls(tuple(parts), tuple(rank_one))

    @property
    def steps(self) -> int:
        """How many steps training takes. Each matrix stops after its own order's iterations."""
        return max((part.iterations for part in self.parts), default=0)


def _places(side: Ragged, rows: Rows, width: int) -> Int[Array, "rows width"]:
    columns = np.arange(width)
    places = np.where(
        columns < side.lengths[rows, None], side.starts[rows, None] + columns, NOTHING
    )
    return jnp.asarray(places, jnp.int32)


class State(NamedTuple):
    params: Params  # Those of the start, whose weights of the terms stay as they are.
    factors: tuple[EmState, ...]
    losses: tuple[Float[Array, ""], ...]  # Of each part, at its last step.


def start(params: Params, problem: Problem) -> State:
    """The factors of every matrix, read from the parameters."""

    def factors(part: Part) -> EmState:
        level = params.levels[part.level]
        left = jax.nn.softmax(take_rows(level.left[part.term], part.left), where=part.left >= 0)
        by_block = partial(
            segment_softmax, owners=part.matrix.column_blocks, segments=len(part.matrix.ranks)
        )
        return EmState(
            left, jax.vmap(by_block, 1, 1)(take_rows(level.right[part.term], part.right))
        )

    zero = jnp.zeros((), params.unigram.dtype)
    return State(params, tuple(map(factors, problem.parts)), (zero,) * len(problem.parts))


def step(
    state: State, problem: Problem, number: int | Int[Any, ""]
) -> tuple[State, Float[Array, ""]]:
    """One step of tempered EM on every matrix, and the sum of their losses before it."""

    def advance(part: Part, factors: EmState, loss: Array) -> tuple[EmState, Array]:
        return jax.lax.cond(
            number < part.iterations,
            lambda: factoring.em_step(factors, part.matrix, part.beta, number),
            lambda: (factors, loss),
        )

    results = list(map(advance, problem.parts, state.factors, state.losses))
    factors = tuple(result[0] for result in results)
    losses = tuple(result[1] for result in results)
    return State(state.params, factors, losses), jnp.sum(jnp.array(losses))


def finish(state: State, problem: Problem) -> Params:
    """The parameters with the factors that the steps have reached."""
    lefts = [list(level.left) for level in state.params.levels]
    rights = list(map(list, problem.rank_one))
    for part, (left, right) in zip(problem.parts, state.factors, strict=True):
        old = lefts[part.level][part.term]
        weights = jax.nn.logsumexp(
            take_rows(old, part.left), 1, keepdims=True, where=part.left >= 0
        )
        logits = weights + safe_log(left / left.sum(axis=1, keepdims=True))
        lefts[part.level][part.term] = _written(old, part.left, logits)
        rights[part.level][part.term] = _written(
            rights[part.level][part.term], part.right, safe_log(right)
        )
    kept = (level.kept for level in state.params.levels)
    levels = map(LevelParams, kept, map(tuple, lefts), map(tuple, rights))
    return state.params._replace(levels=tuple(levels))


def _written(flat: Array, places: Array, values: Array) -> Array:
    return jnp.asarray(flat).at[places].set(values, mode="drop", wrap_negative_indices=False)
