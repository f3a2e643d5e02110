"""The Gaussian mixture language model, as pure functions. See docs/research/functional.md."""

from jax import Array
from jaxtyping import Float

from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError
from jlrlm.functional import _bridge
from jlrlm.models.counted_likelihood import Batch, log_probs, logits, loss
from jlrlm.models.gaussian import steps
from jlrlm.models.gaussian.gaussians import Gaussians
from jlrlm.models.gaussian.likelihood import Likelihood, Params
from jlrlm.models.gaussian.model import GaussianModel
from jlrlm.models.gaussian.steps import Problem, finish, step
from jlrlm.text.records import Reader, Text

__all__ = [
    "Batch",
    "Params",
    "Problem",
    "batches",
    "finish",
    "init",
    "log_probs",
    "logits",
    "loss",
    "params",
    "penalty",
    "problem",
    "start",
    "step",
    "untrained",
    "with_params",
]

_family = _bridge.Family[Params]("gaussian", GaussianModel, Likelihood.of)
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
    """The points of the text that `lm` was made from, under `lm`'s map of histories."""
    model = _bridge.model_of(lm, GaussianModel, "gaussian")
    task, settings = _bridge.task_of(lm, text, Reader(format, text_column, encoding))
    return Problem.of(task, settings, model)


def start(params: Params, problem: Problem) -> Gaussians:
    """EM's state: the weights, means and variances. The map and beta are the problem's."""
    _check_fit(params, problem)
    return steps.start(params, problem)


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What the setting `prior` adds to the loss: a ridge on the means, over their variances."""
    _check_fit(params, problem)
    return steps.penalty(params, problem)


def _check_fit(params: Params, problem: Problem) -> None:
    if not isinstance(params, Params):
        raise SettingError(f"Expected what `params` returns, but got a {type(params).__name__}.")
    means = _bridge.shaped(len(problem.likelihood.groups), problem.history_map.shape[2])
    _bridge.check_shapes(params, params._replace(history_map=problem.history_map, means=means))
