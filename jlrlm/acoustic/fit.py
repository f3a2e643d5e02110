"""Solving equation 6.16 of Hutchinson (2013) by CMLE, and tuning its strength."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.acoustic import likelihood
from jlrlm.acoustic.classifier import Classifier, evaluate
from jlrlm.acoustic.features import Affine, Frames, front_end, stack
from jlrlm.acoustic.likelihood import Params, TrainingFrames
from jlrlm.acoustic.settings import AcousticSettings, Kind
from jlrlm.acoustic.states import States
from jlrlm.models import tuning
from jlrlm.models.task import Progress, silent
from jlrlm.optim import cmle, penalties
from jlrlm.optim.convergence import Iterate, Outcome, Stop, converge
from jlrlm.optim.penalties import Entrywise, Penalty, TensorNuclear

BIAS_SCALE = 10.0  # A bias has less curvature than a weight, and so takes a longer step.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The training frames, and a penalty each for the tensor and for the biases."""

    frames: TrainingFrames
    penalties: tuple[Penalty, Penalty]
    shape: tuple[int, ...] = field(metadata={"static": True})  # Of the tensor.


class State(NamedTuple):
    solver: cmle.State  # Its biases are those of centred terms.
    residual: Float[Array, ""]  # Training stops when this is below `tolerance`.


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed loss: a ridge, or the nuclear norms of equation 6.16."""
    return penalties.total(tuple(params), problem.penalties)


@jax.jit
def start(params: Params, problem: Problem) -> State:
    """The solver's state at these weights."""
    frames = problem.frames
    weights = likelihood.contract(params.tensor, frames.layout)
    biases = params.biases + jnp.matmul(frames.mean, weights, precision="highest")
    unknown = jnp.full((), jnp.inf, params.tensor.dtype)
    return State(cmle.init((params.tensor, biases), problem.penalties), unknown)


@jax.jit
def step(
    state: State, problem: Problem, number: int | Int[Any, ""]
) -> tuple[State, Float[Array, ""]]:
    """One proximal step of CMLE over all the frames, and the summed loss after it."""
    solver, info = cmle.step(state.solver, likelihood.total_loss, problem.penalties, problem.frames)
    return State(solver, jnp.asarray(info.residual)), jnp.asarray(info.loss)


def finish(state: State, problem: Problem) -> Params:
    """The weights that the solver has reached."""
    blocks = state.solver.blocks
    return Params(blocks[0], likelihood.uncentred(blocks, problem.frames).biases)


class Fit(NamedTuple):
    classifier: Classifier
    outcome: Outcome[State]


class Trainer:
    """Holds the training frames on the device, for fits at several strengths.

    The front end is learned from the frames, unless a `projection` is given.
    """

    def __init__(
        self,
        corpus: Sequence[Frames],
        states: States,
        kind: Kind,
        settings: AcousticSettings,
        progress: Progress = silent,
        projection: Affine | None = None,
    ) -> None:
        self.states = states
        self.kind = kind
        self.settings = settings
        self.progress = progress
        stacks = (stack(utterance.cepstra, settings.reach) for utterance in corpus)
        self.front_end = projection or front_end(stacks, settings.components)
        vectors = np.vstack([self.front_end(stack(u.cepstra, settings.reach)) for u in corpus])
        cells = np.concatenate([states.cells(utterance) for utterance in corpus])
        labelled = np.flatnonzero(cells >= 0)
        _, firsts = np.unique(cells[labelled], return_index=True)  # No state may be skipped.
        kept = np.union1d(labelled[:: settings.stride], labelled[firsts])
        self.labels = np.searchsorted(states.seen, cells[kept])
        layout = likelihood.Layout(states.seen, states.code(settings.class_weight))
        self.frames = likelihood.problem(vectors[kept], self.labels, layout, kind.degree)

    @property
    def strength(self) -> float:
        return self.settings.strength or self.kind.default_strength(len(self.labels))

    def problem(self, strength: float) -> Problem:
        both = self._penalty(strength), Entrywise(scale=BIAS_SCALE)
        return jax.device_put(
            Problem(self.frames, both, self.kind.shape(self.settings, self.states))
        )

    def untrained(self) -> Fit:
        problem = self.problem(self.strength)
        state = start(self._first_params(), problem)
        return self._fit_of(Outcome(state, 0, math.inf, Stop.STALLED), problem, self.strength)

    def fit(self, strength: float, earlier: State | None = None) -> Fit:
        problem = self.problem(strength)

        def iterates() -> Iterator[Iterate[State]]:
            state = earlier or start(self._first_params(), problem)
            for number in count():
                state, _ = step(state, problem, number)
                yield Iterate(state, number + 1, float(state.residual))

        settings = self.settings
        outcome = converge(iterates(), settings.tolerance, settings.iterations, self.progress)
        return self._fit_of(outcome, problem, strength)

    def _first_params(self) -> Params:
        tensor = np.zeros(self.kind.shape(self.settings, self.states), np.float32)
        return Params(tensor, np.log(np.bincount(self.labels), dtype=np.float32))

    def _fit_of(self, outcome: Outcome[State], problem: Problem, strength: float) -> Fit:
        tensor, biases = map(np.asarray, finish(outcome.state, problem))
        settings = replace(self.settings, strength=strength)
        return Fit(Classifier(settings, self.states, self.front_end, tensor, biases), outcome)

    def search(self, dev: Sequence[Frames], budget: tuning.Budget) -> Fit:
        """Tune the strength by perplexity on `dev`. Each fit starts from the best so far."""
        lowest = math.inf
        best = None

        def trial(settings: AcousticSettings) -> tuple[float, Fit]:
            nonlocal lowest, best
            fit = self.fit(settings.strength or self.strength, best)
            perplexity = evaluate(fit.classifier, dev).frame_perplexity
            if perplexity < lowest:
                lowest = perplexity
                best = fit.outcome.state
            return perplexity, fit

        first = replace(self.settings, strength=self.strength)
        return tuning.search(trial, first, self.kind.moves, budget, "frame perplexity")

    def _penalty(self, strength: float) -> Penalty:
        if not self.kind.is_nuclear:
            return Entrywise(ridge=strength)
        neighbours = [self.settings.class_strength * strength] * 2 * self.states.is_factored
        return TensorNuclear((strength, strength, strength, *neighbours))
