"""Minimising the penalised loss over the weights of any tries."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.models.task import Progress, silent
from jlrlm.models.tree import scaling
from jlrlm.models.tree.likelihood import Features, Problem, gradient, odds
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.models.tree.tries import Tries
from jlrlm.optim import apg, forks, tree_prox

PATIENCE = 10  # Iterations over which the gain is measured.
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
        at = jax.device_get(odds(weights, problem))
    return Solution(scales * weights, at.inherited + at.gains, at.normalisers, remark)


def weigh(
    tries: Tries, settings: TreeSettings, emphasis: Float[np.ndarray, " features"] | float = 1.0
) -> tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]:
    """Each feature's value, and the strength of its penalty."""
    strength, alpha, power = np.array([settings.strength, settings.alpha, settings.power], float)
    return alpha**tries.depths, strength * emphasis * tries.counts**power


def iterate(objective: Objective, settings: TreeSettings) -> Iterator[tuple[Features, float]]:
    """The weights and the objective after each iteration, without end. It needs float64."""
    problem, strengths, weights = objective
    while step := SCALINGS.get(settings.solver):
        weights = step(weights, problem, strengths)
        yield weights, float(odds(weights, problem).loss + jnp.sum(strengths * weights**2) / 2)

    def value_and_grad(blocks: apg.Blocks) -> tuple[Array, apg.Blocks]:
        return (at := odds(*blocks, problem)).loss, (gradient(at, problem),)

    smooth = apg.Smooth(lambda blocks: odds(*blocks, problem).loss, value_and_grad)
    penalty = apg.NonNegative(penalty_of(objective, settings.penalty))
    for state in apg.iterate(apg.init((weights,)), smooth, [penalty]):
        yield state.blocks[0], state.objective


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
    return penalties[name]


def _minimise(
    objective: Objective, settings: TreeSettings, progress: Progress
) -> tuple[Float[np.ndarray, " features"], str | None]:
    """The last weights, and a remark if they had not settled."""
    least = settings.tolerance * float(objective.problem.endings.sum())
    steps, recent = islice(iterate(objective, settings), settings.iterations), deque[float]()
    for weights, value in progress(steps, desc="Training", total=settings.iterations):
        recent.append(value)
        if len(recent) > PATIENCE and np.ptp(recent) <= least:
            return np.asarray(weights), None
        if len(recent) > PATIENCE:
            recent.popleft()
    return np.asarray(weights), (
        f"Training was still gaining after {settings.iterations:,} iterations. "
        f"Raise the setting 'iterations' to reach the optimum."
    )
