"""A model beside Kneser-Ney on held-out text, which says whether training it was worth while."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jlrlm.core.model import Model
from jlrlm.core.perplexity import Evaluation, tally, token_log_probs
from jlrlm.models.task import Task
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import UNK

MOST_SCORES = 10**9  # Tokens times words; a longer held-out text is judged by a sample of it.
FEWEST_TOKENS = 5_000
STRAY = 0.1  # `<unk>`s in training are accidents, below this share of the held-out text's rate.


@dataclass(frozen=True)
class Comparison:
    """A model and Kneser-Ney, trained on the same text and scored on the same held-out tokens.

    Attributes:
        set_aside: Whether those tokens came from the training text. The figures are then those
            of a first model, trained without them.
        counts_unknown: Whether training saw `<unk>` so often that predicting it is part of the job.
    """

    model: Evaluation
    kneser_ney: Evaluation
    set_aside: bool
    counts_unknown: bool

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


def compare(model: Model, task: Task, *, set_aside: bool) -> Comparison:
    """Score a model and Kneser-Ney on the task's held-out text."""
    assert task.dev is not None
    ours, theirs = evaluate_on_sample(
        [model, task.kneser_ney.to_backoff(task.dev.vocabulary)], task.dev
    )
    share = np.mean(task.corpus.targets == UNK)
    return Comparison(ours, theirs, set_aside, bool(share > STRAY * ours.unknown / ours.tokens))


def evaluate_on_sample(
    models: Sequence[Model], dev: Corpus, most_scores: int = MOST_SCORES
) -> list[Evaluation]:
    """Score each model exactly on the same tokens: all of `dev`, or a sample if that is slow."""
    most = max(most_scores // len(dev.vocabulary), FEWEST_TOKENS)
    at = np.sort(np.random.default_rng(0).permutation(len(dev))[:most])
    texts = [dev.with_vocabulary(model.vocabulary) for model in models]
    return [
        tally(t.targets[at], token_log_probs(m, t, at)) for m, t in zip(models, texts, strict=True)
    ]
