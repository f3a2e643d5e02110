"""The sparse plus low rank model as pure functions. See docs/research/functional.md.

`untrained`, `problem`, `params`, `init`, `batches` and `with_params` run on the host. The others
work under `jax.jit` and `jax.vmap`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int

from jlrlm.api.language_model import LanguageModel
from jlrlm.arrays.rows import take_rows
from jlrlm.errors import SettingError, check_whole
from jlrlm.functional import _bridge
from jlrlm.models.slr import fast, likelihood, trainer
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.layout import Examples, examples_of, layout_of
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.sampling import Sampler, Support
from jlrlm.models.slr.trainer import Problem, TrainState, step
from jlrlm.text.records import Reader, Text
from jlrlm.text.vocabulary import BOS

__all__ = [
    "Batch",
    "Params",
    "Problem",
    "TrainState",
    "batches",
    "finish",
    "init",
    "log_probs",
    "logits",
    "loss",
    "params",
    "penalty",
    "problem",
    "sampled_loss",
    "start",
    "step",
    "untrained",
    "with_params",
]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Batch:
    """Tokens with their histories, made by `batches`. Only `targets` and `mask` are public."""

    _examples: Examples[Array]
    _scales: Array
    _index: Support  # All batches of a text share its arrays, and those of the sampler.
    _sampler: Sampler
    _features: int = field(metadata={"static": True})  # Rows of U.

    @property
    def targets(self) -> Int[Array, "*stack batch"]:
        """The id of each word to predict."""
        return self._examples.targets

    @property
    def mask(self) -> Bool[Array, "*stack batch"]:
        """False for padding."""
        return self._examples.weights > 0


def untrained(text: Text, **options: Any) -> LanguageModel:
    """The model that `jlrlm.train(text, **options)` starts from. It counts, and fits nothing."""
    return _bridge.untrained("slr", text, options)


def problem(
    lm: LanguageModel,
    text: Text,
    *,
    weight_column: str | None = None,
    weights: Mapping[str, float] | None = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Problem:
    """The text that `lm` was made from, with the penalties and the schedule of its settings.

    The options are those of `jlrlm.train`. A model does not record them, so give them again.
    """
    model = _model(lm)
    reader = Reader(format, text_column, encoding)
    task, settings = _bridge.task_of(lm, text, reader, weight_column, weights)
    if settings.solver != "fast":
        raise SettingError(
            f"These are the steps of solver=fast, but the model has solver={settings.solver}. "
            f"For the convex problem, use jlrlm.functional.convex."
        )
    return fast.problem(task, settings, layout_of(model, task, settings))


def start(params: Params[Array], problem: Problem) -> TrainState:
    """Adagrad's state at these parameters. S must not be negative."""
    _check_fit(params, problem)
    if not isinstance(params.sparse, jax.core.Tracer) and np.any(np.asarray(params.sparse) < 0):
        raise SettingError(
            "params.sparse has negative weights, as after calibration, but the trainer keeps S at "
            "or above zero. Start from `untrained` or calibrate=False, or clip them."
        )
    state = trainer.init(jax.tree.map(jnp.asarray, params), problem.setup.is_seen)
    # Placed as the steps leave it, the state does not have a jitted step compiled twice.
    return jax.device_put(state, NamedSharding(problem.setup.mesh.grid, PartitionSpec()))


def finish(state: TrainState, problem: Problem) -> Params[Array]:
    """The parameters that the steps have reached, before any calibration or rounding."""
    return trainer.folded(state.params, problem.setup.word_features)


