"""Training any family: what is held out, which fits are made, and how the result is judged."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from jlrlm.errors import notice
from jlrlm.models import limits, tuning, validation
from jlrlm.models.comparison import Comparison, compare, evaluate_on_sample
from jlrlm.models.settings import Settings
from jlrlm.models.task import Fit, Task
from jlrlm.models.validation import DEV_IS_A_COPY, Validation
from jlrlm.runtime.memory import memory_limit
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
        if task.dev is not None and (checked := validation.given(task)):
            return self._best(checked, settings, set_aside=False)
        whole = replace(task, dev=None)
        pilot = validation.set_aside(whole, rule) if needs_dev or self.budget else None
        if pilot is None:
            fit = self.fit(whole, settings)
            return fit, task.dev and compare(fit.model, task, set_aside=False, doubt=DEV_IS_A_COPY)
        if task.dev is not None:
            notice("The dev text repeats the training text, so it is not used.")
        _log.info(f"Setting {len(pilot.task.dev or ()):,} tokens aside to judge a first model on")
        fit, comparison = self._best(pilot, settings, set_aside=True)
        settings, whole = fit.settings, replace(whole, carried=fit.carried)
        del fit, pilot  # The final model needs their memory.
        _log.info("Training again, on all of the text")
        return self.fit(whole, settings), comparison

    def _best(
        self, held: Validation, start: Settings, *, set_aside: bool
    ) -> tuple[Fit, Comparison]:
        """Fit once, or as often as the budget allows, and keep the best on the task's dev text."""
        task, doubt = held

        def trial(settings: Settings) -> tuple[float, tuple[Fit, Comparison]]:
            fit = self.fit(task, settings)
            comparison = compare(fit.model, task, set_aside=set_aside, doubt=doubt)
            perplexity = comparison.perplexities[0]
            if self.budget and task.hedge:
                (recurring,) = evaluate_on_sample([fit.model], task.corpus, 0)
                perplexity *= (recurring.perplexity / perplexity) ** task.hedge
            return perplexity, (fit, comparison)

        def fits(settings: Settings) -> bool:
            return limits.memory_needed(settings, task.corpus, task.order) <= memory_limit()

        if not self.budget:
            return trial(start)[1]
        moves = start.moves(self.fixed | start.unused(task.order, bool(task.corpus.scopes)))
        return tuning.search(trial, start, moves, self.budget, fits=fits)
