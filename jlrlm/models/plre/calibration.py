"""Moving the cuts of every order to suit held-out text, with the low-rank distributions fixed.

A cut depends on an n-gram only through its count, so a context is summed up by how many of its
successors have each count, and the loss is cheap whatever the size of the training text.
"""

from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.optimize import Bounds, minimize

from jlrlm.arrays.rows import take_rows
from jlrlm.core.ngrams import NgramCounts
from jlrlm.models.counted import DevSet
from jlrlm.models.plre.factors import Factors
from jlrlm.models.plre.likelihood import interpolate
from jlrlm.models.plre.model import Split

# Each number of a split is searched as a ratio to the one above it, which keeps the cuts in order.
LEAST, MOST = (0.3, 0.0, 0.02), (0.999, 1.0, 0.98)  # For discounts, powers and handed-down parts.
MOST_ITERATIONS = 60


class Statistics(NamedTuple):
    """What the held-out tokens meet at one order. Counts are given as places in `counts`."""

    counts: Float[Array, " counts"]  # The distinct adjusted counts.
    totals: Float[Array, " contexts"]  # A(h), for each distinct context of the tokens.
    # A sparse [contexts, counts] table: how many successors have each count.
    cell_contexts: Int[Array, " cells"]
    cell_counts: Int[Array, " cells"]
    cell_sizes: Float[Array, " cells"]
    contexts: Int[Array, " tokens"]
    own_counts: Int[Array, " tokens"]  # -1 if the n-gram is unseen.
    qs: tuple[Float[Array, " tokens"], ...]


def calibrate(
    counts: NgramCounts, splits: Sequence[Split], qs: Sequence[Sequence[Factors]], dev_set: DevSet
) -> tuple[Split, ...]:
    """The splits, near `splits`, under which `dev_set`'s tokens are likeliest."""
    statistics = gather_statistics(counts, qs, dev_set)
    unigram = jax.device_put(counts.adjusted[0][dev_set.words] / counts.adjusted[0].sum())
    ratios = [_to_ratios(split) for split in splits]
    start, structure = jax.tree.flatten(ratios)
    least, most = (
        [limit for split in ratios for limit, x in zip(limits, split, strict=True) for _ in x]
        for limits in (LEAST, MOST)
    )

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _loss_and_gradient(
            jax.tree.unflatten(structure, point), unigram, statistics
        )
        return float(value), np.array(jax.tree.leaves(gradient), float)

    best = minimize(
        objective,
        np.clip(start, least, most),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(least, most),
        options={"maxiter": MOST_ITERATIONS, "ftol": 1e-7},
    ).x
    return tuple(map(_from_ratios, jax.tree.unflatten(structure, best.tolist())))


def loss(
    splits: Sequence[Split], unigram: Float[Array, " tokens"], statistics: Sequence[Statistics]
) -> Float[Array, ""]:
    """The model's recursion, in nats for each token."""

    def terms(split: Split, level: Statistics) -> tuple[Array, Array]:
        kept, *rest = split.parts(level.counts)
        cells = jnp.stack(rest, axis=1)[level.cell_counts] * level.cell_sizes[:, None]
        masses = jax.ops.segment_sum(cells, level.cell_contexts, len(level.totals))
        *weights, handed = masses[level.contexts].T
        own = sum(map(mul, weights, level.qs), take_rows(kept, level.own_counts))
        totals = level.totals[level.contexts]
        scales = 1 / jnp.maximum(totals, 1)
        return own * scales, jnp.where(totals > 0, handed * scales, 1)

    return -interpolate(unigram, map(terms, splits, statistics)).mean()


@jax.jit
@jax.value_and_grad
def _loss_and_gradient(
    ratios: Sequence[Split], unigram: Float[Array, " tokens"], statistics: Sequence[Statistics]
) -> Float[Array, ""]:
    return loss([_from_ratios(split) for split in ratios], unigram, statistics)


def gather_statistics(
    counts: NgramCounts, qs: Sequence[Sequence[Factors]], dev_set: DevSet
) -> list[Statistics]:
    index = counts.index
    statistics = []
    ngrams = dev_set.words
    for depth, rows in enumerate(index.find_contexts(dev_set.windows)[1:], 1):
        columns = ngrams
        ngrams = index.find(depth, rows, dev_set.words)
        contexts, context_of = np.unique(rows, return_inverse=True)
        owners, successors = index.successors(depth, contexts)
        adjusted = counts.adjusted[depth]
        values = np.flatnonzero(np.bincount(np.append(adjusted[successors], 1)))
        keys = owners * len(values) + np.searchsorted(values, adjusted[successors])
        cells, sizes = np.unique(keys, return_counts=True)
        own = np.full(len(ngrams), -1)
        own[ngrams >= 0] = np.searchsorted(values, adjusted[ngrams[ngrams >= 0]])
        level = (
            values.astype(float),
            np.bincount(owners, adjusted[successors], len(contexts)).astype(float),
            *np.divmod(cells, len(values)),
            sizes.astype(float),
            context_of,
            own,
            tuple(q.entries(rows, columns) for q in qs[depth - 1]),
        )
        statistics.append(Statistics(*jax.device_put(level)))
    return statistics


def _lowest_cuts(split: Split) -> list[Any]:
    return [split.upper_cuts(count)[-1] for count in (1.0, 2.0, 3.0)]


def _to_ratios(split: Split) -> Split:
    discounts, powers = (tuple(map(_ratio, x, (1.0, *x))) for x in split[:2])
    return Split(discounts, powers, tuple(map(_ratio, split.handed, _lowest_cuts(split))))


def _ratio(lower: float, upper: float) -> float:
    """A power may be calibrated to zero, and then so are all those below it."""
    return lower / upper if upper else 0.0


def _from_ratios(ratios: Split) -> Split:
    split = Split(
        tuple(accumulate(ratios.discounts, mul)), tuple(accumulate(ratios.powers, mul)), ()
    )
    return split._replace(handed=tuple(map(mul, ratios.handed, _lowest_cuts(split))))
