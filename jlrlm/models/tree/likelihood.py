"""The likelihood and its gradient, in time linear in the features.

With s(h, v) the sum of the scores on the path to (h, v), p(v|h) = exp s(h, v) / Z(h). Only the
outcomes seen after h score differently there than after h-, so Z(h) is Z(h-) plus the *gains*
exp s(h, v) - exp s(h-, v) of h's own features (Wu and Khudanpur, 2000). In training no weight is
negative, and so no gain is, and nothing cancels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt

from jlrlm.models.tree.tries import Tries
from jlrlm.optim.forest import Forest, pool, take

Features = Float[Array, " features"]
Contexts = Float[Array, " contexts"]


class Layout(NamedTuple):
    """The shape of `Tries`, on the device. A feature and its context have the same depth."""

    features: Forest
    contexts: Forest
    context_of: UInt[Array, " features"]

    @classmethod
    def of(cls, tries: Tries) -> "Layout":
        forests = Forest.of(tries.parents), Forest.of(tries.context_parents)
        return cls(*forests, jax.device_put(tries.contexts.astype(np.uint32)))


class TextCounts(NamedTuple):
    """All that the likelihood of a text depends on, besides the weights."""

    layout: Layout
    scales: Features  # a, a feature's value where it fires.
    counts: Features  # The tokens at which each feature fires.
    endings: Contexts  # The tokens whose longest context this is.

    @classmethod
    def of(cls, tries: Tries, scales: Float[np.ndarray, " features"]) -> "TextCounts":
        totals = tries.context_counts
        endings = totals - np.bincount(tries.context_parents + 1, totals, len(totals) + 1)[1:]
        return cls(Layout.of(tries), *jax.device_put((scales, tries.counts.astype(float), endings)))


class Odds(NamedTuple):
    inherited: Features  # exp s(h-, v), or 0 at a root.
    gains: Features
    normalisers: Contexts


def odds(scores: Features, layout: Layout) -> Odds:
    """Sweep down the tries for the odds and normalisers. A score is a weight times a value."""

    def down(inherited: Array, growth: Array, is_root: Array) -> tuple[Array, tuple[Array, Array]]:
        gain = jnp.where(is_root, growth, inherited * growth)
        return inherited + gain, (inherited, gain)

    roots = len(layout.features.levels[0])
    growth = jnp.concatenate([jnp.exp(scores[:roots]), jnp.expm1(scores[roots:])])
    inherited, gains = layout.features.downwards(down, 0.0, growth, jnp.arange(len(scores)) < roots)
    # A level at a time, so that `pool` sees how long the segments near the roots are.
    by_context = [
        pool(gains[own], layout.context_of[own] - theirs.start, theirs.stop - theirs.start)
        for own, theirs in zip(layout.features.spans, layout.contexts.spans, strict=True)
    ]
    return Odds(inherited, gains, layout.contexts.path_sums(jnp.concatenate(by_context)))


def total_loss(weights: Features, text: TextCounts) -> Float[Array, ""]:
    """The negative log likelihood of the text, in nats."""
    scores = text.scales * weights
    log_normalisers = jnp.log(odds(scores, text.layout).normalisers)
    return jnp.sum(text.endings * log_normalisers) - jnp.sum(text.counts * scores)


def expected_counts(weights: Features, text: TextCounts) -> Features:
    """How often the model expects each feature to fire on the histories of the text."""
    features, contexts, context_of = text.layout
    inherited, gains, normalisers = odds(text.scales * weights, text.layout)
    # R(h), the sum of 1 / Z over the tokens whose history ends in h.
    exposures = take(contexts.subtree_sums(text.endings / normalisers), context_of)
    return inherited * exposures + features.subtree_sums(gains * exposures)


def gradient(weights: Features, text: TextCounts) -> Features:
    """The gradient of `total_loss`. Under one `jit`, the two share their sweep of `odds`."""
    return text.scales * (expected_counts(weights, text) - text.counts)


class Params(NamedTuple):
    """For each n-gram (h, v) of the model, what it adds to v's score after h: a times w."""

    weights: Features


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Tokens with their histories. `mask` is False for padding; the other fields are private."""

    targets: Int[Array, " batch"]
    mask: Bool[Array, " batch"]
    _features: UInt[Array, " batch"]  # The longest that fires,
    _contexts: UInt[Array, " batch"]  # and the longest suffix of the history that has any.
    _layout: Layout


def log_probs(params: Params, batch: Batch) -> Float[Array, " batch"]:
    """The natural log probability of each target, and 0 for padding."""
    layout = batch._layout
    scores = take(layout.features.path_sums(params.weights), batch._features)
    normalisers = take(odds(params.weights, layout).normalisers, batch._contexts)
    return jnp.where(batch.mask, scores - jnp.log(normalisers), 0)


def loss(params: Params, batch: Batch) -> Float[Array, ""]:
    """The mean negative log likelihood: what training minimises, on this batch's counts."""
    features, contexts, _ = layout = batch._layout
    shares = batch.mask.astype(params.weights.dtype) / jnp.maximum(batch.mask.sum(), 1)
    counts = features.subtree_sums(pool(shares, batch._features, features.size))
    endings = pool(shares, batch._contexts, contexts.size)
    return total_loss(params.weights, TextCounts(layout, jnp.ones_like(counts), counts, endings))
