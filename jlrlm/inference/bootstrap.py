"""How much a perplexity would vary on other texts like this one (Parikh et al., 2014, section 5.3).

Texts of as many sentences are drawn from it with replacement. Sentences of one document are not
independent, so the variation between documents is larger than this.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.core.model import Model
from jlrlm.core.perplexity import Evaluation, tally, token_log_probs
from jlrlm.errors import InputError, check_whole
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import UNK


class Interval(NamedTuple):
    """The mean, standard deviation and central 95% of some figures."""

    mean: float
    deviation: float
    low: float
    high: float

    @classmethod
    def of(cls, figures: Float[np.ndarray, " resamples"]) -> "Interval":
        """The spread of some figures.

        Examples:
            >>> Interval.of(np.array([10.0, 20.0, 30.0]))
            Interval(mean=20.0, deviation=10.0, low=10.5, high=29.5)
        """
        with np.errstate(invalid="ignore", over="ignore"):  # A perplexity may be infinite.
            low, high = np.percentile(figures, [2.5, 97.5]).tolist()
            return cls(float(figures.mean()), float(figures.std(ddof=1)), low, high)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A text's evaluation, and the perplexities of the texts drawn from it.

    The draws depend on the seed and the number of sentences alone. So for two models,
    `Interval.of(a.resampled / b.resampled)` is the paired interval of their ratio.
    """

    evaluation: Evaluation
    resampled: Float[np.ndarray, " resamples"] = field(repr=False)
    resampled_known: Float[np.ndarray, " resamples"] = field(repr=False)

    @property
    def perplexity(self) -> Interval:
        return Interval.of(self.resampled)

    @property
    def perplexity_known(self) -> Interval:
        return Interval.of(self.resampled_known)

    def to_dict(self) -> dict[str, dict[str, float]]:
        return {name: getattr(self, name)._asdict() for name in ("perplexity", "perplexity_known")}


def bootstrap(model: Model, corpora: Iterable[Corpus], resamples: int, seed: int) -> Bootstrap:
    """Score the pieces of a text once, keeping four numbers for each sentence."""
    check_whole("The number of resamples", resamples, 2, 1_000_000)
    check_whole("The seed", seed, 0)
    evaluation = Evaluation()
    pieces = []
    for corpus in corpora:
        log_probs = token_log_probs(model, corpus)
        is_known = corpus.targets != UNK
        evaluation += tally(corpus.targets, log_probs)
        terms = [log_probs, np.where(is_known, log_probs, 0), np.ones(len(corpus)), is_known]
        pieces.append(np.add.reduceat(np.column_stack(terms), corpus.bounds[:-1]))
    sentences = np.concatenate(pieces)
    if len(sentences) == 1:
        raise InputError(
            "The text is a single line, so every draw would be the same. "
            "Put each sentence on a line of its own."
        )
    rng = np.random.default_rng(seed)
    draws = (rng.integers(len(sentences), size=len(sentences)) for _ in range(resamples))
    totals = np.array([sentences[draw].sum(axis=0) for draw in draws])
    with np.errstate(over="ignore"):
        return Bootstrap(evaluation, *np.exp(-totals[:, :2] / totals[:, 2:]).T)
