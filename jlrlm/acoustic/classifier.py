"""The distribution of a frame's state given its sound, and counting its errors."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from rapidfuzz.distance import Levenshtein

from jlrlm.acoustic.features import Affine, Frames, stack
from jlrlm.acoustic.settings import AcousticSettings
from jlrlm.acoustic.states import States
from jlrlm.errors import InputError

if TYPE_CHECKING:
    from jlrlm.acoustic.likelihood import Layout, Polynomials


@dataclass(frozen=True, eq=False)
class Classifier:
    """`tensor` is W of equation 6.10, 6.12 or 6.14 in Hutchinson (2013)."""

    settings: AcousticSettings
    states: States
    front_end: Affine
    tensor: np.ndarray
    biases: Float[np.ndarray, " states"]

    @property
    def layout(self) -> "Layout":
        from jlrlm.acoustic.likelihood import Layout

        return Layout(self.states.seen, self.states.code(self.settings.class_weight))

    @cached_property
    def polynomials(self) -> "Polynomials":
        from jlrlm.acoustic import likelihood

        return likelihood.polynomials(likelihood.Params(self.tensor, self.biases), self.layout)

    def vectors(self, utterance: Frames) -> Float[np.ndarray, "frames width"]:
        return self.front_end(stack(utterance.cepstra, self.settings.reach))

    def log_posteriors(self, utterance: Frames) -> Float[np.ndarray, "frames states"]:
        from jlrlm.acoustic import likelihood

        return likelihood.log_posteriors(self.polynomials, self.vectors(utterance))


class Scores(NamedTuple):
    """How a model did. Rates are in per cent.

    Attributes:
        frame_accuracy: Of the likeliest phone. A frame of an unknown phone counts as wrong.
        frame_perplexity: Of the right phone, over the frames of known phones.
        unknown: The frames of each phone that training never saw.
        phone_error_rate: Edits from the decoded to the aligned phones, if there was decoding.
    """

    frame_accuracy: float
    frame_perplexity: float
    frames: int
    unknown: dict[str, int]
    utterances: int
    phones: int
    phone_error_rate: float | None


def evaluate(
    classifier: Classifier,
    corpus: Iterable[Frames],
    decode: Callable[[Float[np.ndarray, "frames states"]], list[str]] | None = None,
) -> Scores:
    states = classifier.states
    unknown = Counter[str]()
    right = known = utterances = phones = edits = 0
    log_probability = 0.0
    for utterance in corpus:
        labels = states.labels(utterance)
        log_posteriors = classifier.log_posteriors(utterance)
        by_phone = states.by_phone(log_posteriors[labels >= 0])
        truth = labels[labels >= 0]
        right += int(np.sum(by_phone.argmax(axis=1) == truth))
        log_probability += float(by_phone[np.arange(len(truth)), truth].sum(dtype=float))
        unknown.update(utterance.phones[at] for at in utterance.segments[labels < 0] if at >= 0)
        known += len(truth)
        utterances += 1
        phones += len(utterance.phones)
        if decode:
            edits += Levenshtein.distance(decode(log_posteriors), utterance.phones)
    if not known:
        raise nothing_to_score(states, "speech")
    return Scores(
        frame_accuracy=100 * right / (known + unknown.total()),
        frame_perplexity=math.exp(-log_probability / known),
        frames=known + unknown.total(),
        unknown=dict(unknown.most_common()),
        utterances=utterances,
        phones=phones,
        phone_error_rate=100 * edits / phones if decode else None,
    )


def nothing_to_score(states: States, speech: str) -> InputError:
    return InputError(
        f"No frame of the {speech} is labelled with a phone that training saw, such as "
        f"{' '.join(states.phones[:5])}. Check the times and labels in its alignments."
    )
