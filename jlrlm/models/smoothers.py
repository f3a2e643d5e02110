"""The classical smoothers, as surveyed by Chen and Goodman (1998). See docs/models/smoothers.md.

Each is its settings, with a method that says what share of its context an n-gram keeps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.kneser_ney import FALLBACK_DISCOUNTS, discounted, estimate_discounts
from jlrlm.core.ngrams import NgramCounts
from jlrlm.core.smoothing import context_sums, smooth, to_table
from jlrlm.errors import SettingError
from jlrlm.models.counted import DevSet
from jlrlm.models.settings import Settings, setting
from jlrlm.models.task import Fit, Task
from jlrlm.text.vocabulary import BOS, MARKS, Vocabulary

Shares = Float[np.ndarray, " ngrams"]
Weights = Float[np.ndarray, "depths buckets"]
JUDGED_TOKENS = 1_000_000
FORMS = ("interpolated", "backoff")
FORM_HELP = "Whether freed mass goes to all words, or to unseen ones alone"


@dataclass(frozen=True)
class Smoother(Settings):
    prune: tuple[int, ...] = setting(
        (), "Drop n-grams seen at most this often, by order, as in 0,1,1; the last repeats"
    )

    def __post_init__(self) -> None:
        if list(self.prune) != sorted(self.prune):
            raise SettingError(f"prune is {self.prune}; a higher order may not have a lower count.")

    @property
    def interpolates(self) -> bool:
        return True

    def shares(self, counts: NgramCounts, depth: int) -> Shares | None:
        """The share of its context that each n-gram keeps; None if the counts are unusable."""
        raise NotImplementedError

    def basis(self, counts: NgramCounts, depth: int) -> Int[np.ndarray, " ngrams"]:
        return counts.counts[depth]


@dataclass(frozen=True)
class Absolute(Smoother):
    form: str = setting(FORMS[0], FORM_HELP, choices=FORMS)
    discounts: str = setting(
        "plain", "One discount an order, or three by count", choices=("plain", "modified")
    )

    @property
    def interpolates(self) -> bool:
        return self.form == FORMS[0]

    def shares(self, counts: NgramCounts, depth: int) -> Shares | None:
        basis = self.basis(counts, depth)
        if self.discounts == "modified":
            discounts = estimate_discounts(basis)
        else:
            once, twice = np.count_nonzero(basis == 1), np.count_nonzero(basis == 2)
            discounts = (float(once / (once + 2 * twice)),) if once and twice else None
        return None if discounts is None else discounted(counts.index, depth, basis, discounts)


@dataclass(frozen=True)
class KneserNey(Absolute):
    discounts: str = setting(
        "modified", "One discount an order, or three by count", choices=("plain", "modified")
    )

    def basis(self, counts: NgramCounts, depth: int) -> Int[np.ndarray, " ngrams"]:
        return counts.adjusted[depth]


@dataclass(frozen=True)
class WittenBell(Smoother):
    form: str = setting(FORMS[0], FORM_HELP, choices=FORMS)

    @property
    def interpolates(self) -> bool:
        return self.form == FORMS[0]

    def shares(self, counts: NgramCounts, depth: int) -> Shares:
        raw = counts.counts[depth]
        return raw / context_sums(counts.index, depth, raw + (raw > 0))


@dataclass(frozen=True)
class Additive(Smoother):
    delta: float = setting(0.01, "Added to the count of every word", least=1e-9, steps=(0.3, 3))
    base: str = setting(
        "uniform",
        "How the added mass is spread: evenly, or as the order below has it",
        choices=("uniform", "lower"),
    )

    def shares(self, counts: NgramCounts, depth: int) -> Shares:
        index = counts.index
        raw = counts.counts[depth]
        added = self.delta * (index.vocabulary_size - 1)
        shares = raw / (context_sums(index, depth, raw) + added)
        if self.base == "lower" or depth == index.order - 1:
            return shares
        # Only a sentence's first words use a lower order; the rest of it stays uniform.
        return shares * (index.spell(depth, np.arange(len(raw)))[:, 0] == BOS)


@dataclass(frozen=True)
class Katz(Smoother):
    reliable: int = setting(
        7, "Counts above this are not discounted", least=2, most=100, steps=(0.7, 1.5)
    )

    @property
    def interpolates(self) -> bool:
        return False

    def shares(self, counts: NgramCounts, depth: int) -> Shares | None:
        raw = counts.counts[depth]
        n = np.bincount(np.minimum(raw, self.reliable + 2), minlength=self.reliable + 2)
        for top in range(self.reliable, 1, -1):  # Small texts support only the lowest counts.
            r = np.arange(1, top + 1)
            if n[r].all() and (common := (top + 1) * n[top + 1] / n[1]) < 1:
                ratios = ((r + 1) * n[r + 1] / (r * n[r]) - common) / (1 - common)
                if ((ratios > 0) & (ratios < 1)).all():
                    kept = raw * np.array([0, *ratios, 1])[np.minimum(raw, top + 1)]
                    totals = context_sums(counts.index, depth, raw)
                    # A context with only reliable counts would free nothing: count one more.
                    return kept / (totals + (context_sums(counts.index, depth, raw - kept) == 0))
        return None


@dataclass(frozen=True)
class JelinekMercer(Smoother):
    """A context's weight depends on its bucket: its total count, and its mean count a successor."""

    buckets: int = setting(
        12, "Buckets by a context's count; each splits in four by its mean", least=1, most=64
    )

    def _buckets(
        self, counts: NgramCounts, depth: int
    ) -> tuple[Int[np.ndarray, " contexts"], np.ndarray]:
        """Each context's bucket and total."""
        contexts = counts.index.contexts(depth)
        size = counts.index.num_contexts(depth)
        raw = counts.counts[depth]
        totals, kinds = (np.bincount(contexts, values, size) for values in (raw, raw > 0))
        by_total = np.minimum(np.log2(np.maximum(totals, 1)).astype(int), self.buckets - 1)
        return 4 * by_total + np.digitize(totals / np.maximum(kinds, 1), [1.2, 1.7, 3]), totals

    def weighted_shares(self, counts: NgramCounts, depth: int, weights: Weights) -> Shares:
        buckets, totals = self._buckets(counts, depth)
        contexts = counts.index.contexts(depth)
        return weights[depth, buckets[contexts]] * counts.counts[depth] / totals[contexts]

    def weights(self, task: Task) -> Weights:
        """EM on dev, with one imagined token on each side so that no weight reaches 0 or 1."""
        counts = task.counts
        index = task.counts.index
        size = 4 * self.buckets
        weights = np.full((task.order, size), 0.5)
        if (dev_set := DevSet.of(task, JUDGED_TOKENS)) is None:
            return weights if task.carried is None else task.carried
        windows, words = dev_set
        levels = []  # The tokens whose context was seen, its bucket, and their relative frequency.
        for depth, contexts in enumerate(index.find_contexts(windows)):
            buckets, totals = self._buckets(counts, depth)
            seen = np.flatnonzero(np.append(totals, 0)[contexts])
            own = np.append(counts.counts[depth], 0)[index.find(depth, contexts[seen], words[seen])]
            levels.append((seen, buckets[contexts[seen]], own / totals[contexts[seen]]))

        for _ in range(40):
            probs = np.full(len(words), 1 / (index.vocabulary_size - 1))
            stops = []
            for own_weights, (seen, buckets, frequencies) in zip(weights, levels, strict=True):
                own = own_weights[buckets] * frequencies
                probs[seen] = own + (1 - own_weights[buckets]) * probs[seen]
                stops.append(own / probs[seen])  # The chance that a token ends here, having come.
            arrivals = np.ones(len(words))
            for depth in reversed(range(task.order)):
                seen, buckets, _ = levels[depth]
                stopped, came = (
                    np.bincount(buckets, arrivals[seen] * x, size) for x in (stops[depth], 1)
                )
                weights[depth] = (stopped + 1) / (came + 2)
                arrivals[seen] *= 1 - stops[depth]
        return weights


