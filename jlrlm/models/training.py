"""Training any family: what is held out, which fits are made, and how the result is judged."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from jlrlm.errors import SettingError
from jlrlm.models import limits, tuning
from jlrlm.models.comparison import Comparison, compare
from jlrlm.models.settings import Settings
from jlrlm.models.task import Fit, Task
from jlrlm.runtime.memory import memory_limit
from jlrlm.text import held_out
from jlrlm.text.vocabulary import VocabularyRule

_log = logging.getLogger("jlrlm")


@dataclass(frozen=True)
class Plan:
    """How to train a model.

    Attributes:
        fit: The family's.
        settings: Those that the user gave. Tuning starts from them.
        budget: For tuning; without one, the settings are used as they are.
        fixed: The names of the settings that tuning leaves alone.
    """

    fit: Callable[[Task, Settings], Fit]
    settings: Settings
    budget: tuning.Budget | None = None
    fixed: frozenset[str] = frozenset()

    def run(
        self, task: Task, rule: VocabularyRule, *, needs_dev: bool
    ) -> tuple[Fit, Comparison | None]:
        """The final model, and the comparison with Kneser-Ney if any text was held out.

        If held-out text is needed and the task has none, a pilot model is trained without some
        of the text and judged on it. The final model takes over the pilot's choices.
        """
        settings = self.settings.resolved(len(task.corpus))
        if task.dev is not None:
            return self._best(task, settings, set_aside=False)
        if not (needs_dev or self.budget) or (pilot := pilot_task(task, rule)) is None:
            return self.fit(task, settings), None
        fit, comparison = self._best(pilot, settings, set_aside=True)
        settings, task = fit.settings, replace(task, carried=fit.carried)
        del fit, pilot  # The final model needs their memory.
        _log.info("Training again, on all of the text")
        return self.fit(task, settings), comparison

    def _best(self, task: Task, start: Settings, *, set_aside: bool) -> tuple[Fit, Comparison]:
        """Fit once, or as often as the budget allows, and keep the best on the task's dev text."""

        def trial(settings: Settings) -> tuple[float, tuple[Fit, Comparison]]:
            fit = self.fit(task, settings)
            comparison = compare(fit.model, task, set_aside=set_aside)
            return comparison.perplexities[0], (fit, comparison)

        def fits(settings: Settings) -> bool:
            return limits.memory_needed(settings, task.corpus, task.order) <= memory_limit()

        if not self.budget:
            return trial(start)[1]
        moves = start.moves(self.fixed | start.unused(task.order, bool(task.corpus.scopes)))
        return tuning.search(trial, start, moves, self.budget, fits=fits)


def pilot_task(task: Task, rule: VocabularyRule) -> Task | None:
    """The task with part of its text held out, whose words are then new to it."""
    if (parts := held_out.split(task.corpus)) is None:
        return None
    try:
        corpus = parts[0].restricted(rule)
    except SettingError:  # No word is frequent enough in the smaller text.
        return None
    _log.info(f"Setting {len(parts[1]):,} tokens aside to judge a first model on")
    return replace(task, corpus=corpus, dev=parts[1].with_vocabulary(corpus.vocabulary))
