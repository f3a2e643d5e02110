"""Solving equation 6.16 of Hutchinson (2013) by CMLE, and tuning its strength."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlrlm.acoustic import likelihood
from jlrlm.acoustic.classifier import Classifier
from jlrlm.acoustic.evaluation import Scores, judge
from jlrlm.acoustic.features import Frames, front_end, stack
from jlrlm.acoustic.settings import AcousticSettings, Kind
from jlrlm.acoustic.states import States
from jlrlm.models.task import Progress
from jlrlm.optim import cmle

BIAS_SCALE = 10.0
SEARCH_STEP, MOST_TRIALS = 1.5, 10
_log = logging.getLogger("jlrlm")


class Fit(NamedTuple):
    classifier: Classifier
    state: cmle.State
    iterations: int
    converged: bool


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
        self.states, self.kind, self.settings, self.progress = states, kind, settings, progress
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
        penalties = (self._penalty(strength), cmle.Entrywise(scale=BIAS_SCALE))
        if start is None:
            tensor = np.zeros(self.kind.shape(self.settings, self.states), np.float32)
            start = cmle.init(
                (tensor, np.log(np.bincount(self.labels), dtype=np.float32)), penalties
            )
        steps, most = (
            cmle.iterate(start, likelihood.loss, penalties, self.problem),
            self.settings.iterations,
        )
        for done in self.progress(range(most), desc="Training", total=most):  # noqa: B007
            state, info = next(steps)
            if converged := info.residual <= self.settings.tolerance:
                break
        tensor, biases = (
            np.asarray(state.blocks[0]),
            likelihood.uncentred(state.blocks, self.problem).biases,
        )
        settings = replace(self.settings, strength=strength)
        classifier = Classifier(settings, self.states, self.front_end, tensor, np.asarray(biases))
        return Fit(classifier, state, done + 1, converged)

    def search(self, dev: Sequence[Frames]) -> Fit:
        """Move the strength while perplexity on `dev` falls. Each fit starts from the best."""

        def trial(strength: float, start: cmle.State | None) -> tuple[Fit, Scores]:
            fit = self.fit(float(f"{strength:.2g}"), start)
            scores = judge(fit.classifier, dev)
            _log.info(
                "strength=%g: frame perplexity %.3f",
                fit.classifier.settings.strength,
                scores.frame_perplexity,
            )
            return fit, scores

        best, scores = trial(self.strength, None)
        for direction in (1, -1):
            for moves in range(1, MOST_TRIALS):
                fit, own = trial(self.strength * SEARCH_STEP ** (direction * moves), best.state)
                if own.frame_perplexity > 0.999 * scores.frame_perplexity:
                    break
                best, scores = fit, own
            if moves > 1:
                break
        return best

    def _penalty(self, strength: float) -> cmle.Penalty:
        if not self.kind.is_nuclear:
            return cmle.Entrywise(ridge=strength)
        neighbours = [self.settings.class_strength * strength] * 2 * self.states.is_factored
        return cmle.Nuclear((strength, strength, strength, *neighbours))