def fit(task: Task, settings: Smoother) -> Fit:
    counts = task.counts
    vocabulary = task.corpus.vocabulary
    weights = None
    shares_at: Callable[[NgramCounts, int], Shares | None] = settings.shares
    if isinstance(settings, JelinekMercer):
        weights = settings.weights(task)
        shares_at = partial(settings.weighted_shares, weights=weights)
    index = counts.index
    shares = []
    failed = []
    for depth in range(task.order):
        if (own := shares_at(counts, depth)) is None:
            own = discounted(index, depth, settings.basis(counts, depth), FALLBACK_DISCOUNTS)
            failed += [str(depth + 1)] * (len(own) > 0)
        shares.append(own)
    if any(settings.prune):  # All that a dropped n-gram would have kept is freed instead.
        cuts = settings.prune + settings.prune[-1:] * task.order
        keep = [raw > cut for raw, cut in zip(counts.counts, cuts, strict=False)]
        keep[0][: len(MARKS) if cuts[0] else None] = True
        index = index.select(keep)
        vocabulary = Vocabulary(tuple(compress(vocabulary, keep[0])))
        shares = [own[kept] for own, kept in zip(shares, keep, strict=True)]
    table = to_table(vocabulary, index, smooth(index, shares, interpolate=settings.interpolates))
    remark = (
        f"The text is too small or too repetitive to estimate discounts at order "
        f"{', '.join(failed)}; using the fallback discounts {FALLBACK_DISCOUNTS}."
    )
    return Fit(table, settings, remark if failed else None, weights)
