"""Solving equation 6.16 of Hutchinson (2013) by CMLE, and tuning its strength."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlrlm.acoustic import likelihood
from jlrlm.acoustic.classifier import Classifier, evaluate
from jlrlm.acoustic.features import Frames, front_end, stack
from jlrlm.acoustic.settings import AcousticSettings, Kind
from jlrlm.acoustic.states import States
from jlrlm.models import tuning
from jlrlm.models.task import Progress
from jlrlm.optim import cmle
from jlrlm.optim.convergence import Outcome, converge
from jlrlm.optim.penalties import Entrywise, Penalty, TensorNuclear

BIAS_SCALE = 10.0  # A bias has less curvature than a weight, and so takes a longer step.


class Fit(NamedTuple):
    classifier: Classifier
    outcome: Outcome[cmle.State]


class Trainer:
    """Holds the training frames on the device, for fits at several strengths."""

    def __init__(
        self,
        corpus: Sequence[Frames],
        states: States,
        kind: Kind,
        settings: AcousticSettings,
        progress: Progress,
    ) -> None:
        self.states = states
        self.kind = kind
        self.settings = settings
        self.progress = progress
        stacks = (stack(utterance.cepstra, settings.reach) for utterance in corpus)
        self.front_end = front_end(stacks, settings.components)
        vectors = np.vstack([self.front_end(stack(u.cepstra, settings.reach)) for u in corpus])
        cells = np.concatenate([states.cells(utterance) for utterance in corpus])
        labelled = np.flatnonzero(cells >= 0)
        _, firsts = np.unique(cells[labelled], return_index=True)  # No state may be skipped.
        kept = np.union1d(labelled[:: settings.stride], labelled[firsts])
        self.labels = np.searchsorted(states.seen, cells[kept])
        layout = likelihood.Layout(states.seen, states.code(settings.class_weight))
        self.problem = likelihood.problem(vectors[kept], self.labels, layout, kind.degree)

    @property
    def strength(self) -> float:
        return self.settings.strength or self.kind.default_strength(len(self.labels))

    def fit(self, strength: float, start: cmle.State | None = None) -> Fit:
        penalties = (self._penalty(strength), Entrywise(scale=BIAS_SCALE))
        if start is None:
            tensor = np.zeros(self.kind.shape(self.settings, self.states), np.float32)
            log_counts = np.log(np.bincount(self.labels), dtype=np.float32)
            start = cmle.init((tensor, log_counts), penalties)
        iterates = cmle.by_residual(start, likelihood.total_loss, penalties, self.problem)
        settings = self.settings
        outcome = converge(iterates, settings.tolerance, settings.iterations, self.progress)
        biases = likelihood.uncentred(outcome.state.blocks, self.problem).biases
        classifier = Classifier(
            replace(settings, strength=strength),
            self.states,
            self.front_end,
            np.asarray(outcome.state.blocks[0]),
            np.asarray(biases),
        )
        return Fit(classifier, outcome)

    def search(self, dev: Sequence[Frames], budget: tuning.Budget) -> Fit:
        """Tune the strength by perplexity on `dev`. Each fit starts from the best so far."""
        lowest, start = math.inf, None

        def trial(settings: AcousticSettings) -> tuple[float, Fit]:
            nonlocal lowest, start
            fit = self.fit(settings.strength or self.strength, start)
            perplexity = evaluate(fit.classifier, dev).frame_perplexity
            if perplexity < lowest:
                lowest, start = perplexity, fit.outcome.state
            return perplexity, fit

        first = replace(self.settings, strength=self.strength)
        return tuning.search(trial, first, self.kind.moves, budget, "frame perplexity")

    def _penalty(self, strength: float) -> Penalty:
        if not self.kind.is_nuclear:
            return Entrywise(ridge=strength)
        neighbours = [self.settings.class_strength * strength] * 2 * self.states.is_factored
        return TensorNuclear((strength, strength, strength, *neighbours))
