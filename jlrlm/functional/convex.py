"""The convex problem of Hutchinson (2013), equations 4.7 and 5.3, over dense matrices S and L.

`loss` is its smooth part, for a proximal solver such as `jlrlm.optim.apg`. It is what
`jlrlm.train` minimises under `recipe=paper`. See docs/research/functional.md.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.api.language_model import LanguageModel
from jlrlm.errors import SettingError
from jlrlm.functional import _bridge
from jlrlm.models.slr.exact import fit
from jlrlm.models.slr.exact import problem as exact
from jlrlm.models.slr.exact.problem import Certificate, ConvexProblem
from jlrlm.models.slr.model import SlrModel
from jlrlm.optim import penalties
from jlrlm.text.records import Reader, Text

__all__ = [
    "Certificate",
    "ConvexProblem",
    "Params",
    "certify",
    "loss",
    "observed_counts",
    "params",
    "penalty",
    "problem",
    "untrained",
    "with_params",
]


class Params(NamedTuple):
    """S and L, or the penalty on each. Both have a column for each word.

    Attributes:
        sparse: S. Its first rows are the history's features, and its last are each factor value's.
        low_rank: L, with a row for each of the history's features.
    """

    sparse: Any
    low_rank: Any


def untrained(text: Text, **options: Any) -> LanguageModel:
    """An `slr` model with S and L at zero. It takes `train`'s options, with `recipe=paper` set."""
    settings = {"recipe": "paper", **(options.pop("settings", None) or {})}
    lm = _bridge.untrained("slr", text, options | {"settings": settings})
    _model(lm)
    return lm


def problem(
    lm: LanguageModel,
    text: Text,
    *,
    weight_column: str | None = None,
    weights: Mapping[str, float] | None = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> ConvexProblem:
    """The counts of the text that `lm` was made from, and the weights of its penalties."""
    model = _model(lm)
    reader = Reader(format, text_column, encoding)
    task, settings = _bridge.task_of(lm, text, reader, weight_column, weights)
    return fit.state_problem(task, settings, fit.lay_out(task, settings, model.lexicon))


def params(lm: LanguageModel) -> Params:
    """The model's S and L."""
    model = _model(lm)
    sparse = np.zeros(model.pairs.shape)
    sparse.flat[model.pairs.keys] = model.parameters.sparse
    low_rank = model.parameters.history @ model.parameters.word.T
    return Params(jnp.asarray(sparse, float), jnp.asarray(low_rank, float))


def with_params(lm: LanguageModel, params: Params) -> LanguageModel:
    """`lm` with this S and L. It keeps the entries of S that are not zero, and the factors of L."""
    model = _model(lm)
    shapes = model.pairs.shape, (len(model.parameters.history), len(model.vocabulary))
    like = Params(*(_bridge.shaped(*shape) for shape in shapes))
    sparse, low_rank = _bridge.checked(params, like)
    changed = fit.with_solution(model, sparse, *exact.factors(low_rank), model.parameters.bias)
    return _bridge.with_model(lm, changed)


def loss(params: Params, problem: ConvexProblem) -> Float[Array, ""]:
    """The smooth part: the text's summed negative log likelihood, and the ridge."""
    return exact.smooth(_checked(params, problem), problem)


def penalty(params: Params, problem: ConvexProblem) -> Float[Array, ""]:
    """The rest of the objective: the l1 norm of S and the nuclear norm of L, with their weights."""
    sparse, low_rank = _checked(params, problem)
    nuclear = penalties.Nuclear(problem.nuclear).value(low_rank) if len(low_rank) else 0
    return penalties.L1(problem.l1).value(sparse) + nuclear


def observed_counts(problem: ConvexProblem) -> Float[Array, "rows words"]:
    """How often the text uses each entry of S. Near the optimum, this is the loss's curvature."""
    zeros = jnp.zeros((len(problem.l1), len(problem.base)), problem.base.dtype)
    return exact.observed_counts(zeros, problem)


def certify(params: Params, problem: ConvexProblem) -> Certificate:
    """The objective, and the duality gap, which bounds how far it is above the optimum."""
    sparse, low_rank = _checked(params, problem)
    history, word = map(jnp.asarray, exact.factors(np.asarray(low_rank)))
    return exact.certify(exact.Point(jnp.asarray(sparse), history, word, 0), problem)


def _model(lm: LanguageModel) -> SlrModel:
    model = _bridge.model_of(lm, SlrModel, "slr")
    settings = lm.summary.settings if lm.summary else {}
    if settings.get("solver") not in fit.SOLVERS:
        raise SettingError(
            f"The convex problem is that of solver=apg or factored, but the model has "
            f"solver={settings.get('solver')}. Make one with convex.untrained."
        )
    if model.lexicon.names and settings["features_of"] != "history":
        raise SettingError("Here S and L have a column for each word. Set features_of=history.")
    return model


def _checked(params: Params, problem: ConvexProblem) -> tuple[Array, Array]:
    sparse, low_rank = params
    rows = len(problem.l1)
    words = len(problem.base)
    if sparse.shape != (rows, words) or low_rank.shape[1:] != (words,) or len(low_rank) > rows:
        raise SettingError(
            f"S and L have shapes {sparse.shape} and {low_rank.shape}, but this problem has "
            f"{rows:,} rows and {words:,} words. Take both from the same model."
        )
    return sparse, low_rank
