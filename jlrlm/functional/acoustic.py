"""The acoustic model's frame classifier as pure functions. See docs/research/functional.md."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jlrlm.acoustic import AcousticModel, fit, train
from jlrlm.acoustic.classifier import nothing_to_score
from jlrlm.acoustic.features import analyse
from jlrlm.acoustic.fit import Problem, State, Trainer, finish, step
from jlrlm.acoustic.likelihood import Batch, Params, log_probs, logits, loss, state_loss
from jlrlm.acoustic.settings import KINDS
from jlrlm.acoustic.speech import Speech, SpeechReader
from jlrlm.core.ngrams import positions
from jlrlm.errors import InputError, SettingError
from jlrlm.functional import _bridge
from jlrlm.models.task import Untrained
from jlrlm.optim.unfoldings import n_rank
from jlrlm.text.files import PathLike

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
    "state_loss",
    "step",
    "untrained",
    "with_params",
]


def untrained(speech: Speech, *, model: str = "low-rank", **options: Any) -> AcousticModel:
    """The model that `acoustic.train` starts from: its front end and states, and a zero tensor."""
    _bridge.check_options(options)
    return train(speech, model=Untrained(model), **options)


def problem(
    model: AcousticModel,
    speech: Speech,
    *,
    alignments: PathLike | None = None,
    encoding: str | None = None,
) -> Problem:
    """The frames of speech that has just the model's states, with the penalty of its settings."""
    _params(model)
    classifier = model.classifier
    states = classifier.states
    recordings = SpeechReader(model.fold, alignments, encoding).read(speech)
    corpus = [analyse(recording, model.rate) for recording in recordings]
    cells = np.concatenate([states.cells(utterance) for utterance in corpus])
    if not np.array_equal(np.unique(cells[cells >= 0]), states.seen):
        raise InputError(
            "The speech has other states than the model. Give `problem` the same speech as "
            "`untrained`. To train on any other, use `batches` and `state_loss`."
        )
    kind = KINDS[model.kind]
    trainer = Trainer(corpus, states, kind, classifier.settings, projection=classifier.front_end)
    return trainer.problem(trainer.strength)


def start(params: Params, problem: Problem) -> State:
    """The solver's state at these parameters."""
    _check_fit(params, problem)
    return fit.start(params, problem)


def penalty(params: Params, problem: Problem) -> Float[Array, ""]:
    """What training adds to the summed `state_loss`: a ridge, or the unfoldings' nuclear norms."""
    _check_fit(params, problem)
    return fit.penalty(params, problem)


def params(model: AcousticModel) -> Params:
    """The model's tensor, and a bias for each of its states."""
    return jax.device_put(_params(model))


def init(key: Array, model: AcousticModel) -> Params:
    """Small random weights of the same shapes."""
    return _bridge.small_random(key, _params(model))


def with_params(model: AcousticModel, params: Params) -> AcousticModel:
    """A model with the same front end, states and tandem axes, and these weights."""
    tensor, biases = _bridge.checked(params, _params(model))
    return replace(
        model,
        classifier=replace(model.classifier, tensor=tensor, biases=biases),
        training={**model.training, "n_rank": list(n_rank(tensor)), "dev": None},
    )


def batches(
    model: AcousticModel,
    speech: Speech,
    batch_size: int = 512,
    *,
    seed: int | None = None,
    alignments: PathLike | None = None,
    encoding: str | None = None,
) -> Iterator[Batch]:
    """The frames of aligned speech whose phone the model knows, in order or shuffled by `seed`."""
    _params(model)
    classifier = model.classifier
    states = model.classifier.states
    recordings = SpeechReader(model.fold, alignments, encoding).read(speech)
    corpus = [analyse(recording, model.rate) for recording in recordings]
    phones, cells, vectors = (
        np.concatenate([of(utterance) for utterance in corpus])
        for of in (states.labels, states.cells, classifier.vectors)
    )
    if not len(known := np.flatnonzero(phones >= 0)):
        raise nothing_to_score(states, "speech")
    state_of = positions(states.seen, states.counts.size)
    shared = jax.device_put((classifier.layout, states.centres))

    def batch(group: np.ndarray) -> Batch:
        mask = np.arange(batch_size) < len(group)
        at = known[np.pad(group, (0, batch_size - len(group)))]
        own = phones[at], mask, np.where(mask, state_of[cells[at]], -1), vectors[at].T
        return Batch(*jax.device_put(own), *shared)

    return map(batch, _bridge.index_batches(len(known), batch_size, seed))


def _check_fit(params: Params, problem: Problem) -> None:
    states = len(problem.frames.layout.seen)
    _bridge.check_shapes(params, Params(_bridge.shaped(*problem.shape), _bridge.shaped(states)))


def _params(model: AcousticModel) -> Params:
    if not isinstance(model, AcousticModel):
        raise SettingError(
            f"Expected a model from acoustic.train or acoustic.load, "
            f"but got a {type(model).__name__}."
        )
    return Params(model.classifier.tensor, model.classifier.biases)
