"""The tagger's conditional random field as pure functions. See docs/research/functional.md."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlrlm.errors import InputError, SettingError
from jlrlm.functional import _bridge
from jlrlm.tagging import Tagger
from jlrlm.tagging.likelihood import Batch, Params, log_probs, loss
from jlrlm.tagging.model import Crf
from jlrlm.tagging.text import Tagged

__all__ = ["Batch", "Params", "batches", "init", "log_probs", "loss", "params", "with_params"]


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


def _crf(tagger: Tagger) -> Crf:
    if not isinstance(tagger, Tagger):
        raise SettingError(
            f"Expected a tagger from tagging.train or tagging.load, "
            f"but got a {type(tagger).__name__}."
        )
    return tagger.crf
