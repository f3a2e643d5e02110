"""Minimising the penalised loss over the weights of any tries."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """The loss of `text` plus a penalty with a strength for each feature, and how to descend it."""

    text: TextCounts
    strengths: Features
    penalty: str = field(metadata={"static": True})
    solver: str = field(metadata={"static": True})

    @classmethod
    def of(
        cls, tries: Tries, scales: np.ndarray, strengths: np.ndarray, settings: TreeSettings
    ) -> "Objective":
        text = TextCounts.of(tries, scales)
        return cls(text, jax.device_put(strengths), settings.penalty, settings.solver)


def first_weights(objective: Objective) -> Float[np.ndarray, " features"]:
    """The outcomes' relative frequencies, with the rarest at zero."""
    counts = np.asarray(objective.text.counts)
    roots = counts[: len(objective.text.layout.features.levels[0])]
    scores = np.pad(np.log(roots / roots.min()), (0, len(counts) - len(roots)))
    return scores / np.asarray(objective.text.scales)


def start(weights: Any, objective: Objective) -> apg.ApgState:
    """The solver's state, in NumPy or in JAX. It has no weak types, which would compile twice."""
    xp = weights.__array_namespace__()
    state = apg.init((weights,))
    if objective.penalty.startswith("tree"):
        state = state._replace(memories=(xp.zeros_like(weights),))
    return jax.tree.map(lambda leaf: xp.asarray(leaf, weights.dtype), state)


def step(state: apg.ApgState, objective: Objective) -> apg.ApgState:
    """One accelerated proximal step, or one of iterative scaling."""
    text = objective.text
    penalty = penalty_of(objective)
    if objective.solver in SCALINGS:
        weights = SCALINGS[objective.solver](state.blocks[0], text, objective.strengths)
        value = total_loss(weights, text) + penalty.value(weights)
        return state._replace(blocks=(weights,), objective=value)
    smooth = apg.Smooth(
        lambda blocks: total_loss(blocks[0], text),
        lambda blocks: (total_loss(blocks[0], text), (gradient(blocks[0], text),)),
    )
    return apg.step(state, smooth, [penalty])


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
            outcome = _minimise(Objective.of(short, *sums, settings), settings, progress)
            scores = scales * np.asarray(outcome.state)[runs]
            layout = Layout.of(tries)
        else:
            objective = Objective.of(tries, scales, strengths, settings)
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
    state = start(first_weights(objective), objective)
    compiled = quick_jit(_round, len(objective.strengths))
    for done in range(0, settings.iterations, ROUND):
        state = compiled(state, objective, min(ROUND, settings.iterations - done))
        yield state.blocks[0], float(state.objective)


def _round(state: apg.ApgState, objective: Objective, steps: int) -> apg.ApgState:
    return jax.lax.fori_loop(0, steps, lambda _, last: step(last, objective), state)


def penalty_of(objective: Objective) -> penalties.NonNegative:
    text = objective.text
    strengths = objective.strengths
    # The loss's curvature is about the expected count, which ends near the observed one.
    scale = 1 / (text.scales**2 * text.counts)
    forest = text.layout.features
    by_name: dict[str, penalties.Penalty] = {
        "l1": penalties.L1(strengths, scale),
        "squared-l2": penalties.SquaredL2(strengths, scale),
        "tree-l2": tree_prox.TreeL2(forest, strengths, scale),
        "tree-linf": tree_prox.TreeLinf(forest, strengths, scale),
    }
    return penalties.NonNegative(by_name[objective.penalty])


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
