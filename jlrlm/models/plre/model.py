"""The ensemble: p(w|h) = kept(h, w) + sum_j low_rank_j(h, w) + backoff(h) p(w|h shortened).

Every term is normalised in advance, so a token costs Kneser-Ney's searches and one short inner
product for each term.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core import checks
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.core.ngrams import NgramCounts, NgramIndex
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.models.plre.factors import Factors

FALLBACK_DISCOUNT = 0.5


class Split(NamedTuple):
    """Cuts a count a at d_1 a^rho_1 > d_2 a^rho_2 > ... > b(a). It may hold JAX's tracers.

    >>> Split(discounts=(0.5,), powers=(0.5,), handed=(0.25, 0.25, 0.25)).parts(np.array([1, 9]))
    [array([0.5, 7.5]), array([0.25, 1.25]), array([0.25, 0.25])]
    """

    discounts: tuple[Any, ...]  # d_j, one for each low-rank term.
    powers: tuple[Any, ...]  # rho_j.
    handed: tuple[Any, ...]  # b(1), b(2) and b(3 or more).

    @classmethod
    def good_turing(cls, counts: Int[np.ndarray, " ngrams"], powers: tuple[float, ...]) -> "Split":
        """The paper's split: equal factors that multiply to Kneser-Ney's discount (section 4.4)."""
        once, twice = (int(np.count_nonzero(counts == n)) for n in (1, 2))
        discount = once / (once + 2 * twice) if once and twice else FALLBACK_DISCOUNT
        cuts = len(powers) + 1
        return cls(tuple(discount ** (j / cuts) for j in range(1, cuts)), powers, (discount,) * 3)

    def upper_cuts(self, counts: Any) -> list[Any]:
        """The counts themselves, then the cut above each low-rank part."""
        terms = zip(self.discounts, self.powers, strict=True)
        return [counts, *(discount * counts**power for discount, power in terms)]

    def parts(self, counts: Any) -> list[Any]:
        """The kept part of the counts, then each low-rank term's, then the part handed down."""
        once, twice, often = self.handed
        handed = once * (counts == 1) + twice * (counts == 2) + often * (counts > 2)
        cuts = [*self.upper_cuts(counts), handed]
        return [*(upper - lower for upper, lower in pairwise(cuts)), handed]


class Level(NamedTuple):
    """One order's terms, each divided by its context's total count A(h)."""

    kept: Float[np.ndarray, " ngrams"]
    backoff: Float[np.ndarray, " contexts"]  # One where nothing follows the context.
    terms: tuple[Factors, ...]

    @classmethod
    def of(cls, counts: NgramCounts, depth: int, split: Split, qs: Sequence[Factors]) -> "Level":
        """Give each low-rank distribution q(w|h) the mass that `split` cuts out for it."""
        adjusted = counts.adjusted[depth]
        contexts = counts.index.contexts(depth)
        size = counts.index.num_contexts(depth)
        totals = np.bincount(contexts, adjusted, size)
        kept, *rest = (part / totals[contexts] for part in split.parts(adjusted))
        *weights, backoff = (np.bincount(contexts, part, size) for part in rest)
        return cls(
            kept.astype(np.float32),
            np.where(totals > 0, backoff, 1).astype(np.float32),
            tuple(q.scaled(weight) for q, weight in zip(qs, weights, strict=True)),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"kept": self.kept, "backoff": self.backoff}
        for number, term in enumerate(self.terms):
            arrays |= nest(f"term.{number}", term.to_arrays())
        return arrays

    @classmethod
    def from_arrays(
        cls, arrays: checks.Arrays, terms: int, size: int, lower: NgramIndex
    ) -> "Level":
        """Read a level of `size` n-grams from a file. `lower` indexes the orders below."""
        contexts = lower.sizes[-1]
        blocks = (lower.suffixes[-1], lower.contexts(lower.order - 1)) if terms else ()
        factors = (Factors.from_arrays(unnest(f"term.{n}", arrays), *blocks) for n in range(terms))
        checks.require(
            not unnest(f"term.{terms}", arrays) and terms >= 0, "its terms are miscounted"
        )
        kept = checks.probs(arrays, "kept", size)
        backoff = checks.probs(arrays, "backoff", contexts)
        return cls(kept, backoff, tuple(factors))


@dataclass(frozen=True, eq=False)
class PlreModel(CountedModel):
    """Equation 12 of Parikh et al. (2014), with its nested weights multiplied out.

    Attributes:
        levels: From the bigrams up.
    """

    unigram: Float[np.ndarray, " vocabulary"]
    levels: tuple[Level, ...]

    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        index = self.counts.index
        probs = self.unigram[words]
        ngrams = words
        contexts = index.find_contexts(windows)
        for depth, level in enumerate(self.levels, 1):
            rows = contexts[depth]
            columns = ngrams  # The column is the last depth's n-gram.
            ngrams = index.find(depth, rows, words)
            probs[rows >= 0] *= level.backoff[rows[rows >= 0]]
            probs[ngrams >= 0] += level.kept[ngrams[ngrams >= 0]]
            for term in level.terms:
                probs += term.entries(rows, columns)
        return np.log(probs)

    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        index = self.counts.index
        size = len(self.vocabulary)
        contexts = index.find_contexts(windows)
        probs = np.tile(self.unigram, (len(windows), 1))
        for depth, level in enumerate(self.levels, 1):
            rows = contexts[depth]
            columns = index.ranges(depth - 1, contexts[depth - 1])
            probs[rows >= 0] *= level.backoff[rows[rows >= 0], None]
            owners, ngrams = index.successors(depth, rows)
            probs[owners, index.keys[depth][ngrams] % size] += level.kept[ngrams]
            for term in level.terms:
                for at, span, block in term.blocks(rows, *columns):
                    probs[np.ix_(at, index.keys[depth - 1][span] % size)] += block
        return np.log(probs, out=probs)

    def describe(self) -> dict[str, int | list[int]]:
        terms = [term for level in self.levels for term in level.terms]
        return {
            "ngrams": self.counts.index.sizes,
            "low_rank_terms": len(terms),
            "highest_rank": max((int(t.left.lengths.max(initial=0)) for t in terms), default=0),
            "factor_entries": sum(len(side.values) for term in terms for side in term),
        }

    def _pack(self) -> State:
        arrays = {"unigram": self.unigram}
        for depth, level in enumerate(self.levels, 1):
            arrays |= nest(f"level.{depth}", level.to_arrays())
        return State({"terms": [len(level.terms) for level in self.levels]}, arrays)

    @staticmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        terms = checks.typed(state.header["terms"], list[int], "terms")
        levels = []
        checks.require(len(terms) == index.order - 1, "its levels are miscounted")
        for depth, count in enumerate(terms, 1):
            own = unnest(f"level.{depth}", state.arrays)
            lower = NgramIndex(index.keys[:depth])
            levels.append(Level.from_arrays(own, count, index.sizes[depth], lower))
        return checks.probs(state.arrays, "unigram", index.vocabulary_size), tuple(levels)
