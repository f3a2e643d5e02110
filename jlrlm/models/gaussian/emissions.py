"""P(w|j), the words that each Gaussian of a pool emits: EM with absolute discounting."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.nonzeros import Nonzeros
from jlrlm.arrays.segments import TINY
from jlrlm.models.gaussian.em import Sample
from jlrlm.models.gaussian.predictors import Emissions
from jlrlm.optim import loop

DISCOUNT = 0.5  # Taken off each expected count, for the base.
ITERATIONS = 5


class Problem(NamedTuple):
    tokens: Nonzeros  # [words, histories].
    near: Int[Array, "histories neighbors"]
    posteriors: Float[Array, "histories neighbors"]  # p(j|y) of those.
    base: Float[Array, " words"]


class EmissionTable(NamedTuple):
    """P(w|j) = kept[w, j] + backoff[j] * base[w]."""

    kept: Float[Array, "words pool"]
    backoff: Float[Array, " pool"]

    def probs(
        self, base: Float[Array, " words"], words: Int[Array, " n"], near: Int[Array, "n neighbors"]
    ) -> Float[Array, "n neighbors"]:
        """The probability of each word under each of its Gaussians."""
        return self.kept[words[:, None], near] + self.backoff[near] * base[words][:, None]


def step(
    state: EmissionTable, problem: Problem, _: object
) -> tuple[EmissionTable, Float[Array, ""]]:
    def visit(counts: Array, chunk: Nonzeros) -> tuple[Array, None]:
        (words, histories), repeats = chunk
        near = problem.near[histories]
        joint = problem.posteriors[histories] * state.probs(problem.base, words, near)
        scales = repeats[:, None] / jnp.maximum(joint.sum(axis=1, keepdims=True), TINY)
        return counts.at[words[:, None], near].add(joint * scales), None

    counts = jax.lax.scan(visit, jnp.zeros_like(state.kept), problem.tokens)[0]
    kept, totals = jnp.maximum(counts - DISCOUNT, 0), 1 + counts.sum(axis=0)
    return EmissionTable(kept / totals[None, :], 1 - kept.sum(axis=0) / totals), totals.sum()


def fit_emissions(
    by_word: Sample,
    near: Int[np.ndarray, "histories neighbors"],
    posteriors: Float[np.ndarray, "histories neighbors"],
    shape: tuple[int, int],
) -> Emissions:
    """`shape` is the number of words and of Gaussians. The base counts distinct n-grams."""
    words, pool = shape
    base = np.bincount(by_word.groups, minlength=words) / len(by_word.groups)
    tokens = Nonzeros.of((by_word.groups, by_word.rows), by_word.weights, near.shape[1])
    problem = Problem(tokens, *jax.device_put((near, posteriors.astype("f"), base.astype("f"))))
    start = EmissionTable(jnp.asarray(np.zeros(shape, "f")), jnp.asarray(np.ones(pool, "f")))
    kept = np.asarray(loop.run(step, start, [(problem, np.arange(ITERATIONS))]).kept)
    emitted, gaussians = np.nonzero(kept)
    order = np.argsort(gaussians, kind="stable")
    return Emissions((gaussians * words + emitted)[order], kept[emitted, gaussians][order], base)
