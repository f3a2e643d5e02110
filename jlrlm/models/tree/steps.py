"""The steps of `training`, from a table's parameters and back to them.

The two differ in three ways. A parameter is a weight times its feature's value. A table also has
the words that the text lacks. And its single words have log probabilities, where training has
weights of at least zero: adding a constant to those changes no probability, so the least is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.segments import safe_log
from jlrlm.models.task import Task
from jlrlm.models.tree import training
from jlrlm.models.tree.fit import WordTries
from jlrlm.models.tree.likelihood import Params, total_loss
from jlrlm.models.tree.settings import TreeSettings
from jlrlm.optim.apg import ApgState


class Problem(NamedTuple):
    """A text's counts and penalty, and where each of its features lies in the parameters."""

    objective: training.Objective
    places: Int[Array, " features"]
    scales: Float[Array, " features"]
    runs: Int[Array, " features"]  # Each one's weight. Collapsed features share theirs.
    unseen: Float[Array, " parameters"]  # The probability of each word that the text lacks, or 0.

    @classmethod
    def of(cls, task: Task, settings: TreeSettings, of_table: WordTries) -> "Problem":
        of_text = WordTries.of(task.counts)
        tries = of_text.tries
        size = len(of_table.tries.parents)
        numbers = of_table.by_ngram(np.arange(size), -1)
        places = np.concatenate(
            [x[rows] for x, (_, rows) in zip(numbers, of_text.levels, strict=True)]
        )
        scales, strengths = training.scales_and_strengths(tries, settings)
        short, runs = tries.collapsed() if settings.collapse else (tries, np.arange(len(scales)))
        sums = np.bincount(runs, scales), np.bincount(runs, strengths)
        unseen = np.zeros(size)
        at, words = of_table.levels[0]
        unseen[at] = (task.kneser_ney.levels[0].probs * (task.counts.counts[0] == 0))[words]
        objective = training.Objective.of(short, *sums, settings)
        return cls(objective, *jax.device_put((places, scales, runs, unseen)))

    @property
    def roots(self) -> int:
        """The number of words in the text. Their features come first."""
        return len(self.objective.text.layout.features.levels[0])


def start(params: Params, problem: Problem) -> ApgState:
    """The solver's state at these parameters."""
    return training.start(_weights(params, problem), problem.objective)


def step(
    state: ApgState, problem: Problem, number: int | Int[Any, ""]
) -> tuple[ApgState, Float[Array, ""]]:
    """One step over the whole text, and the summed loss after it, among the text's own words."""
    state = training.step(state, problem.objective)
    return state, total_loss(state.blocks[0], problem.objective.text)


def finish(state: ApgState, problem: Problem) -> Params:
    """The parameters that the steps have reached."""
    scores = problem.scales * state.blocks[0][problem.runs]
    words = jax.nn.log_softmax(scores[: problem.roots]) + jnp.log1p(-problem.unseen.sum())
    scores = scores.at[: problem.roots].set(words)
    return Params(safe_log(problem.unseen).at[problem.places].set(scores))


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed loss: the norm that the setting `penalty` names."""
    return training.penalty_of(problem.objective).value(_weights(params, problem))


def _weights(params: Params, problem: Problem) -> Float[Array, " weights"]:
    scores = jnp.asarray(params.weights)[problem.places]
    scores = scores.at[: problem.roots].add(-scores[: problem.roots].min())
    values = problem.objective.text.scales
    return jax.ops.segment_sum(scores, problem.runs, len(values)) / values
