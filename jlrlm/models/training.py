"""Training any family: what is held out, which fits are made, and how the result is judged."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from jlrlm.errors import notice
from jlrlm.models import limits, tuning, validation
from jlrlm.models.cache import fit as caching
from jlrlm.models.comparison import Comparison, compare, evaluate_on_sample
from jlrlm.models.settings import Settings
from jlrlm.models.task import Fit, Task
from jlrlm.models.validation import DEV_IS_A_COPY, Validation
from jlrlm.runtime.memory import memory_limit, release_freed
from jlrlm.text.held_out import SHORTEST_BLOCK
from jlrlm.text.vocabulary import VocabularyRule

_log = logging.getLogger("jlrlm")


class Trained(NamedTuple):
    fit: Fit
    comparison: Comparison | None = None  # If any text was held out.
    cache: caching.CacheFit | None = None


@dataclass(frozen=True)
class Plan:
    """How to train a model.

    Attributes:
        fit: The family's.
        settings: Those that the user gave. Tuning starts from them.
        budget: For tuning; without one, the settings are used as they are.
        fixed: The names of the settings that tuning leaves alone.
        with_cache: Whether a cache is fitted on the held-out text too.
    """

    fit: Callable[[Task, Settings], Fit]
    settings: Settings
    budget: tuning.Budget | None = None
    fixed: frozenset[str] = frozenset()
    with_cache: bool = False

    def run(self, task: Task, rule: VocabularyRule, *, needs_dev: bool) -> Trained:
        """The final model, with its cache and its comparison with Kneser-Ney.

        If held-out text is needed and the task has none, a pilot model is trained without some
        of the text and judged on it. The final model takes over the pilot's choices.
        """
        settings = self.settings.resolved(len(task.corpus))
        if task.dev is not None and (checked := validation.given(task)):
            return self._best(checked, settings, set_aside=False)
        whole = replace(task, dev=None)
        shortest = caching.SHORTEST_BLOCK if self.with_cache else SHORTEST_BLOCK
        wants_dev = needs_dev or self.budget or self.with_cache
        pilot = validation.set_aside(whole, rule, shortest) if wants_dev else None
        if pilot is None:
            if self.with_cache:
                notice(caching.TOO_SHORT)
            fit = self.fit(whole, settings)
            if task.dev is None:
                return Trained(fit)
            return Trained(fit, compare(fit.model, task, set_aside=False, doubt=DEV_IS_A_COPY))
        if task.dev is not None:
            notice("The dev text repeats the training text, so it is not used.")
        _log.info(f"Setting {len(pilot.task.dev or ()):,} tokens aside to judge a first model on")
        fit, comparison, cache = self._best(pilot, settings, set_aside=True)
        settings = fit.settings
        whole = replace(whole, carried=fit.carried, withheld=pilot.withheld)
        del fit, pilot  # The final model needs their memory.
        release_freed()
        _log.info("Learning the text that was set aside too")
        return Trained(self.fit(whole, settings), comparison, cache and cache.for_text(task.corpus))

    def _best(self, held: Validation, start: Settings, *, set_aside: bool) -> Trained:
        """Fit once, or as often as the budget allows, and keep the best on the task's dev text."""
        task, doubt, _ = held

        def trial(settings: Settings) -> tuple[float, tuple[Fit, Comparison]]:
            fit = self.fit(task, settings)
            comparison = compare(fit.model, task, set_aside=set_aside, doubt=doubt)
            perplexity = comparison.perplexities[0]
            if self.budget and task.training_token_weight:
                (recurring,) = evaluate_on_sample([fit.model], task.corpus, 0)
                perplexity *= (recurring.perplexity / perplexity) ** task.training_token_weight
            return perplexity, (fit, comparison)

        def fits(settings: Settings) -> bool:
            return limits.memory_needed(settings, task.corpus, task.order) <= memory_limit()

        if self.budget:
            moves = start.moves(self.fixed | start.unused(task.order, bool(task.corpus.scopes)))
            fit, comparison = tuning.search(trial, start, moves, self.budget, fits=fits)
        else:
            _, (fit, comparison) = trial(start)
        if not self.with_cache:
            return Trained(fit, comparison)
        cache = caching.fit_cache(fit.model, task, counts_unknown=comparison.counts_unknown)
        return Trained(fit, comparison, cache)
