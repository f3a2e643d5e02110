"""EM for the Gaussians, from the model's parameters and back to them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.segments import safe_log, segment_softmax
from jlrlm.models.gaussian import em, fit
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.likelihood import Likelihood, Params
from jlrlm.models.gaussian.model import GaussianModel
from jlrlm.models.gaussian.settings import GaussianSettings
from jlrlm.models.task import Task


class Problem(NamedTuple):
    """A text's points under the model's map. EM changes neither that map nor beta."""

    mixtures: em.Problem
    text: em.WordsAtPoints
    likelihood: Likelihood
    history_map: Float[Array, "window vocabulary dimensions"]
    beta: Float[Array, ""]

    @classmethod
    def of(cls, task: Task, settings: GaussianSettings, model: GaussianModel) -> "Problem":
        points, by_word = fit.samples(task, model.history_map)
        sample = fit.mixture_sample(settings, by_word)
        likelihood = Likelihood.of(model)
        return cls(
            em.Problem.of(settings, points, sample, model.predictor.gaussians),
            em.WordsAtPoints.of(by_word, len(model.vocabulary), max(likelihood.neighbors, 1)),
            likelihood,
            *jax.device_put((model.history_map.tables, np.float32(model.predictor.beta))),
        )


def start(params: Params, problem: Problem) -> Gaussians:
    """The Gaussians, with weights that sum to one in each mixture."""
    groups = problem.likelihood.groups
    weights = segment_softmax(params.weights, groups, len(problem.mixtures.members))
    variances = jnp.exp(params.variances)
    return Gaussians(groups, safe_log(weights), params.means, variances, problem.likelihood.ties)


def step(
    state: Gaussians, problem: Problem, number: int | Int[Any, ""]
) -> tuple[Gaussians, Float[Array, ""]]:
    """One step of EM, and the points' negative log density under their mixtures before it."""
    return em.step(state, problem.mixtures, number)


def finish(state: Gaussians, problem: Problem) -> Params:
    """The parameters that the steps have reached. A pool now learns the words that it emits."""
    likelihood = problem.likelihood
    text = problem.text
    weights = state.log_weights
    emissions = base = weights[:0]
    if likelihood.neighbors:
        table = em.emissions(
            state, problem.beta, problem.mixtures.points, text, likelihood.neighbors
        )
        kept = table.kept[likelihood.emitted, likelihood.emitters]
        emissions = safe_log(kept / table.backoff[likelihood.emitters])
        base = jnp.where(likelihood.has_base, safe_log(text.base), 0)
    else:
        (words, _), repeats = text.tokens
        counts = jax.ops.segment_sum(repeats.ravel(), words.ravel(), len(text.base))
        weights += jnp.log(counts[state.groups] / counts.sum())
    variances = jnp.log(state.variances)
    return Params(
        problem.history_map, weights, state.means, variances, problem.beta, emissions, base
    )


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What `prior` adds to the loss: half its value times each mean's squared Mahalanobis norm."""
    squares = params.means**2
    if len(params.variances):
        squares *= jnp.exp(-params.variances[problem.likelihood.ties])
    return problem.mixtures.prior * squares.sum() / 2
