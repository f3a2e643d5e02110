"""Minimising the penalised loss over the weights of any tries."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import DivergenceError
from jlrlm.models.task import Progress, silent
from jlrlm.models.tree import scaling
from jlrlm.models.tree.likelihood import Features, Layout, TextCounts, gradient, odds, total_loss
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.models.tree.tries import Tries
from jlrlm.optim import apg, penalties, tree_prox
from jlrlm.optim.convergence import Iterate, Outcome, converge
from jlrlm.runtime import forks, mesh
from jlrlm.runtime.compilation import quick_jit

# Iterations that run as one compiled call, so that they share their buffers. On a large text,
# getting fresh memory for each would cost as much as the arithmetic.
ROUND = 10
# What float32 serves: a tolerance above the rounding of the loss, and features' values and a
# strength under which neither the odds nor the curvatures leave its range.
FLOAT32_TOLERANCE = 1e-5
FLOAT32_SCALES = (1e-5, 1e5)
FLOAT32_STRENGTH = 0.01
SCALINGS = {"gis": scaling.generalised, "iis": scaling.improved, "scgis": scaling.sequential}


class Solution(NamedTuple):
    scores: Float[np.ndarray, " features"]  # Each weight times its feature's value.
    odds: Float[np.ndarray, " features"]  # exp s(h, v).
    normalisers: Float[np.ndarray, " contexts"]
    remark: str | None


class Objective(NamedTuple):
    """The loss of `text`, plus the penalty with a strength for each feature."""

    text: TextCounts
    strengths: Features
    start: Features

    @classmethod
    def of(cls, tries: Tries, scales: np.ndarray, strengths: np.ndarray) -> "Objective":
        """The objective for these tries. Weights start at the outcomes' relative frequencies."""
        start = np.where(tries.parents < 0, np.log(tries.counts), 0) / scales
        return cls(TextCounts.of(tries, scales), *jax.device_put((strengths, start)))


def train(
    tries: Tries,
    settings: TreeSettings,
    progress: Progress = silent,
    emphasis: Float[np.ndarray, " features"] | float = 1.0,
) -> Solution:
    """The optimum under resolved settings. `emphasis` multiplies the strength."""
    forks.require_jax()
    scales, strengths = scales_and_strengths(tries, settings, emphasis)
    with mesh.float64() if _needs_float64(settings, scales) else jax.enable_x64(False):
        if settings.collapse:
            short, runs = tries.collapsed()
            sums = np.bincount(runs, scales), np.bincount(runs, strengths)
            outcome = _minimise(Objective.of(short, *sums), settings, progress)
            scores = scales * np.asarray(outcome.state)[runs]
            layout = Layout.of(tries)
        else:
            objective = Objective.of(tries, scales, strengths)
            outcome = _minimise(objective, settings, progress)
            scores = scales * np.asarray(outcome.state)
            layout = objective.text.layout
        inherited, gains, normalisers = (
            np.asarray(part, float) for part in quick_jit(odds, len(scores))(scores, layout)
        )
    remark = outcome.warning(f"the gain of the last {ROUND}, in nats a token,")
    return Solution(scores, inherited + gains, normalisers, remark)


def _needs_float64(settings: TreeSettings, scales: Float[np.ndarray, " features"]) -> bool:
    return not (
        settings.tolerance >= FLOAT32_TOLERANCE
        and FLOAT32_SCALES[0] <= scales.min() <= scales.max() <= FLOAT32_SCALES[1]
        and (settings.strength or 0) >= FLOAT32_STRENGTH
    )


def scales_and_strengths(
    tries: Tries, settings: TreeSettings, emphasis: Float[np.ndarray, " features"] | float = 1.0
) -> tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]:
    """Each feature's value, and the strength of its penalty."""
    strength, alpha, power = np.array([settings.strength, settings.alpha, settings.power], float)
    return alpha**tries.depths, strength * emphasis * tries.counts**power


def rounds(objective: Objective, settings: TreeSettings) -> Iterator[tuple[Features, float]]:
    """The weights and the objective after each round of iterations."""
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
            weights = state.blocks[0]
            value = state.objective
        else:
            weights, value = scale(weights, objective, settings.solver, steps)
        yield weights, float(value)


def penalty_of(objective: Objective, name: str) -> penalties.NonNegative:
    text, strengths, _ = objective
    # The loss's curvature is about the expected count, which ends near the observed one.
    scale = 1 / (text.scales**2 * text.counts)
    forest = text.layout.features
    by_name: dict[str, penalties.Penalty] = {
        "l1": penalties.L1(strengths, scale),
        "squared-l2": penalties.SquaredL2(strengths, scale),
        "tree-l2": tree_prox.TreeL2(forest, strengths, scale),
        "tree-linf": tree_prox.TreeLinf(forest, strengths, scale),
    }
    return penalties.NonNegative(by_name[name])


def _proximal_round(
    state: apg.ApgState, objective: Objective, penalty: str, steps: int
) -> apg.ApgState:
    text = objective.text
    own = [penalty_of(objective, penalty)]
    smooth = apg.Smooth(
        lambda blocks: total_loss(blocks[0], text),
        lambda blocks: (total_loss(blocks[0], text), (gradient(blocks[0], text),)),
    )
    return jax.lax.fori_loop(0, steps, lambda _, last: apg.step(last, smooth, own), state)


def _scaling_round(
    weights: Features, objective: Objective, solver: str, steps: int
) -> tuple[Features, Array]:
    text, ridge, _ = objective
    step = SCALINGS[solver]
    weights = jax.lax.fori_loop(0, steps, lambda _, last: step(last, text, ridge), weights)
    return weights, total_loss(weights, text) + penalties.SquaredL2(ridge).value(weights)


def _minimise(
    objective: Objective, settings: TreeSettings, progress: Progress
) -> Outcome[Features]:
    tokens = np.asarray(objective.text.endings).sum(dtype=float)

    def iterates() -> Iterator[Iterate[Features]]:
        """The weights after each round, with the objective's change in nats a token as error."""
        last = math.inf
        for number, (weights, value) in enumerate(rounds(objective, settings), 1):
            if not math.isfinite(value):
                raise DivergenceError("The weights overflowed. Raise 'strength' or lower 'alpha'.")
            done = min(number * ROUND, settings.iterations)
            yield Iterate(weights, done, abs(last - value) / tokens)
            last = value

    return converge(iterates(), settings.tolerance, settings.iterations, progress)
