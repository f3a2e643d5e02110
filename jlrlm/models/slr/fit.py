"""Fitting the sparse plus low rank model: lay it out, train it, weigh it against Kneser-Ney."""

from typing import NamedTuple

import numpy as np

from jlrlm.errors import SettingError
from jlrlm.models.slr import continuation, fast, tensor
from jlrlm.models.slr.calibration import Blend, Terms, with_unknown_share
from jlrlm.models.slr.continuation import Pilot
from jlrlm.models.slr.layout import lay_out
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Fit, Task
from jlrlm.runtime import forks, memory

NO_EVIDENCE = (
    "Held-out text showed no gain that could be trusted, so this model is Kneser-Ney in sparse "
    "plus low rank form, and ignores any factors or weights. Give more text, "
    "or --dev text that is sampled from real use."
)


class Carried(NamedTuple):
    """What a pilot model hands on: its calibration, and the state of its training."""

    blend: Blend = Blend()
    pilot: Pilot | None = None


def fit(task: Task, settings: SlrSettings) -> Fit:
    forks.require_jax()
    settings = settings.resolved(len(task.corpus))
    _check(task, settings)
    if settings.solver in ("apg", "factored"):
        from jlrlm.models.slr.exact import fit as exact  # SciPy's solvers are slow to import.

        return exact.fit(task, settings)
    layout = lay_out(task, settings)
    blend, earlier = task.carried or Carried()
    model = layout.model
    pilot = None
    has_evidence = task.dev is not None and not _is_bare_list(task)
    if has_evidence or blend.weights or not settings.calibrate or model.scopes:
        if settings.solver == "cmle":
            model = model.trained(tensor.train(task, settings, layout))
        else:
            state = continuation.train(task, settings, layout, earlier)
            model = model.trained(fast.finished(state, layout))
            pilot = Pilot.of(layout.model, state) if task.is_pilot else None
            del state
    layout = layout._replace(examples=layout.examples.take(np.arange(0)))  # Frees their memory.
    memory.release_freed()
    if not settings.calibrate:
        return Fit(
            _finished(model.without_zeros(), settings), settings, carried=Carried(pilot=pilot)
        )
    terms = Terms(model, task.kneser_ney, layout, settings.stay_sparse, settings.sparsity)
    if has_evidence:
        blend = terms.choose(task)
    if not blend.weights:  # Left unrounded, it is Kneser-Ney exactly.
        return Fit(terms.blended(blend), settings, NO_EVIDENCE, Carried(pilot=pilot))
    model = with_unknown_share(terms.blended(blend), task)
    return Fit(_finished(model, settings), settings, carried=Carried(blend, pilot))


def untrained(task: Task, settings: SlrSettings) -> Fit:
    """The model that the solver starts from, with a weight for every pair that it may use."""
    _check(task, settings)
    if settings.solver == "cmle":
        raise SettingError(
            "solver=cmle starts from a trained model. Use solver=fast with 'tensor'."
        )
    if settings.solver != "fast":
        from jlrlm.models.slr.exact import fit as exact

        return exact.untrained(task, settings)
    layout = lay_out(task, settings)
    return Fit(layout.model.trained(fast.first_params(task, settings, layout)), settings)


def _check(task: Task, settings: SlrSettings) -> None:
    if task.history_features and (settings.solver != "fast" or not settings.rank):
        raise SettingError(
            "History features belong to the fast trainer's low-rank part. "
            "Use solver=fast, and a rank above 0."
        )
    if settings.tensor and (task.order < 3 or not settings.rank):
        raise SettingError(
            "The tensor term joins two words' vectors. Use order 3 or more, and a rank."
        )
    if settings.tensor and settings.solver in ("apg", "factored"):
        raise SettingError(f"solver={settings.solver} has no tensor term. Use fast or cmle.")


def _finished(model: SlrModel, settings: SlrSettings) -> SlrModel:
    """Rounding comes before any measurement, so the model, its file and its figures agree."""
    return model.rounded() if settings.precision == "int8" else model


def _is_bare_list(task: Task) -> bool:
    """Whether the text lists commands, with no weights or factors to learn from.

    Such a list does not say which commands are frequent. Any blend that fits the list better
    underrates its odd entries, such as "stop", and those tend to be the commonest in use.
    """
    return task.recurrence == 1 and task.corpus.weights is None and not task.corpus.scopes
