"""Training a CRF: one convex problem, whose blocks are the parts that the tagger has."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int
from scipy.sparse import coo_array

from jlrlm.errors import DivergenceError
from jlrlm.models.task import Progress, silent
from jlrlm.optim import cmle, owlqn
from jlrlm.optim.cmle import Blocks, Entrywise, Nuclear
from jlrlm.runtime.memory import check_room, check_tensor
from jlrlm.tagging import batches, likelihood
from jlrlm.tagging.design import FeatureIndex, Sentences, most_telling, pair_counts
from jlrlm.tagging.features import Extractor
from jlrlm.tagging.model import Crf, LowRank
from jlrlm.tagging.settings import TaggerSettings

PERIOD = 10  # Iterations between two looks at the objective.
TABLE_COPIES = 3  # Of the emissions: the table, its gradient, and room to make them.
NEGLIGIBLE = 1e-4  # A direction of L that is weaker than this share of the strongest is rounding.


class Fit(NamedTuple):
    model: Crf
    loss: float  # In nats, without the penalties.
    iterations: int
    converged: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """What the loss needs besides the blocks."""

    stacks: tuple[batches.Batch, ...]
    pairs: tuple[Int[Array, " pairs"], ...]  # The column and the label of each weight of S.
    parts: tuple[str, ...] = field(metadata={"static": True})
    shape: tuple[int, int] = field(metadata={"static": True})  # Of the emissions.


def loss(blocks: Blocks, data: Data) -> Array:
    """The blocks are the transitions, and then `data.parts`."""
    transitions, parts = blocks[0], dict(zip(data.parts, blocks[1:], strict=True))
    emissions = parts.get("low_rank")
    if "sparse" in parts:
        base = jnp.zeros(data.shape, transitions.dtype) if emissions is None else emissions
        emissions = base.at[data.pairs].add(parts["sparse"], mode="promise_in_bounds")
    tables = likelihood.tabulate(transitions, emissions, parts.get("tensor"))
    return likelihood.loss(tables, data.stacks)


class Problem:
    """A tagged text, made ready once for fits that differ only in their penalties."""

    def __init__(
        self,
        sentences: Sentences,
        tags: Sentences,
        extractor: Extractor,
        parts: tuple[str, ...],
        settings: TaggerSettings,
    ) -> None:
        self.parts, self.order = parts, settings.order
        self.labels = tuple(sorted({tag for own in tags for tag in own}))
        ids = {label: number for number, label in enumerate(self.labels, 1)}
        self.targets = np.array([ids[tag] for own in tags for tag in own])
        self.lengths = np.array([len(tokens) for tokens in sentences])
        self.index, self.design = FeatureIndex.learn(extractor, sentences, settings.min_count)
        self.pairs = pair_counts(self.design, self.targets)
        self.chosen = None
        if "tensor" in parts:
            self.chosen = most_telling(self.pairs, self.targets, settings.tensor_features)
        self._check_memory()

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        size, features = len(self.labels) + 1, 1 if self.chosen is None else 1 + len(self.chosen)
        return {
            "transitions": (size, size),
            "sparse": (self.pairs.nnz,),
            "low_rank": (self.design.shape[1], size),
            "tensor": (features, *[size + 1] * self.order, size),
        }

    def _check_memory(self) -> None:
        columns, size = self.shapes["low_rank"]
        remedy = "Raise the setting 'min_count'"
        if "low_rank" in self.parts:
            check_tensor((columns, size), f"{remedy}, choose the model l1", modes=1)
        if "sparse" in self.parts:
            what = f"A table of {columns:,} features by {size - 1:,} labels"
            check_room(4 * TABLE_COPIES * columns * size, what, f"{remedy}, check --tag-column")
        if "tensor" in self.parts:
            remedy = "Lower the setting 'tensor_features'" + " or 'order'" * (self.order > 1)
            check_tensor(self.shapes["tensor"], remedy)

    @cached_property
    def data(self) -> Data:
        columns, size = self.shapes["low_rank"]
        emitting = None if self.parts == ("tensor",) else self.design
        interacting = None if self.chosen is None else self.design[:, self.chosen]
        scores = size if self.chosen is None else size ** (self.order + 1)
        stacks = tuple(
            batches.stack(places, self.targets, emitting, interacting)
            for places in batches.buckets(self.lengths, self.order, scores)
        )
        return jax.device_put(Data(stacks, self.pairs.coords, self.parts, (columns, size)))

    def penalties(self, settings: TaggerSettings) -> list[cmle.Penalty]:
        """One for each block. A rare feature has little curvature, and so takes a longer step."""
        l1 = settings.l1 / self.index.shares
        steps = _steps(self.design.power(2).sum(axis=0))
        common = _steps(np.asarray(len(self.targets) / len(self.labels)))

        def of(part: str) -> cmle.Penalty:
            if part == "sparse":
                rows = self.pairs.row
                return Entrywise(l1[rows], settings.ridge, scale=steps[rows])
            modes = len(self.shapes[part])
            if settings.nuclear:
                weight = settings.nuclear
                return Nuclear((None, weight) if part == "low_rank" else (weight,) * modes)
            by_row = np.stack([l1, steps])
            if part == "tensor":
                by_row = np.column_stack([[settings.l1, 1], by_row[:, self.chosen]])
            weights, scale = np.expand_dims(by_row, tuple(range(2, modes + 1)))
            return Entrywise(weights, settings.ridge, scale=scale)

        transitions: cmle.Penalty = Entrywise(ridge=settings.transition_ridge, scale=common)
        if settings.transition_nuclear:
            transitions = Nuclear((settings.transition_nuclear, None), scale=common)
        return [transitions, *map(of, self.parts)]

    def fit(self, settings: TaggerSettings, progress: Progress = silent) -> Fit:
        return self.solve(self.penalties(settings), settings, progress)

    def solve(
        self, penalties: list[cmle.Penalty], settings: TaggerSettings, progress: Progress = silent
    ) -> Fit:
        """Step from zero until the objective levels off.

        The solvers' residuals would be a poor guide: they are relative to the penalties, and so
        on a large text they stay high long after the tags have settled.
        """
        penalties = jax.device_put(penalties)
        shapes = (self.shapes[part] for part in ("transitions", *self.parts))
        blocks = tuple(jax.device_put(np.zeros(shape)) for shape in shapes)
        steps = islice(_iterate(blocks, penalties, self.data), settings.iterations)
        done, before = 0, math.inf
        reached = len(self.targets) * math.log(len(self.labels))  # The loss at zero.
        for step in progress(steps, desc="Training", total=settings.iterations):
            (blocks, (reached, _)), done = step, done + 1
            if done % PERIOD == 0:
                objective = reached + float(cmle.cost(blocks, penalties))
                if abs(before - objective) <= settings.tolerance * objective:
                    return Fit(self.model(blocks), reached, done, converged=True)
                before = objective
        return Fit(self.model(blocks), reached, done, converged=done < settings.iterations)

    def model(self, blocks: Sequence[Array]) -> Crf:
        transitions, *others = map(np.asarray, blocks)
        parts, sparse, low_rank = dict(zip(self.parts, others, strict=True)), None, None
        if "sparse" in parts:
            sparse = coo_array(
                (parts["sparse"], self.pairs.coords), self.shapes["low_rank"]
            ).tocsr()
            sparse.eliminate_zeros()
        if "low_rank" in parts:
            left, values, right = np.linalg.svd(parts["low_rank"], full_matrices=False)
            is_kept = values > NEGLIGIBLE * values[0]
            low_rank = LowRank((left * values)[:, is_kept], right[is_kept].T)
        tensor = parts.get("tensor")
        return Crf(
            self.labels, self.index, transitions, sparse, low_rank, tensor, self.chosen
        ).pruned()


def _iterate(
    start: Blocks, penalties: Sequence[cmle.Penalty], data: Data
) -> Iterator[tuple[Blocks, cmle.Info]]:
    """By L-BFGS or, with a nuclear norm, by CMLE, until rounding leaves no step that helps."""
    entrywise = [penalty for penalty in penalties if isinstance(penalty, Entrywise)]
    if len(entrywise) == len(penalties):
        yield from owlqn.iterate(start, loss, entrywise, data)
        return
    state, info = cmle.step(cmle.init(start, penalties), loss, penalties, data)
    with suppress(DivergenceError):  # Once a step has been taken, the loss is known to be finite.
        while True:
            yield state.blocks, info
            state, info = cmle.step(state, loss, penalties, data)


def _steps(mass: np.ndarray) -> np.ndarray:
    """The relative step of a feature whose squared values add up to `mass`."""
    return 1 + 1000 / (mass + 5)
