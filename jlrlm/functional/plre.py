"""The power low rank ensemble, as pure functions. See docs/research/functional.md."""

import jax

from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError
from jlrlm.functional import _bridge
from jlrlm.models.counted_likelihood import Batch, log_probs, logits, loss
from jlrlm.models.plre import steps
from jlrlm.models.plre.fit import Ensemble
from jlrlm.models.plre.likelihood import Likelihood, Params
from jlrlm.models.plre.model import PlreModel
from jlrlm.models.plre.steps import Problem, State, finish, step
from jlrlm.text.records import Reader, Text

__all__ = [
    "Batch",
    "Params",
    "Problem",
    "State",
    "batches",
    "finish",
    "init",
    "log_probs",
    "logits",
    "loss",
    "params",
    "problem",
    "start",
    "step",
    "untrained",
    "with_params",
]

_family = _bridge.Family[Params]("plre", PlreModel, Likelihood.of)
untrained = _family.untrained
params, init = _family.params, _family.init
batches, with_params = _family.batches, _family.with_params


def problem(
    lm: LanguageModel,
    text: Text,
    *,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Problem:
    """The powered counts of the text that `lm` was made from, as matrices to factor."""
    model = _bridge.model_of(lm, PlreModel, "plre")
    task, settings = _bridge.task_of(lm, text, Reader(format, text_column, encoding))
    return Problem.of(Ensemble(task, settings), model)


def start(params: Params, problem: Problem) -> State:
    """EM's state at these parameters."""
    rights = tuple(level.right for level in getattr(params, "levels", ()))
    if jax.tree.map(len, rights) != jax.tree.map(len, problem.rank_one):
        raise SettingError(
            f"The low-rank terms have sizes {jax.tree.map(len, rights)}, but this problem needs "
            f"{jax.tree.map(len, problem.rank_one)}. Take both from the same model."
        )
    return steps.start(params, problem)
