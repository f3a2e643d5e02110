"""Fitting the ensemble: split the counts, factor the middle parts, and weigh the terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product

import numpy as np

from jlrlm.models.counted import DevSet
from jlrlm.models.plre.calibration import calibrate
from jlrlm.models.plre.factoring import Slices, factor
from jlrlm.models.plre.factors import Factors, Ragged
from jlrlm.models.plre.model import Level, PlreModel, Split
from jlrlm.models.plre.settings import PlreSettings
from jlrlm.models.task import Fit, Task
from jlrlm.runtime import forks

Terms = Sequence[Factors]  # The low-rank distributions of one order.

DEV_TOKENS = 50_000  # The most on which ranks and cuts are chosen.
FIRST_HANDED = 0.2  # Scales what the bigrams hand down when calibration starts.
ROUNDS = (0.3, 0.7)  # The share of the iterations that comes before each calibration.
# The paper tries ranks that are these shares of the vocabulary, and none above 100 on small texts.
PAPER_SHARES = (1e-3, 5e-4, 5e-3)
PAPER_HIGHEST_RANK = 100


def fit(task: Task, settings: PlreSettings) -> Fit:
    forks.require_jax()
    settings = settings.resolved(len(task.corpus))
    dev_set = DevSet.of(task, DEV_TOKENS)
    ensemble = Ensemble(task, settings)
    splits = task.carried or ensemble.first_splits
    qs: list[Terms] = []
    if settings.rank is None or settings.slice_rank is None:
        settings, qs = _choose_ranks(ensemble, splits, dev_set)
        ensemble = replace(ensemble, settings=settings)
    if settings.calibrate and dev_set and splits:
        # Calibration lets the bigram's factors all but replace the unigram, so start near that.
        first = splits[0]._replace(handed=tuple(FIRST_HANDED * b for b in splits[0].handed))
        splits = (first, *splits[1:]) if first.powers else splits
        for share in ROUNDS:
            qs = ensemble.factor_all(splits, share, qs)
            splits = calibrate(task.counts, splits, qs, dev_set)
    return Fit(ensemble.model(splits, qs or ensemble.factor_all(splits)), settings, carried=splits)


def untrained(task: Task, settings: PlreSettings) -> Fit:
    """The model that factoring starts from: the paper's cuts, and random factors."""
    rank, slice_rank = _candidate_ranks(task, settings)[0]
    settings = replace(settings, rank=rank, slice_rank=slice_rank)
    ensemble = Ensemble(task, settings)
    splits = ensemble.first_splits
    return Fit(ensemble.model(splits, ensemble.factor_all(splits, share=0)), settings)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Makes the parts of a model. Sequences run from the bigrams up."""

    task: Task
    settings: PlreSettings

    @cached_property
    def slices(self) -> list[Slices]:
        return [Slices.of(self.task.counts.index, depth) for depth in range(1, self.task.order)]

    @cached_property
    def first_splits(self) -> tuple[Split, ...]:
        return tuple(
            Split.good_turing(self.task.counts.adjusted[depth], self.settings.powers_at(depth))
            for depth in range(1, self.task.order)
        )

    def schedule(self, depth: int) -> tuple[float, int]:
        """An order's exponent beta, and its iterations."""
        settings = self.settings
        if depth == 1:
            return settings.beta or 1.0, settings.iterations or 0
        return settings.slice_beta or 1.0, settings.slice_iterations or 0

    def factor_order(
        self, depth: int, split: Split, rank: int, share: float = 1, earlier: Terms = ()
    ) -> Terms:
        """The low-rank distribution of each of an order's terms."""
        slices = self.slices[depth - 1]
        ranks = slices.ranks(rank, (self.settings.slice_growth or 0) * (depth > 1))
        beta, iterations = self.schedule(depth)
        steps = max(round(share * iterations), 1) if share else 0
        rng = np.random.default_rng([self.task.seed, depth])
        counts = self.task.counts.adjusted[depth]
        inputs = slices.rows, slices.columns, counts, ranks, *_arrays(earlier)
        checkpoint = self.task.checkpoints.of(*inputs, split, beta, steps, self.task.seed)
        if saved := checkpoint.load():
            sides = list(map(Ragged, saved[::2], saved[1::2]))
            return list(map(Factors, sides[::2], sides[1::2]))
        terms = [
            factor(slices, part, ranks, beta, steps, earlier[term] if earlier else rng)
            for term, part in enumerate(split.parts(counts)[1:-1])
        ]
        checkpoint.save(_arrays(terms), is_last=True)
        return terms

    def factor_all(
        self, splits: Sequence[Split], share: float = 1, earlier: Sequence[Terms] = ()
    ) -> list[Terms]:
        ranks = (self.settings.rank or 1, self.settings.slice_rank or 1)
        orders = enumerate(zip(splits, earlier or [()] * len(splits), strict=True), 1)
        return [
            self.factor_order(depth, split, ranks[depth > 1], share, terms)
            for depth, (split, terms) in self.task.progress(
                orders, desc="Factoring", total=len(splits)
            )
        ]

    def model(self, splits: Sequence[Split], qs: Sequence[Terms]) -> PlreModel:
        counts = self.task.counts
        levels = map(partial(Level.of, counts), range(1, self.task.order), splits, qs)
        return PlreModel.of(self.task, counts.adjusted[0] / counts.adjusted[0].sum(), tuple(levels))


def _arrays(terms: Terms) -> list[np.ndarray]:
    return [array for term in terms for array in term.to_arrays().values()]


def _candidate_ranks(task: Task, settings: PlreSettings) -> list[tuple[int, ...]]:
    """Pairs of `rank` and `slice_rank`, with the paper's in place of any that is open."""
    ranks = [max(round(share * len(task.corpus.vocabulary)), 1) for share in PAPER_SHARES]
    ranks = [rank for rank in ranks if rank <= PAPER_HIGHEST_RANK] or [PAPER_HIGHEST_RANK]
    return list(product(*([x] if x else ranks for x in (settings.rank, settings.slice_rank))))


def _choose_ranks(
    ensemble: Ensemble, splits: Sequence[Split], dev_set: DevSet | None
) -> tuple[PlreSettings, list[Terms]]:
    """The best of the paper's ranks for those that are open, and the factors that they give."""
    task = ensemble.task
    settings = ensemble.settings
    factor_order = cache(ensemble.factor_order)  # An order's factors do not depend on the others.

    def factors(pair: tuple[int, ...]) -> list[Terms]:
        return [factor_order(d, split, pair[d > 1]) for d, split in enumerate(splits, 1)]

    pairs = _candidate_ranks(task, settings)
    best = pairs[0]
    if dev_set:
        trials = task.progress(pairs, desc="Trying ranks", total=len(pairs))
        best = min(trials, key=lambda pair: dev_set.loss(ensemble.model(splits, factors(pair))))
    return replace(settings, rank=best[0], slice_rank=best[1]), factors(best)
