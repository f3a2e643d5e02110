"""A trained acoustic model: the object that users hold, and its file."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jlrlm.acoustic import grammar
from jlrlm.acoustic.classifier import Classifier, Scores, evaluate
from jlrlm.acoustic.features import CEPSTRA, Affine, Frames, analyse
from jlrlm.acoustic.settings import KINDS, AcousticSettings
from jlrlm.acoustic.speech import Speech, SpeechReader
from jlrlm.acoustic.states import States
from jlrlm.api.language_model import LanguageModel
from jlrlm.clustering import ward
from jlrlm.core import checks, model_file
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.errors import SettingError, notice, suggest
from jlrlm.models.task import Progress, silent
from jlrlm.text.files import PathLike

if TYPE_CHECKING:
    from jlrlm.optim.unfoldings import Tucker

FAMILY = "acoustic"
OUTPUTS = ("posteriors", "likelihoods", "tandem", "transform")

Matrix = Float[np.ndarray, "frames columns"]


@dataclass(frozen=True, eq=False, repr=False)
class AcousticModel:
    """A model made by `train` or `load`. It is immutable, and it pickles.

    Speech is audio files, folders of them, or `Utterance`s. Logarithms are natural.

    Attributes:
        fold: The renaming of phones that training used.
        training: How the solver ended, and any scores on held-out speech.
    """

    kind: str
    rate: int
    fold: Mapping[str, str]
    classifier: Classifier
    tandem: Affine
    training: Mapping[str, Any]

    @property
    def phones(self) -> tuple[str, ...]:
        return self.classifier.states.phones

    @property
    def states(self) -> tuple[str, ...]:
        """The phones or, if factored, each as `class before-phone+class after`."""
        return self.classifier.states.names

    def evaluate(
        self,
        speech: Speech,
        lm: LanguageModel | None = None,
        *,
        lm_weight: float = grammar.WEIGHT,
        phone_bonus: float = grammar.BONUS,
        prior_weight: float = grammar.PRIOR_WEIGHT,
        alignments: PathLike | None = None,
        encoding: str | None = None,
        progress: Progress | None = None,
    ) -> Scores:
        """Frame accuracy on aligned speech and, with a phone model, the error rate of `decode`."""
        decoder = None if lm is None else self._decoder(lm, lm_weight, phone_bonus, prior_weight)
        reader = SpeechReader(self.fold, alignments, encoding, progress or silent)
        scores = evaluate(
            self.classifier, (analyse(r, self.rate) for r in reader.read(speech)), decoder
        )
        if scores.unknown:
            notice(
                f"Training never saw {' '.join(list(scores.unknown)[:10])}, so "
                f"{sum(scores.unknown.values()):,} frames count as wrong."
            )
        return scores

    def posteriors(
        self,
        speech: Speech,
        kind: str = "posteriors",
        *,
        by_state: bool = False,
        dimensions: int | None = None,
        progress: Progress | None = None,
    ) -> Iterator[tuple[str, Matrix]]:
        """The name of each utterance, and a matrix with a row every 10 ms.

        Args:
            kind: "posteriors" gives log p(phone | frame), and "likelihoods" that less
                log p(phone), for a hybrid decoder (equation 6.9). "tandem" gives the principal
                components of the log posteriors, and "transform" the acoustic vector in the basis
                of the tensor's first Tucker factor.
            by_state: For the first two, a column for each of `states` and not of `phones`.
            dimensions: For the last two, how many to keep, the strongest first.
        """
        convert = self._converter(kind, by_state, dimensions)
        return ((u.name, convert(u)) for u in self._unaligned(speech, progress))

    def decode(
        self,
        speech: Speech,
        lm: LanguageModel,
        *,
        lm_weight: float = grammar.WEIGHT,
        phone_bonus: float = grammar.BONUS,
        prior_weight: float = grammar.PRIOR_WEIGHT,
        progress: Progress | None = None,
    ) -> Iterator[tuple[str, list[str]]]:
        """The name and the likeliest phones of each utterance, under a language model of phones.

        Args:
            lm_weight: Multiplies that model's log probabilities.
            phone_bonus: Is added to a path's score for each of its phones.
            prior_weight: The power of its prior by which a phone's posterior is divided.
        """
        decoder = self._decoder(lm, lm_weight, phone_bonus, prior_weight)
        utterances = self._unaligned(speech, progress)
        return ((u.name, decoder(self.classifier.log_posteriors(u))) for u in utterances)

    def clusters(self, count: int) -> list[list[str]]:
        """The states in `count` groups of similar weights, each with its commonest first.

        States of different phones are joined only if `count` is below the number of phones.
        """
        _check_count("The number of clusters", count, len(self.states))
        states = self.classifier.states
        weights = np.asarray(self.classifier.polynomials.weights)
        groups = ward.cut(weights.T, states.frames, count, states.centres)
        order = np.argsort(-states.frames, kind="stable")
        return [[self.states[at] for at in order[groups[order] == g]] for g in range(count)]

    def tucker(self) -> "Tucker":
        """The core and the factors U of equation 6.13, in the order of the tensor's modes."""
        from jlrlm.optim.unfoldings import tucker

        return tucker(self.classifier.tensor)

    def info(self) -> dict[str, Any]:
        """What the model is, its sizes and its training, as JSON values."""
        states = self.classifier.states
        classes = {
            name: [phone for phone, n in zip(self.phones, states.class_of, strict=True) if n == at]
            for at, name in enumerate(states.classes)
        }
        return {
            "model": self.kind,
            "rate": self.rate,
            "phones": list(self.phones),
            "classes": classes if states.is_factored else {},
            "states": list(self.states),
            "shape": list(self.classifier.tensor.shape),
            "settings": self.classifier.settings.values(),
            **self.training,
        }

    def save(self, path: PathLike) -> None:
        """Write a model file. If that fails, a file already at `path` is left as it was."""
        states = self.classifier.states
        header = {
            "kind": self.kind,
            "settings": self.classifier.settings.values(),
            "rate": self.rate,
            "fold": self.fold,
            "states": {"phones": states.phones, "classes": states.classes, "edge": states.edge},
            "training": self.training,
        }
        arrays = {
            "tensor": self.classifier.tensor,
            "biases": self.classifier.biases,
            **nest("states", {"class_of": states.class_of, "counts": states.counts}),
            **nest("front_end", self.classifier.front_end._asdict()),
            **nest("tandem", self.tandem._asdict()),
        }
        state = State({"family": FAMILY, "model": header}, nest("model", arrays))
        model_file.write_model(path, state, _restored)

    def __repr__(self) -> str:
        return f"<AcousticModel {self.kind}, {len(self.states):,} states at {self.rate:,} Hz>"

    def _unaligned(self, speech: Speech, progress: Progress | None) -> Iterator[Frames]:
        recordings = SpeechReader(progress=progress or silent).read(speech, aligned=False)
        return (analyse(recording, self.rate) for recording in recordings)

    def _decoder(
        self, lm: LanguageModel, weight: float, bonus: float, prior_weight: float
    ) -> Callable[[Matrix], list[str]]:
        from jlrlm.acoustic.decoding import decode

        if not 0 <= prior_weight <= 1:
            raise SettingError(f"The priors' weight is {prior_weight}; it must be from 0 to 1.")
        tables = grammar.tabulate(lm, self.phones, weight, bonus)
        return lambda heard: decode(heard, self.classifier.states, tables, prior_weight)

    def _converter(
        self, kind: str, by_state: bool, dimensions: int | None
    ) -> Callable[[Frames], Matrix]:
        if kind not in OUTPUTS:
            raise SettingError(f"There is no kind of output {kind!r}. {suggest(kind, OUTPUTS)}")
        is_features = kind in OUTPUTS[2:]
        if by_state if is_features else dimensions is not None:
            raise SettingError(
                "--by-state is for posteriors and likelihoods, and --dimensions for tandem and "
                "transform. Leave out the one that does not apply."
            )
        states = self.classifier.states
        posteriors = self.classifier.log_posteriors
        if kind == "posteriors":
            return posteriors if by_state else lambda u: states.by_phone(posteriors(u))
        if kind == "likelihoods":
            scaled = states.scaled if by_state else states.scaled_by_phone
            return lambda u: scaled(posteriors(u))
        basis = self.tandem.matrix if kind == "tandem" else np.asarray(self.tucker().factors[0])
        if dimensions is not None:
            _check_count("The number of dimensions", dimensions, basis.shape[1])
        if kind == "tandem":
            return lambda u: self.tandem(states.by_phone(posteriors(u)))[:, :dimensions]
        return lambda u: self.classifier.vectors(u) @ basis[:, :dimensions]


