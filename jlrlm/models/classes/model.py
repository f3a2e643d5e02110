"""The model: p(w|h) = p(class of w | classes of h) p(w | its class)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.checks import ints, require
from jlrlm.core.model_file import State, nest, unnest
from jlrlm.core.ngrams import NgramIndex
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import NOTHING, Vocabulary


def class_vocabulary(classes: Int[np.ndarray, " vocabulary"]) -> Vocabulary:
    return Vocabulary(tuple(map(str, range(classes.max() + 1))))


@dataclass(frozen=True, eq=False)
class ClassModel(CountedModel):
    """A back-off model of classes, each of which emits its words by their counts.

    Attributes:
        classes: Of each word. `<s>` and `</s>` are alone in the classes with their own ids, and
            an unseen word has -1, which cuts a history short.
    """

    classes: Int[np.ndarray, " vocabulary"]
    transitions: BackoffModel

    @cached_property
    def _log_emissions(self) -> Float[np.ndarray, " vocabulary"]:
        counts = self.counts.counts[0]
        classes = np.maximum(self.classes, 0)
        return np.log(counts / np.maximum(np.bincount(classes, counts), 1)[classes])

    def _of_classes(self, windows: Windows) -> Histories:
        return Histories.of(np.where(windows >= 0, self.classes[windows], NOTHING))

    def seen_log_probs(self, windows: Windows, words: Words) -> Float[np.ndarray, " batch"]:
        classes = np.maximum(self.classes[words], 0)
        transitions = self.transitions.log_probs(self._of_classes(windows), classes)
        return transitions + self._log_emissions[words]

    def seen_next_log_probs(self, windows: Windows) -> Float[np.ndarray, "batch vocabulary"]:
        log_probs = self.transitions.next_log_probs(self._of_classes(windows))[:, self.classes]
        log_probs += self._log_emissions
        return log_probs

    def describe(self) -> dict[str, int | list[int]]:
        return {
            "ngrams": self.counts.index.sizes,
            "classes": int(self.classes.max()) - 1,
            "class_ngrams": self.transitions.index.sizes,
        }

    def _pack(self) -> State:
        header, arrays = self.transitions.to_state()
        return State(
            {"transitions": header}, {"classes": self.classes} | nest("transitions", arrays)
        )

    @staticmethod
    def _unpack(state: State, index: NgramIndex) -> tuple[Any, ...]:
        size = index.vocabulary_size
        classes = ints(state.arrays, "classes", size, least=NOTHING, below=size + 1)
        own = State(state.header["transitions"], unnest("transitions", state.arrays))
        transitions = BackoffModel.from_state(own, class_vocabulary(classes))
        require(transitions.order == index.order, "its words and its classes differ in order")
        return classes, transitions
