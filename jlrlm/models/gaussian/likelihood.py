"""The model's probabilities in JAX. The map and the densities are the very code that NumPy runs."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jlrlm.arrays.rows import take_rows
from jlrlm.arrays.segments import TINY, safe_log, softmax_with_rest, to_dense
from jlrlm.models.counted import Windows, Words, pad_starts
from jlrlm.models.gaussian.em import EmissionTable
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.model import Emissions, GaussianModel, HistoryMap, Pool

LARGEST_LOG_VARIANCE = 30.0  # Either way. Beyond it, the densities overflow float32.
NEGLIGIBLE = 10 * TINY  # A model stores no emission below this.


class Params(NamedTuple):
    """Section 3.4 of Tsiakas (2012), without constraints.

    Attributes:
        history_map: What each word adds to a history's point, by position. A word that training
            never saw adds nothing.
        weights: Logits of the Gaussians' weights.
        variances: Their logarithms, with a row for each set of Gaussians that share them. There
            is no row if all variances are one.
        beta: The exponent on each density.
        emissions: In a pool, logits of the words that each Gaussian keeps, against zero for `base`.
        base: In a pool, logits of the distribution that every Gaussian backs off to.
    """

    history_map: Float[Array, "window vocabulary dimensions"]
    weights: Float[Array, " components"]
    means: Float[Array, "components dimensions"]
    variances: Float[Array, "ties dimensions"]
    beta: Float[Array, ""]
    emissions: Float[Array, " entries"]
    base: Float[Array, " words"]


class Probs(NamedTuple):
    params: Params  # Weights are normalised logarithms; variances and probabilities are plain.
    backoff: Float[Array, " components"]


class Rows(NamedTuple):
    windows: Int[Array, "batch window"]
    words: Int[Array, " batch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """Meets `counted_likelihood.Likelihood`. Without a pool, `neighbors` is zero."""

    is_unseen: Bool[Array, " vocabulary"]
    groups: Int[Array, " components"]
    ties: Int[Array, " components"]
    emitters: Int[Array, " entries"]  # The Gaussian of each kept emission,
    emitted: Int[Array, " entries"]  # and its word.
    has_base: Bool[Array, " words"]
    length: float = field(metadata={"static": True})
    neighbors: int = field(metadata={"static": True})

    @classmethod
    def of(cls, model: GaussianModel) -> "Likelihood":
        own = model.predictor
        keys = np.empty(0, int)
        base = np.empty(0)
        neighbors = 0
        if isinstance(own, Pool):
            keys, _, base = own.emissions
            neighbors = min(own.neighbors, len(own.gaussians.groups))
        rows = own.gaussians.groups, own.gaussians.ties, *np.divmod(keys, len(model.vocabulary))
        arrays = jax.device_put((model.is_unseen, *(x.astype(np.int32) for x in rows), base > 0))
        static: dict[str, Any] = {"length": model.history_map.length, "neighbors": neighbors}
        return cls(*arrays, **static)

    def params_of(self, model: GaussianModel) -> Params:
        own = model.predictor
        emissions = np.empty(0)
        base = np.empty(0)
        if isinstance(own, Pool):
            emissions = safe_log(own.emissions.kept / own.backoff[np.asarray(self.emitters)])
            base = np.where(self.has_base, safe_log(own.emissions.base), 0)
        _, weights, means, variances, _ = own.gaussians
        arrays = model.history_map.tables, weights, means, np.log(variances), np.array(own.beta)
        return Params._make([*arrays, emissions, base])

    def constrain(self, params: Params) -> Probs:
        kept, backoff = softmax_with_rest(params.emissions, self.emitters, len(self.groups))
        base = jnp.maximum(jax.nn.softmax(params.base, where=self.has_base), TINY)
        constrained = params._replace(
            history_map=jnp.where(self.is_unseen[None, :, None], 0, params.history_map),
            weights=jax.nn.log_softmax(params.weights),
            variances=jnp.exp(params.variances.clip(-LARGEST_LOG_VARIANCE, LARGEST_LOG_VARIANCE)),
            emissions=kept,
            base=jnp.where(self.has_base, base, 0),
        )
        return Probs(constrained, backoff)

    def restore(self, model: GaussianModel, probs: Probs) -> GaussianModel:
        tables, weights, means, variances, beta, kept, base = map(np.asarray, probs.params)
        own = model.predictor
        gaussians = own.gaussians._replace(log_weights=weights, means=means, variances=variances)
        own = replace(own, gaussians=gaussians, beta=float(beta))
        if isinstance(own, Pool):
            is_kept = kept > NEGLIGIBLE
            own = replace(
                own, emissions=Emissions(own.emissions.keys[is_kept], kept[is_kept], base)
            )
        return replace(model, history_map=model.history_map._replace(tables=tables), predictor=own)

    def look_up(self, model: GaussianModel, windows: Windows, words: Words) -> Rows:
        return Rows(*jax.device_put((pad_starts(windows), words)))

    def log_probs(self, probs: Probs, rows: Rows) -> Float[Array, " batch"]:
        scores = self._scores(probs.params, rows)
        if not self.neighbors:
            is_own = self.groups[None, :] == rows.words[:, None]
            return jax.nn.logsumexp(jax.nn.log_softmax(scores), axis=1, where=is_own)
        top, near = jax.lax.top_k(scores, self.neighbors)
        emitted = self._emissions(probs).probs(probs.params.base, rows.words, near)
        return safe_log((jax.nn.softmax(top) * emitted).sum(axis=1))

    def next_log_probs(self, probs: Probs, rows: Rows) -> Float[Array, "batch vocabulary"]:
        scores = self._scores(probs.params, rows)
        if not self.neighbors:
            return jax.vmap(self._by_word)(jax.nn.log_softmax(scores))
        top, near = jax.lax.top_k(scores, self.neighbors)
        kept, backoff = self._emissions(probs)
        table = kept + jnp.outer(probs.params.base, backoff)
        posteriors = to_dense(jax.nn.softmax(top), near, len(backoff))
        return safe_log(jnp.matmul(posteriors, table.T, precision="highest"))

    def _scores(self, own: Params, rows: Rows) -> Float[Array, "batch components"]:
        """log(weight * density ** beta), but for a term common to all components."""
        points = HistoryMap(own.history_map, self.length).padded_points(rows.windows)
        gaussians = Gaussians(self.groups, own.weights, own.means, own.variances, self.ties)
        natural = gaussians.natural(own.beta)
        return jnp.matmul(gaussians.features(points), natural.T, precision="highest")

    def _emissions(self, probs: Probs) -> EmissionTable:
        kept = jnp.zeros((len(self.is_unseen), len(self.groups)), probs.backoff.dtype)
        kept = kept.at[self.emitted, self.emitters].set(probs.params.emissions, unique_indices=True)
        return EmissionTable(kept, probs.backoff)

    def _by_word(self, scores: Float[Array, " components"]) -> Float[Array, " vocabulary"]:
        """The log of the sum over each word's components."""
        words = len(self.is_unseen)
        peaks = jnp.nan_to_num(
            jax.ops.segment_max(jax.lax.stop_gradient(scores), self.groups, words)
        )
        sums = jax.ops.segment_sum(
            jnp.exp(scores - take_rows(peaks, self.groups)), self.groups, words
        )
        return peaks + safe_log(sums)
