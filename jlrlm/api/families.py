"""The table of model families. Each is imported only when it is asked for."""

from pkgutil import resolve_name
from typing import NamedTuple

from jlrlm.core.model import Model
from jlrlm.core.model_file import State
from jlrlm.errors import SettingError, suggest
from jlrlm.models.settings import Settings
from jlrlm.models.task import Fit, Task
from jlrlm.text.vocabulary import Vocabulary


class Family(NamedTuple):
    """Where a family's parts are, as `module:name` under `jlrlm`.

    Attributes:
        needs_dev: Whether text is set aside for it when the user gives none.
    """

    summary: str
    settings_class: str
    fit_function: str
    model_class: str
    needs_dev: bool = True
    takes_factors: bool = False

    def settings(self) -> Settings:
        return resolve_name(f"jlrlm.{self.settings_class}")()

    def fit(self, task: Task, settings: Settings) -> Fit:
        return resolve_name(f"jlrlm.{self.fit_function}")(task, settings)

    def untrained(self, task: Task, settings: Settings) -> Fit:
        """The model that `fit` starts from. The families of `jlrlm.functional` have one."""
        module, _, _ = self.fit_function.partition(":")
        return resolve_name(f"jlrlm.{module}:untrained")(task, settings)

    def restore(self, state: State, vocabulary: Vocabulary) -> Model:
        return resolve_name(f"jlrlm.{self.model_class}").from_state(state, vocabulary)


def _smoother(summary: str, name: str, *, needs_dev: bool = False) -> Family:
    parts = f"models.smoothers:{name}", "models.smoothers:fit", "core.backoff:BackoffModel"
    return Family(summary, *parts, needs_dev)


FAMILIES = {
    "slr": Family(
        "Sparse plus low rank (Hutchinson, 2013). The default, and the lowest perplexity",
        "models.slr.settings:SlrSettings",
        "models.slr.fit:fit",
        "models.slr.model:SlrModel",
        takes_factors=True,
    ),
    "kn": _smoother(
        "Modified Kneser-Ney, equal to KenLM's. The baseline, and the fastest", "KneserNey"
    ),
    "plre": Family(
        "Power low rank ensemble (Parikh et al., 2014). Scores fast; for large corpora",
        "models.plre.settings:PlreSettings",
        "models.plre.fit:fit",
        "models.plre.model:PlreModel",
    ),
    "class": Family(
        "Kneser-Ney on word classes from exchange clustering. A baseline",
        "models.classes.settings:ClassSettings",
        "models.classes.fit:fit",
        "models.classes.model:ClassModel",
        needs_dev=False,
    ),
    "lrlm": Family(
        "Low rank tensor of n-grams (Hutchinson et al., 2011). For very little text",
        "models.lrlm.settings:LrlmSettings",
        "models.lrlm.fit:fit",
        "models.lrlm.model:LrlmModel",
    ),
    "gaussian": Family(
        "Gaussian mixtures of histories (Tsiakas, 2012). Weak alone; of use in a mixture",
        "models.gaussian.settings:GaussianSettings",
        "models.gaussian.fit:fit",
        "models.gaussian.model:GaussianModel",
    ),
    "tree": Family(
        "Log-linear, with tree penalties (Nelakanti et al., 2013). Exports without loss",
        "models.tree.settings:TreeSettings",
        "models.tree.fit:fit",
        "core.backoff:BackoffModel",
        needs_dev=False,
    ),
    "taxonomy": Family(
        "A learned tree of words, with a log-linear classifier at each node",
        "models.taxonomy.settings:TaxonomySettings",
        "models.taxonomy.fit:fit",
        "models.taxonomy.model:TaxonomyModel",
        needs_dev=False,
    ),
    "absolute": _smoother("Absolute discounting", "Absolute"),
    "additive": _smoother("Additive (Lidstone) smoothing", "Additive"),
    "jm": _smoother(
        "Jelinek-Mercer, with bucketed weights fitted on held-out text",
        "JelinekMercer",
        needs_dev=True,
    ),
    "katz": _smoother("Katz back-off, with Good-Turing discounts", "Katz"),
    "wb": _smoother("Witten-Bell", "WittenBell"),
}


def family_named(name: str) -> Family:
    if name not in FAMILIES:
        raise SettingError(f"There is no model {name!r}. {suggest(name, FAMILIES)}")
    return FAMILIES[name]
