"""`train`: from aligned speech to an acoustic model."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from jlrlm.acoustic.classifier import evaluate, nothing_to_score
from jlrlm.acoustic.features import CEPSTRA, Affine, analyse, principal_axes
from jlrlm.acoustic.model import AcousticModel
from jlrlm.acoustic.phones import PhoneTable, folding, phone_table
from jlrlm.acoustic.settings import KINDS, AcousticSettings, Kind
from jlrlm.acoustic.speech import Speech, SpeechReader
from jlrlm.acoustic.states import States, learn_classes
from jlrlm.errors import SettingError, notice, suggest
from jlrlm.models.task import Progress, Untrained, silent
from jlrlm.models.tuning import Budget
from jlrlm.optim.convergence import Stop
from jlrlm.runtime.memory import check_tensor
from jlrlm.text.files import PathLike

_log = logging.getLogger("jlrlm")


def train(
    speech: Speech,
    *,
    model: str = "low-rank",
    factored: bool = False,
    classes: PhoneTable | None = None,
    fold: PhoneTable | None = None,
    dev: Speech | None = None,
    tune: bool = False,
    budget: int | str | None = None,
    settings: Mapping[str, object] | None = None,
    alignments: PathLike | None = None,
    encoding: str | None = None,
    progress: Progress | None = None,
) -> AcousticModel:
    """Train on audio files with phone alignments, folders of them, or `Utterance`s.

    Args:
        model: "linear", "second-order" or "low-rank".
        factored: Whether a state is a phone between two classes of neighbour, and not a phone.
        classes: Each phone's class, as a file or a mapping; this implies `factored`. By default
            they are learned.
        fold: Renames phones, now and in evaluation: "timit", a file or a mapping. "" drops one.
        dev: Held-out speech to report on.
        tune: Whether to search the setting `strength` on `dev`, starting from any that is given.
        budget: For that search, a number of trials or a time such as "10m". It implies `tune`.
        alignments: Their folder, if they are not beside the audio.
        encoding: Of the alignments and tables.
    """
    if model not in KINDS:
        raise SettingError(f"There is no acoustic model {model!r}. {suggest(model, KINDS)}")
    allowance = Budget.requested(tune, budget)
    if allowance and dev is None:
        raise SettingError("Tuning needs held-out speech. Give --dev, best with other speakers.")
    kind = KINDS[model]
    chosen = AcousticSettings().updated(settings or {})
    idle = [name for name in settings or {} if name.startswith("class")]
    if idle and not factored and not classes:
        raise SettingError(f"The setting {idle[0]!r} is for factored states. Add --factored.")
    chosen = replace(chosen, components=min(chosen.components, CEPSTRA * (chosen.reach | 1)))
    table = phone_table(classes, encoding)
    progress = progress or silent
    reader = SpeechReader(folding(fold, encoding), alignments, encoding, progress)

    recordings = reader.read(speech)
    first = next(recordings)
    corpus = [analyse(r, first.rate, f"{first.source}'s") for r in chain([first], recordings)]
    held_out = [] if dev is None else [analyse(r, first.rate) for r in reader.read(dev)]
    if factored and not table:
        table = learn_classes(corpus, chosen.classes)
    states = States.of(corpus, table)
    _check_size(kind, chosen, states)
    if held_out and all((states.labels(utterance) < 0).all() for utterance in held_out):
        raise nothing_to_score(states, "dev speech")
    _log.info(
        "%s",
        f"{len(corpus):,} utterances, {states.frames.sum():,} frames, "
        f"{len(states.phones):,} phones, {len(states.seen):,} states",
    )

    from jlrlm.acoustic.fit import Trainer
    from jlrlm.optim.unfoldings import n_rank

    trainer = Trainer(corpus, states, kind, chosen, progress)
    if isinstance(model, Untrained):
        fit = trainer.untrained()
        tandem = Affine(np.eye(len(states.phones)), np.zeros(len(states.phones)))
    else:
        fit = trainer.search(held_out, allowance) if allowance else trainer.fit(trainer.strength)
        if not fit.classifier.tensor.any():
            raise SettingError(
                f"A strength of {fit.classifier.settings.strength:g} leaves every weight at zero. "
                f"Lower the setting 'strength', or give more speech."
            )
        if remark := fit.outcome.warning("the residual"):
            notice(remark)
        posteriors = map(fit.classifier.log_posteriors, corpus)
        tandem, _ = principal_axes(map(states.by_phone, posteriors))
    classifier = fit.classifier
    facts = {
        "n_rank": list(n_rank(classifier.tensor)),
        "utterances": len(corpus),
        "frames": int(states.frames.sum()),
        "iterations": fit.outcome.iterations,
        "converged": fit.outcome.stop is Stop.CONVERGED,
        "dev": evaluate(classifier, held_out)._asdict() if held_out else None,
    }
    return AcousticModel(str(model), first.rate, reader.fold, classifier, tandem, facts)


def _check_size(kind: Kind, settings: AcousticSettings, states: States) -> None:
    shape = kind.shape(settings, states)
    remedy = "Lower the setting 'components'" + " or use fewer classes" * states.is_factored
    vectors = 4 * shape[0] * int(states.frames.sum())
    check_tensor(shape, remedy, modes=None if kind.is_nuclear else 1, besides=4 * vectors)
