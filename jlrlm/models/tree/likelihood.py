"""The likelihood and its gradient, in time linear in the features.

With s(h, v) the sum of the scaled weights on the path to (h, v), p(v|h) = exp s(h, v) / Z(h). Only
the outcomes seen after h score differently there than after h-, so Z(h) is Z(h-) plus the *gains*
exp s(h, v) - exp s(h-, v) of h's own features (Wu and Khudanpur, 2000). No weight is negative, and
so no gain is, and nothing cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt

from jlrlm.models.tree.tries import Tries
from jlrlm.optim.forest import Forest, pool, take

Features = Float[Array, " features"]
Contexts = Float[Array, " contexts"]


class Problem(NamedTuple):
    features: Forest
    contexts: Forest
    context_of: UInt[Array, " features"]
    scales: Features  # a, a feature's value where it fires.
    counts: Features
    endings: Contexts  # The tokens whose longest context this is.

    @classmethod
    def of(cls, tries: Tries, scales: Float[np.ndarray, " features"]) -> "Problem":
        totals = tries.context_counts
        endings = totals - np.bincount(tries.context_parents + 1, totals, len(totals) + 1)[1:]
        arrays = tries.contexts.astype(np.uint32), scales, tries.counts.astype(float), endings
        forests = Forest.of(tries.parents), Forest.of(tries.context_parents)
        return cls(*forests, *jax.device_put(arrays))


class Odds(NamedTuple):
    inherited: Features  # exp s(h-, v), or 0 at a root.
    gains: Features
    normalisers: Contexts
    loss: Float[Array, ""]  # The negative log likelihood of the text, in nats.


def odds(weights: Features, problem: Problem) -> Odds:
    def down(inherited: Array, growth: Array) -> tuple[Array, tuple[Array, Array]]:
        gain = jnp.where(inherited > 0, inherited * growth, 1 + growth)
        return inherited + gain, (inherited, gain)

    scores = problem.scales * weights
    inherited, gains = problem.features.downwards(down, 0.0, jnp.expm1(scores))
    normalisers = problem.contexts.path_sums(pool(gains, problem.context_of, len(problem.endings)))
    loss = jnp.sum(problem.endings * jnp.log(normalisers)) - jnp.sum(problem.counts * scores)
    return Odds(inherited, gains, normalisers, loss)


def expected_counts(at: Odds, problem: Problem) -> Features:
    """How often the model expects each feature to fire on the histories of the text."""
    # R(h), the sum of 1 / Z over the tokens whose history ends in h.
    exposures = problem.contexts.subtree_sums(problem.endings / at.normalisers)
    exposures = take(exposures, problem.context_of)
    return at.inherited * exposures + problem.features.subtree_sums(at.gains * exposures)


def gradient(at: Odds, problem: Problem) -> Features:
    return problem.scales * (expected_counts(at, problem) - problem.counts)
