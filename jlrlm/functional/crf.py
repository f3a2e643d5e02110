"""The tagger's conditional random field as pure functions. See docs/research/functional.md."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.errors import InputError, SettingError
from jlrlm.functional import _bridge
from jlrlm.models.task import Untrained
from jlrlm.tagging import Tagger, solver, train
from jlrlm.tagging.fit import TrainingText
from jlrlm.tagging.likelihood import Batch, Params, log_probs, loss
from jlrlm.tagging.model import Crf
from jlrlm.tagging.settings import kind_named
from jlrlm.tagging.solver import Problem, State, finish, step
from jlrlm.tagging.text import Tagged

__all__ = [
    "Batch",
    "Params",
    "Problem",
    "batches",
    "finish",
    "init",
    "log_probs",
    "loss",
    "params",
    "penalty",
    "problem",
    "start",
    "step",
    "untrained",
    "with_params",
]


def untrained(tagged: Tagged, *, model: str = "l1", **options: Any) -> Tagger:
    """The tagger that `tagging.train` starts from: all its features, with weights of zero."""
    _bridge.check_options(options)
    return train(tagged, model=Untrained(model), **options)


def problem(tagger: Tagger, tagged: Tagged, **layout: Any) -> Problem:
    """The sentences that `untrained` made `tagger` from, with the penalties of its settings."""
    crf = _crf(tagger)
    kind = kind_named(tagger.summary["model"])
    settings = kind.settings(tagger.summary["settings"])
    text = tagger._read_tagged(tagged, layout)
    prepared = TrainingText(text.sentences, text.tags, tagger.extractor, kind.parts, settings)
    if prepared.labels != crf.labels or len(prepared.targets) != tagger.summary["tokens"]:
        raise _bridge.another_text(tagged, "it has other labels, or another number of tokens")
    same_pairs = map(np.array_equal, crf.support().pairs, prepared.support.pairs)
    if prepared.index.columns != crf.index.columns or not all(same_pairs):
        raise SettingError(
            "The tagger's features are not the text's. `train` drops those whose weights are "
            "zero, so make the tagger with `untrained`, from this same text."
        )
    return prepared.problem(settings)


def start(params: Params, problem: Problem) -> State:
    """The solver's state: L-BFGS's under l1 and ridge, and CMLE's under a nuclear norm."""
    _check_fit(params, problem)
    return solver.start(params, problem)


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed loss: each part's l1, ridge or nuclear norms."""
    _check_fit(params, problem)
    return solver.penalty(params, problem)


def params(tagger: Tagger) -> Params:
    """The tagger's weights. A part that its kind lacks is None."""
    return jax.device_put(_crf(tagger).params())


def init(key: Array, tagger: Tagger) -> Params:
    """Small random weights of the same shapes."""
    return _bridge.small_random(key, _crf(tagger).params())


def with_params(tagger: Tagger, params: Params) -> Tagger:
    """A tagger with the same labels and features, and these weights."""
    crf = _crf(tagger)
    changed = Crf.of(
        crf.labels, crf.index, _bridge.checked(params, crf.params()), crf.support(), crf.chosen
    )
    stale = ("loss", "dev_accuracy")
    summary = {name: value for name, value in tagger.summary.items() if name not in stale}
    return replace(tagger, crf=changed, summary=summary)


def batches(
    tagger: Tagger, tagged: Tagged, batch_size: int = 64, *, seed: int | None = None, **layout: Any
) -> Iterator[Batch]:
    """Tagged sentences, in order or shuffled by `seed`, padded to lengths that are powers of two.

    `tagged` and `layout` are as for `Tagger.evaluate`.
    """
    crf = _crf(tagger)
    text = tagger._read_tagged(tagged, layout)
    groups = _bridge.index_batches(len(text.sentences), batch_size, seed)
    ids = {label: number for number, label in enumerate(crf.labels, 1)}
    if unknown := sorted({tag for tags in text.tags for tag in tags} - ids.keys()):
        raise InputError(
            f"The tagger has no label {unknown[0]!r}, so a sentence with it has no probability. "
            f"Leave those sentences out, or train a tagger on them first."
        )
    support = jax.device_put(crf.support())

    def batch(group: np.ndarray) -> Batch:
        sentences = [text.sentences[at] for at in group]
        labels = np.array([ids[tag] for at in group for tag in text.tags[at]])
        design = crf.index.design(tagger.extractor, sentences)
        lanes = crf.lane_each(design, labels, np.array(list(map(len, sentences))), batch_size)
        mask = np.arange(batch_size) < len(group)
        return Batch(
            jnp.asarray(lanes.labels - 1), jnp.asarray(mask), jax.device_put(lanes), support
        )

    return map(batch, groups)


def _check_fit(params: Params, problem: Problem) -> None:
    like = Params(*(shape and _bridge.shaped(*shape) for shape in problem.shapes.parts))
    _bridge.check_shapes(params, like)


def _crf(tagger: Tagger) -> Crf:
    if not isinstance(tagger, Tagger):
        raise SettingError(
            f"Expected a tagger from tagging.train or tagging.load, "
            f"but got a {type(tagger).__name__}."
        )
    return tagger.crf
