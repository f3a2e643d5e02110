"""Training a CRF: from a tagged text to the `solver`'s problem, and from its steps to a model."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import jax
import numpy as np

from jlrlm.errors import DivergenceError
from jlrlm.models.task import Progress, silent
from jlrlm.optim import owlqn
from jlrlm.optim.convergence import Iterate, Stop, converge
from jlrlm.optim.penalties import Entrywise, Penalty, TensorNuclear
from jlrlm.runtime.memory import check_room, check_tensor
from jlrlm.tagging import batches, solver
from jlrlm.tagging.design import FeatureIndex, Sentences, most_informative, pair_counts
from jlrlm.tagging.features import Extractor
from jlrlm.tagging.likelihood import Params, Support
from jlrlm.tagging.model import Crf
from jlrlm.tagging.settings import TaggerSettings

PERIOD = 10  # Iterations between two looks at the objective.
TABLE_COPIES = 3  # Of the emissions: the table, its gradient, and room to make them.
# A feature's step is longer by this over its squared values' sum plus the second number.
RARE_STEP, RARE_MASS = 1000, 5


class Fit(NamedTuple):
    model: Crf
    loss: float  # In nats, without the penalties.
    iterations: int
    converged: bool
    remark: str | None


_start = jax.jit(solver.start)
_step = jax.jit(solver.step)
_step_in_place = jax.jit(solver.step, donate_argnames="state")  # L-BFGS has a large memory.


class TrainingText:
    """A tagged text, made ready once for fits that differ only in their penalties."""

    def __init__(
        self,
        sentences: Sentences,
        tags: Sentences,
        extractor: Extractor,
        parts: tuple[str, ...],
        settings: TaggerSettings,
    ) -> None:
        self.parts = parts
        self.order = settings.order
        self.labels = tuple(sorted({tag for row in tags for tag in row}))
        ids = {label: number for number, label in enumerate(self.labels, 1)}
        self.targets = np.array([ids[tag] for row in tags for tag in row])
        self.lengths = np.array([len(tokens) for tokens in sentences])
        self.index, self.design = FeatureIndex.learn(extractor, sentences, settings.min_count)
        self.pairs = pair_counts(self.design, self.targets)
        self.chosen = None
        if "tensor" in parts:
            self.chosen = most_informative(self.pairs, self.targets, settings.tensor_features)
        self._check_memory()

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        size = len(self.labels) + 1
        features = 1 if self.chosen is None else 1 + len(self.chosen)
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

    @property
    def support(self) -> Support:
        return Support(self.pairs.coords, (self.design.shape[1], len(self.labels) + 1))

    @cached_property
    def stacks(self) -> tuple[batches.Lanes, ...]:
        size = len(self.labels) + 1
        emitting = None if self.parts == ("tensor",) else self.design
        interacting = None if self.chosen is None else self.design[:, self.chosen]
        scores = size if self.chosen is None else size ** (self.order + 1)
        stacks = tuple(
            batches.stack(places, self.targets, emitting, interacting)
            for places in batches.buckets(self.lengths, self.order, scores)
        )
        return jax.device_put(stacks)

    def problem(self, settings: TaggerSettings) -> solver.Problem:
        """The text with its penalties. A rare feature has little curvature, so a longer step."""
        l1 = settings.l1 / self.index.shares
        steps = _steps(self.design.power(2).sum(axis=0))
        common = _steps(np.asarray(len(self.targets) / len(self.labels)))

        def of(part: str) -> Penalty:
            if part == "sparse":
                rows = self.pairs.row
                return Entrywise(l1[rows], settings.ridge, scale=steps[rows])
            modes = len(self.shapes[part])
            if settings.nuclear:
                weight = settings.nuclear
                return TensorNuclear((None, weight) if part == "low_rank" else (weight,) * modes)
            by_row = np.stack([l1, steps])
            if part == "tensor":
                by_row = np.column_stack([[settings.l1, 1], by_row[:, self.chosen]])
            weights, scale = np.expand_dims(by_row, tuple(range(2, modes + 1)))
            return Entrywise(weights, settings.ridge, scale=scale)

        transitions: Penalty = Entrywise(ridge=settings.transition_ridge, scale=common)
        if settings.transition_nuclear:
            transitions = TensorNuclear((settings.transition_nuclear, None), scale=common)
        penalties = Params(transitions, **{part: of(part) for part in self.parts})
        shapes = tuple(
            None if x is None else self.shapes[part] for part, x in penalties._asdict().items()
        )
        return jax.device_put(
            solver.Problem(self.stacks, self.support, penalties, solver.Shapes(shapes))
        )

    def zeros(self) -> Params:
        """The weights that training starts from."""
        parts = ("transitions", *self.parts)
        dtype = jax.dtypes.canonicalize_dtype(float)
        return Params(**{part: np.zeros(self.shapes[part], dtype) for part in parts})

    def untrained(self) -> Fit:
        uniform = len(self.targets) * math.log(len(self.labels))
        return Fit(self.model(self.zeros()), uniform, 0, converged=False, remark=None)

    def fit(self, settings: TaggerSettings, progress: Progress = silent) -> Fit:
        return self.solve(self.problem(settings), settings, progress)

    def solve(
        self, problem: solver.Problem, settings: TaggerSettings, progress: Progress = silent
    ) -> Fit:
        """Step from zero until the objective levels off.

        The solvers' residuals would be a poor guide: they are relative to the penalties, and so
        on a large text they stay high long after the tags have settled.
        """

        def iterates() -> Iterator[Iterate[tuple[Params, float]]]:
            """The weights and their loss. The error is the objective's last relative change."""
            before = error = math.inf
            for done, (params, loss) in enumerate(_descend(self.zeros(), problem), 1):
                if done % PERIOD == 0:
                    objective = loss + float(solver.penalty(params, problem))
                    change = abs(before - objective)
                    before = objective
                    error = change / objective if objective > 0 else 0
                yield Iterate((params, loss), done, error)

        outcome = converge(iterates(), settings.tolerance, settings.iterations, progress)
        (params, reached), done, _, stop = outcome
        remark = outcome.warning(f"the relative gain of the last {PERIOD}")
        return Fit(self.model(params).pruned(), reached, done, stop is not Stop.LIMIT, remark)

    def model(self, params: Params) -> Crf:
        return Crf.of(self.labels, self.index, jax.device_get(params), self.support, self.chosen)


def _descend(params: Params, problem: solver.Problem) -> Iterator[tuple[Params, float]]:
    """The weights and the loss after each step, until rounding leaves no step that helps."""
    state = _start(params, problem)
    step = _step_in_place if isinstance(state, owlqn.State) else _step
    for number in count():
        state, loss = step(state, problem, number)
        if not math.isfinite(loss):
            if number:  # The last weights had a finite loss, so this is rounding.
                return
            raise DivergenceError("The loss is not finite at the start. Check the data.")
        yield solver.finish(state, problem), float(loss)
        if isinstance(state, owlqn.State) and state.is_stalled:
            return


def _steps(mass: np.ndarray) -> np.ndarray:
    """The relative step of a feature whose squared values add up to `mass`."""
    return 1 + RARE_STEP / (mass + RARE_MASS)