def penalty(params: Params[Array], problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed loss: ridges on the factors, and l1 and a ridge on S.

    Features of predicted words have rows of W of their own until `finish`. To count those, give
    `state.params`.
    """
    _check_fit(params, problem)
    return trainer.penalty(params, problem)


def params(lm: LanguageModel) -> Params[Array]:
    """The model's parameters, as finite float32 arrays. The bias of `<s>` is 0, and is not used."""
    own = _model(lm).parameters
    bias = np.where(np.arange(len(own.bias)) == BOS, np.float32(0), own.bias)
    return jax.tree.map(jnp.array, own._replace(bias=bias))


def init(key: Array, lm: LanguageModel) -> Params[Array]:
    """Untrained parameters of the same shapes: a unigram model with small random factors."""
    model = _model(lm)
    return likelihood.init(key, model.parameters, model.counts.counts[0])


def with_params(lm: LanguageModel, params: Params[Array]) -> LanguageModel:
    """`lm` with other parameters, which must be finite and have the shapes of its own."""
    model = _model(lm)
    return _bridge.with_model(lm, model.with_parameters(_bridge.checked(params, model.parameters)))


def batches(
    lm: LanguageModel,
    text: Text,
    batch_size: int = 512,
    *,
    seed: int | None = None,
    samples: int = 256,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> Iterator[Batch]:
    """The tokens that `lm.evaluate(text)` scores, in batches that all have the same shapes.

    Args:
        text: Given as to `jlrlm.train`. Factor values come from its table, or from `lm.given`.
        seed: Shuffles the tokens. Without one they keep their order.
        samples: About how many negatives `sampled_loss` draws.
    """
    model = _model(lm)
    reader = Reader(format, text_column, encoding)
    check_whole("The number of samples", samples, 2)
    parts = []
    for histories, targets, mask in _bridge.token_batches(
        lm, text, batch_size, seed=seed, reader=reader
    ):
        parts.append(examples_of(model, histories, targets)._replace(weights=mask.astype("f4")))
    sampler = Sampler.of(model.counts.counts[0], int(samples))
    index = Support.for_all_words(model.pairs, [part.contexts for part in parts], sampler.width)
    scales = model.features.scales(model.view(histories))
    rows = len(model.parameters.history)
    on_device, index, sampler = jax.device_put((scales, index, sampler))
    return (Batch(jax.device_put(part), on_device, index, sampler, rows) for part in parts)


def logits(params: Params[Array], batch: Batch) -> Float[Array, "batch vocabulary"]:
    """The score of every word after each history. That of `<s>` is minus infinity."""
    batch = _checked(params, batch)
    return likelihood.logits(params, batch._examples, batch._scales, batch._index)


def log_probs(params: Params[Array], batch: Batch) -> Float[Array, " batch"]:
    """The natural log probability of each token, and 0 for padding."""
    batch = _checked(params, batch)
    found = likelihood.log_probs(params, batch._examples, batch._scales, batch._index)
    return jnp.where(batch.mask, found, 0)


def loss(params: Params[Array], batch: Batch) -> Float[Array, ""]:
    """The mean negative log likelihood of the batch's tokens, in nats."""
    return -jnp.mean(log_probs(params, batch), where=batch.mask)


def sampled_loss(params: Params[Array], batch: Batch, key: Array) -> Float[Array, ""]:
    """As `loss`, but each token competes with one draw of negatives instead of all words.

    This is the loss that `jlrlm.train` minimises, without its penalties. It is lower than `loss`
    unless all words are drawn, but has about the same minimum. Use a new `key` at every step.
    """
    batch = _checked(params, batch)
    examples = batch._examples
    phase = jax.random.bits(key, dtype=jnp.uint32)
    drawn = likelihood.Candidates.draw(examples, batch._index, batch._sampler, phase)
    rows = jax.tree.map(take_rows, params, likelihood.touched(params, examples, drawn))
    found = likelihood.sampled_log_probs(rows, examples, batch._scales, drawn)
    return -jnp.mean(found, where=batch.mask)


def _model(lm: LanguageModel) -> SlrModel:
    return _bridge.model_of(lm, SlrModel, "slr")


def _check_fit(params: Params[Array], problem: Problem) -> None:
    shares = problem.setup.penalties
    words = len(problem.setup.word_features)
    rows = (
        len(shares.history_ridge),
        words,
        words,
        len(shares.sparse_l1),
        len(shares.correction_ridge),
    )
    if not isinstance(params, Params):
        raise SettingError(f"Expected what `params` returns, but got a {type(params).__name__}.")
    for name, table, needed in zip(Params._fields, params, rows, strict=False):
        has_features = name == "word" and len(table) == len(shares.word_ridge)
        if len(table) != needed and not has_features:
            raise SettingError(
                f"params.{name} has {len(table):,} rows, but this problem needs {needed:,}. "
                f"Take both from the same model."
            )


def _checked(params: Params[Array], batch: Batch) -> Batch:
    """JAX clamps an index that is out of range, so another model's parameters would pass unseen."""
    found = len(params.history), len(params.word), len(params.bias), len(params.sparse)
    words = batch._index.vocabulary_size
    pairs = len(batch._index.words) - 1
    advice = "The parameters and the batch must come from one model"
    chex.assert_equal(found, (batch._features, words, words, pairs), custom_message=advice)
    return jax.tree.map(jnp.asarray, batch)  # It may have been fetched to the host.
