"""Fitting the sparse plus low rank model: lay it out, train it, weigh it against Kneser-Ney."""

from collections.abc import Callable

import numpy as np

from jlrlm.errors import SettingError
from jlrlm.models.slr import fast, tensor
from jlrlm.models.slr.calibration import Terms
from jlrlm.models.slr.layout import Layout, lay_out
from jlrlm.models.slr.model import Params
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Fit, Task
from jlrlm.runtime import forks

Trainer = Callable[[Task, SlrSettings, Layout], Params[np.ndarray]]

NO_EVIDENCE = (
    "Held-out text showed no gain that could be trusted, so this model is Kneser-Ney in sparse "
    "plus low rank form, and ignores any factors or weights. Give more text, "
    "or --dev text that does not repeat it."
)


def fit(task: Task, settings: SlrSettings, train: Trainer = fast.train) -> Fit:
    forks.require_jax()
    settings = settings.resolved(len(task.corpus))
    if settings.tensor and (task.order < 3 or not settings.rank):
        raise SettingError(
            "The tensor term joins two words' vectors. Use order 3 or more, and a rank."
        )
    if settings.tensor and settings.solver in ("apg", "factored"):
        raise SettingError(f"solver={settings.solver} has no tensor term. Use fast or cmle.")
    if settings.solver == "cmle":
        train = tensor.train
    elif settings.solver != "fast":
        from jlrlm.models.slr.exact import fit as exact  # SciPy's solvers are slow to import.

        return exact.fit(task, settings)
    layout = lay_out(task, settings)
    model, blend = layout.model, task.carried or ()
    if task.dev is not None or blend or not settings.calibrate or model.scopes:
        model = model.trained(train(task, settings, layout))
    if not settings.calibrate:
        return Fit(model.without_zeros(), settings)
    terms = Terms(model, task.kneser_ney, layout)
    if task.dev is not None:
        rng = np.random.default_rng(task.seed)
        blend = terms.choose(task.corpus, task.dev, rng)
    return Fit(terms.blended(blend), settings, None if blend else NO_EVIDENCE, blend)
