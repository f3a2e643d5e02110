"""The low rank language model, as pure functions. See docs/research/functional.md."""

from jax import Array
from jaxtyping import Float

from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError
from jlrlm.functional import _bridge
from jlrlm.models.counted import Padded
from jlrlm.models.counted_likelihood import Batch, log_probs, logits, loss
from jlrlm.models.lrlm import fit, tensor_em
from jlrlm.models.lrlm.likelihood import Likelihood, Params
from jlrlm.models.lrlm.model import LrlmModel
from jlrlm.models.lrlm.tensor_em import Problem, State, finish, step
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
    "penalty",
    "problem",
    "start",
    "step",
    "untrained",
    "with_params",
]

_family = _bridge.Family[Params]("lrlm", LrlmModel, Likelihood.of)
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
    """The n-grams of the text that `lm` was made from, with the smoothing of its settings."""
    model = _bridge.model_of(lm, LrlmModel, "lrlm")
    if model.corrections:
        raise SettingError("EM does not train sparse corrections. Give a model with sparse=False.")
    task, settings = _bridge.task_of(lm, text, Reader(format, text_column, encoding))
    return fit.problem(task, settings, Padded.of(task.counts), len(model.weights))


def start(params: Params, problem: Problem) -> State:
    """EM's state at these parameters, which may have any rank.

    With `leave_one_out`, the first step leaves each token out of the component that `untrained`
    gave it at random.
    """
    _check_fit(params, problem)
    return tensor_em.start(params, problem)


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What smoothing adds to the loss: `alpha` times each factor's divergence from its base."""
    _check_fit(params, problem)
    return tensor_em.penalty(params, problem)


def _check_fit(params: Params, problem: Problem) -> None:
    rank = len(getattr(params, "weights", ()))
    factors = _bridge.shaped(len(problem.bases), len(problem.bases[0]), rank)
    _bridge.check_shapes(params, Params(_bridge.shaped(rank), factors, _bridge.shaped(0)))
