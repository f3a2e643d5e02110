"""A model beside Kneser-Ney on held-out text, which says whether training it was worth while."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model
from jlrlm.core.perplexity import Evaluation, tally, token_log_probs
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import UNK

MOST_SCORES = 10**9  # Tokens times words; a longer held-out text is judged by a sample of it.
FEWEST_TOKENS = 5_000
STRAY = 0.1  # `<unk>`s in training are accidents, below this share of the held-out text's rate.
LEVEL = 0.0005  # A smaller difference in perplexity would be printed as 0.0%.
FEWEST_COMPARED = 100  # Tokens.

TOO_CLOSE = (
    "The held-out text is too short to tell the two models apart. "
    "Give --dev text of several thousand words, sampled from real use."
)


@dataclass(frozen=True)
class Comparison:
    """A model and Kneser-Ney, trained on the same text and scored on the same held-out tokens.

    Attributes:
        set_aside: Whether those tokens came from the training text. The figures are then those
            of a first model, trained without them.
        counts_unknown: Whether training saw `<unk>` so often that predicting it is part of the job.
        doubt: Why these figures do not show which model is better in use, and what dev text
            would. None if they do.
    """

    model: Evaluation
    kneser_ney: Evaluation
    set_aside: bool
    counts_unknown: bool
    doubt: str | None = None

    @property
    def perplexities(self) -> tuple[float, float]:
        """The model's and Kneser-Ney's, without unknown words unless `counts_unknown`."""
        if self.counts_unknown:
            return self.model.perplexity, self.kneser_ney.perplexity
        return self.model.perplexity_known, self.kneser_ney.perplexity_known

    @property
    def ratio(self) -> float:
        """Below one if the model is better."""
        ours, theirs = self.perplexities
        return ours / theirs

    @property
    def is_level(self) -> bool:
        return abs(self.ratio - 1) < LEVEL


def compare(model: Model, task: Task, *, set_aside: bool, doubt: str | None = None) -> Comparison:
    """Score a model and Kneser-Ney on the task's held-out text."""
    dev = task.dev
    assert dev is not None
    at = _sample(dev, MOST_SCORES)
    baseline = task.kneser_ney.to_backoff(dev.vocabulary)
    (words, log_probs), theirs = (_scored(m, dev, at) for m in (model, baseline))
    ours = tally(words, log_probs)
    counts_unknown = bool(np.mean(task.corpus.targets == UNK) > STRAY * ours.unknown / ours.tokens)
    comparison = Comparison(ours, tally(*theirs), set_aside, counts_unknown, doubt)
    is_counted = counts_unknown | (words != UNK)
    gains = (log_probs - theirs[1])[is_counted]
    if doubt or comparison.is_level or _is_significant(gains, dev.sentence_of(at[is_counted])):
        return comparison
    return replace(comparison, doubt=TOO_CLOSE)


def _is_significant(
    gains: Float[np.ndarray, " tokens"], sentences: Int[np.ndarray, " tokens"]
) -> bool:
    """Whether the total is two standard errors from zero. A sentence's tokens vary together."""
    if len(gains) < FEWEST_COMPARED or not np.isfinite(gains).all():
        return len(gains) >= FEWEST_COMPARED
    spread = gains - gains.mean()
    variance = max(np.sum(np.bincount(sentences, spread) ** 2), np.sum(spread**2))
    return bool(abs(gains.sum()) > 2 * np.sqrt(variance))


def evaluate_on_sample(
    models: Sequence[Model], dev: Corpus, most_scores: int = MOST_SCORES
) -> list[Evaluation]:
    """Score each model exactly on the same tokens: all of `dev`, or a sample if that is slow."""
    at = _sample(dev, most_scores)
    return [tally(*_scored(model, dev, at)) for model in models]


def _sample(dev: Corpus, most_scores: int) -> Int[np.ndarray, " tokens"]:
    most = max(most_scores // len(dev.vocabulary), FEWEST_TOKENS)
    return np.sort(np.random.default_rng(0).permutation(len(dev))[:most])


def _scored(
    model: Model, dev: Corpus, at: Int[np.ndarray, " tokens"]
) -> tuple[Int[np.ndarray, " tokens"], Float[np.ndarray, " tokens"]]:
    """The tokens in the model's own vocabulary, and their log probabilities."""
    text = dev.with_vocabulary(model.vocabulary)
    return text.targets[at], token_log_probs(model, text, at)
