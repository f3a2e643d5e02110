"""What a family's `fit` is given, and what it hands back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from jlrlm.core import kneser_ney
from jlrlm.core.counting import count_ngrams
from jlrlm.core.model import Model
from jlrlm.core.ngrams import NgramCounts
from jlrlm.models.checkpoints import Checkpoints
from jlrlm.models.settings import Settings
from jlrlm.text.corpus import Corpus
from jlrlm.text.history_features import HistoryFeature
from jlrlm.text.morphology import FeaturesOf

T = TypeVar("T")


class Progress(Protocol):
    """Wraps a long loop to show how far it is. `tqdm` itself is one."""

    def __call__(self, items: Iterable[T], /, *, desc: str, total: int) -> Iterable[T]: ...


def silent(items: Iterable[T], /, *, desc: str, total: int) -> Iterable[T]:
    return items


class Untrained(str):
    """A model's name, for which `train` reads the text and stops where fitting would start."""


@dataclass(frozen=True, eq=False)
class Task:
    """A text to learn from, with the counts and the baseline that every fit to it shares.

    Attributes:
        carried: The `Fit.carried` of a pilot model, trained on part of this text. There is then
            no `dev`.
        is_pilot: Whether a fit to more of the text will follow.
        withheld: In that later fit, the tokens that the pilot did not learn from.
        recurrence: The share of tokens that, in use, may lie in sentences of `corpus`, though
            `dev` has none such. What a fit chooses should serve whether or not they do.
            It is 1 for a list of commands.
    """

    corpus: Corpus
    order: int
    dev: Corpus | None = None
    seed: int = 0
    progress: Progress = silent
    word_features: tuple[FeaturesOf, ...] = ()
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    history_features: tuple[HistoryFeature, ...] = ()
    carried: Any = None
    is_pilot: bool = False
    withheld: Bool[np.ndarray, " tokens"] | None = None
    recurrence: float = 0.0

    @property
    def training_token_weight(self) -> float:
        """The weight of training tokens in a held-out loss: halfway to `recurrence`."""
        return self.recurrence / 2

    def recurring(self, number: int, rng: np.random.Generator) -> Int[np.ndarray, " number"]:
        """Training tokens, drawn by their sentences' weights, that stand for those which recur."""
        if (weights := self.corpus.weights) is None or not weights.any():
            return rng.integers(len(self.corpus), size=number)
        weights = weights.astype(float).repeat(np.diff(self.corpus.bounds))
        return rng.choice(len(weights), number, p=weights / weights.sum())

    @cached_property
    def counts(self) -> NgramCounts:
        return count_ngrams(self.corpus, self.order)

    @cached_property
    def kneser_ney(self) -> kneser_ney.KneserNey:
        return kneser_ney.estimate(self.counts)


class Fit(NamedTuple):
    """A trained model.

    Attributes:
        settings: Those that it was trained with, with every automatic one filled in.
        remark: What the user should know, if this is the model handed back.
        carried: What else held-out text decided, such as calibration weights, in a type of the
            family's own. With it and the settings, a fit to more text needs no held-out text.
    """

    model: Model
    settings: Settings
    remark: str | None = None
    carried: Any = None