def load(path: PathLike) -> AcousticModel:
    """Open a file that `AcousticModel.save` wrote."""
    with model_file.opening(path, FAMILY) as state:
        return _restored(state)


def _restored(state: State) -> AcousticModel:
    saved = state.header["model"]
    arrays = unnest("model", state.arrays)
    states = States.restored(saved["states"], unnest("states", arrays))
    settings = AcousticSettings().updated(saved["settings"])
    stacked = CEPSTRA * (settings.reach // 2 * 2 + 1)
    front_end = Affine.from_arrays(unnest("front_end", arrays), stacked)
    width = replace(settings, components=len(front_end.offset) - 1)
    tensor = checks.floats(arrays, "tensor", *KINDS[saved["kind"]].shape(width, states))
    biases = checks.floats(arrays, "biases", len(states.seen))
    return AcousticModel(
        saved["kind"],
        checks.typed(saved["rate"], int, "rate"),
        checks.typed(saved["fold"], dict[str, str], "fold"),
        Classifier(settings, states, front_end, tensor, biases),
        Affine.from_arrays(unnest("tandem", arrays), len(states.phones)),
        saved["training"],
    )


def _check_count(name: str, count: int, most: int) -> None:
    if count not in range(1, most + 1):
        raise SettingError(f"{name} is {count!r}; for this model it must be from 1 to {most}.")
