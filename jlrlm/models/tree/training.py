"""Minimising the penalised loss over the weights of any tries."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import DivergenceError
from jlrlm.models.task import Progress, silent
from jlrlm.models.tree import scaling
from jlrlm.models.tree.likelihood import Features, Problem, gradient, odds
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.models.tree.tries import Tries
from jlrlm.optim import apg, tree_prox
from jlrlm.runtime import forks
from jlrlm.runtime.compilation import quick_jit

# Iterations that run as one compiled call, so that they share their buffers. On a large text,
# getting fresh memory for each would cost as much as the arithmetic.
ROUND = 10
SCALINGS = {"gis": scaling.generalised, "iis": scaling.improved, "scgis": scaling.sequential}


class Solution(NamedTuple):
    scores: Float[np.ndarray, " features"]  # Each weight times its feature's value.
    odds: Float[np.ndarray, " features"]  # exp s(h, v).
    normalisers: Float[np.ndarray, " contexts"]
    remark: str | None


class Objective(NamedTuple):
    """The loss of `problem`, plus the penalty with a strength for each feature."""

    problem: Problem
    strengths: Features
    start: Features

    @classmethod
    def of(cls, tries: Tries, scales: np.ndarray, strengths: np.ndarray) -> "Objective":
        """It starts from the relative frequencies of the outcomes."""
        start = np.where(tries.parents < 0, np.log(tries.counts), 0) / scales
        return cls(Problem.of(tries, scales), *jax.device_put((strengths, start)))


def train(
    tries: Tries,
    settings: TreeSettings,
    progress: Progress = silent,
    emphasis: Float[np.ndarray, " features"] | float = 1.0,
) -> Solution:
    """The optimum under resolved settings. `emphasis` multiplies the strength."""
    forks.require_jax()
    scales, strengths = weigh(tries, settings, emphasis)
    with jax.enable_x64(True):
        if settings.collapse:
            short, runs = tries.collapsed()
            sums = np.bincount(runs, scales), np.bincount(runs, strengths)
            weights, remark = _minimise(Objective.of(short, *sums), settings, progress)
            weights, problem = weights[runs], Problem.of(tries, scales)
        else:
            objective = Objective.of(tries, scales, strengths)
            (weights, remark), problem = _minimise(objective, settings, progress), objective.problem
        at = jax.device_get(quick_jit(odds, len(weights))(weights, problem))
    return Solution(scales * weights, at.inherited + at.gains, at.normalisers, remark)


def weigh(
    tries: Tries, settings: TreeSettings, emphasis: Float[np.ndarray, " features"] | float = 1.0
) -> tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]:
    """Each feature's value, and the strength of its penalty."""
    strength, alpha, power = np.array([settings.strength, settings.alpha, settings.power], float)
    return alpha**tries.depths, strength * emphasis * tries.counts**power


def rounds(objective: Objective, settings: TreeSettings) -> Iterator[tuple[Features, float]]:
    """The weights and the objective after each round of iterations. It needs float64."""
    weights = objective.start
    state = apg.init((weights,))
    if settings.penalty.startswith("tree"):
        state = state._replace(memories=(np.zeros(len(weights)),))
    state = jax.tree.map(np.asarray, state)  # No weak types, or the second round compiles again.
    proximal = quick_jit(_proximal_round, len(weights), "penalty")
    scale = quick_jit(_scaling_round, len(weights), "solver")
    for done in range(0, settings.iterations, ROUND):
        steps = min(ROUND, settings.iterations - done)
        if settings.solver == "apg":
            state = proximal(state, objective, settings.penalty, steps)
            weights, value = state.blocks[0], state.objective
        else:
            weights, value = scale(weights, objective, settings.solver, steps)
        yield weights, float(value)


def penalty_of(objective: Objective, name: str) -> apg.Penalty:
    problem, strengths, _ = objective
    # The loss's curvature is about the expected count, which ends near the observed one.
    metric = problem.scales**2 * problem.counts
    penalties: dict[str, apg.Penalty] = {
        "l1": apg.L1(strengths, metric),
        "squared-l2": apg.SquaredL2(strengths, metric),
        "tree-l2": tree_prox.TreeL2(problem.features, strengths, metric),
        "tree-linf": tree_prox.TreeLinf(problem.features, strengths, metric),
    }
    return apg.NonNegative(penalties[name])


def _proximal_round(
    state: apg.ApgState, objective: Objective, penalty: str, steps: int
) -> apg.ApgState:
    problem, penalties = objective.problem, [penalty_of(objective, penalty)]

    def value_and_grad(blocks: apg.Blocks) -> tuple[Array, apg.Blocks]:
        return (at := odds(blocks[0], problem)).loss, (gradient(at, problem),)

    smooth = apg.Smooth(lambda blocks: odds(blocks[0], problem).loss, value_and_grad)
    return jax.lax.fori_loop(0, steps, lambda _, last: apg.step(last, smooth, penalties), state)


def _scaling_round(
    weights: Features, objective: Objective, solver: str, steps: int
) -> tuple[Features, apg.Scalar]:
    (problem, ridge, _), step = objective, SCALINGS[solver]
    weights = jax.lax.fori_loop(0, steps, lambda _, last: step(last, problem, ridge), weights)
    return weights, odds(weights, problem).loss + jnp.sum(ridge * weights**2) / 2


def _minimise(
    objective: Objective, settings: TreeSettings, progress: Progress
) -> tuple[Float[np.ndarray, " features"], str | None]:
    """The last weights, and a remark if they had not settled."""
    least, last = settings.tolerance * np.sum(np.asarray(objective.problem.endings)), math.inf
    total = math.ceil(settings.iterations / ROUND)
    for weights, value in progress(rounds(objective, settings), desc="Training", total=total):
        if not math.isfinite(value):
            raise DivergenceError("The weights overflowed. Raise 'strength' or lower 'alpha'.")
        if abs(last - value) <= least:
            return np.asarray(weights), None
        last = value
    return np.asarray(weights), (
        f"Training was still gaining after {settings.iterations:,} iterations. "
        f"Raise the setting 'iterations' to reach the optimum."
    )
