"""Linear interpolation of any models, over the union of their vocabularies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model, reads_spellings, scopes_of
from jlrlm.core.model_file import State, nest
from jlrlm.core.perplexity import TOKENS_AT_ONCE
from jlrlm.models.saving import pack
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.scopes import Scopes
from jlrlm.text.vocabulary import NOTHING, UNK, Vocabulary


class Component(NamedTuple):
    family: str
    model: Model


@dataclass(frozen=True, eq=False)
class Widened:
    """A model over more words. `<unk>` shares its mass evenly with those that the model lacks."""

    model: Model
    vocabulary: Vocabulary
    scopes: Scopes

    @cached_property
    def own_ids(self) -> Int[np.ndarray, " words"]:
        ids = self.model.vocabulary.ids
        return np.array([ids.get(word, UNK) for word in self.vocabulary], np.int32)

    @cached_property
    def log_shares(self) -> Float[np.ndarray, " words"]:
        is_shared = self.own_ids == UNK
        return np.where(is_shared, -np.log(is_shared.sum()), 0)

    def translate(self, histories: Histories) -> Histories:
        """The histories in the model's own ids. A word that it lacks keeps its spelling."""
        distinct, which = np.unique(histories.words, return_inverse=True)
        size = len(self.vocabulary)
        known = self.model.vocabulary.ids
        ids = []
        novel = list[str]()
        for word in distinct.tolist():
            spelling = self.vocabulary[word] if word < size else histories.novel[word - size]
            ids.append(NOTHING if word < 0 else known.get(spelling, len(known) + len(novel)))
            if ids[-1] >= len(known):
                novel.append(spelling)
        words: np.ndarray = np.array(ids, np.int32)[which].reshape(histories.words.shape)
        values = self.scopes.translate(histories.values, scopes_of(self.model))
        return Histories(words[:, words.shape[1] - self.model.window :], tuple(novel), values)

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        own = self.model.log_probs(self.translate(histories), self.own_ids[words])
        return own + self.log_shares[words]

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        own = self.model.next_log_probs(self.translate(histories))
        return own[:, self.own_ids] + self.log_shares


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted mean of models."""

    components: tuple[Component, ...]
    weights: tuple[float, ...]

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.of(chain(*(model.vocabulary for _, model in self.components)))

    @cached_property
    def scopes(self) -> Scopes:
        return Scopes.of(chain(*(scopes_of(model).labels for _, model in self.components)))

    @property
    def order(self) -> int:
        return max(model.order for _, model in self.components)

    @property
    def window(self) -> int:
        return max(model.window for _, model in self.components)

    @property
    def reads_spellings(self) -> bool:
        return any(reads_spellings(model) for _, model in self.components)

    @cached_property
    def widened(self) -> list[Widened]:
        return [Widened(model, self.vocabulary, self.scopes) for _, model in self.components]

    def component_log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, "components batch"]:
        return np.stack([model.log_probs(histories, words) for model in self.widened])

    def log_probs(
        self, histories: Histories, words: Int[np.ndarray, " batch"]
    ) -> Float[np.ndarray, " batch"]:
        return self._blend(self.component_log_probs(histories, words))

    def next_log_probs(self, histories: Histories) -> Float[np.ndarray, "batch vocabulary"]:
        return self._blend([model.next_log_probs(histories) for model in self.widened])

    def likeliest_weights(self, dev: Corpus) -> Float[np.ndarray, " components"]:
        """The best weights for `dev`'s known words. Toolkits score `<unk>` in unrelated ways."""
        known = np.flatnonzero(dev.targets != UNK)
        log_probs = [
            self.component_log_probs(dev.histories(self.window, at), dev.targets[at])
            for at in np.split(known, range(TOKENS_AT_ONCE, len(known), TOKENS_AT_ONCE))
        ]
        return fit_weights(np.hstack(log_probs))

    def _blend(self, log_probs: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        terms = [np.log(w) + own for w, own in zip(self.weights, log_probs, strict=True) if w > 0]
        return np.logaddexp.reduce(terms, axis=0)

    def describe(self) -> dict[str, object]:
        return {
            "components": [family for family, _ in self.components],
            "weights": list(self.weights),
        }

    def to_state(self) -> State:
        parts = []
        arrays = dict[str, np.ndarray]()
        for number, ((family, model), weight) in enumerate(
            zip(self.components, self.weights, strict=True)
        ):
            header, own = pack(family, model)
            parts.append({"weight": weight, **header})
            arrays |= nest(str(number), own)
        return State({"components": parts}, arrays)


def fit_weights(
    log_probs: Float[np.ndarray, "components tokens"], tolerance: float = 1e-6
) -> Float[np.ndarray, " components"]:
    """The likeliest weights, by EM, to within `tolerance` nats a token."""
    log_probs = log_probs[:, np.isfinite(log_probs.max(axis=0))]
    probs = np.exp(log_probs - log_probs.max(axis=0))
    weights = np.full(len(log_probs), 1 / len(log_probs))
    for _ in range(2000 if probs.size else 0):
        gradient = probs @ (1 / (weights @ probs)) / probs.shape[1]
        weights = weights * gradient
        if (
            gradient.max() - 1 < tolerance
        ):  # The likelihood is concave, so this bounds what is left.
            break
    return weights / weights.sum()
