"""Words as points: the low-rank part of a model, seen from the history or from the prediction."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.errors import SettingError
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import MARKS, NOTHING

SPACES = ("history", "prediction")


class Spaces(NamedTuple):
    """The bigram part of L, as its singular vectors scaled by the roots of its singular values.

    The trainer's own factors are fixed only up to a change of basis, which would change angles.
    """

    history: Float[np.ndarray, "words rank"]
    prediction: Float[np.ndarray, "words rank"]
    values: Float[np.ndarray, " rank"]

    @classmethod
    def of(cls, model: SlrModel) -> "Spaces":
        vectors, _ = _read_bigrams(model, np.arange(len(model.vocabulary)))
        (left, upper), (right, lower) = np.linalg.qr(vectors), np.linalg.qr(model.parameters.word)
        inner_left, values, inner_right = np.linalg.svd(upper @ lower.T, full_matrices=False)
        return cls(left @ inner_left * values**0.5, right @ inner_right.T * values**0.5, values)


def _read_bigrams(model: SlrModel, words: Int[np.ndarray, " words"]) -> tuple[np.ndarray, ...]:
    """`model.read` after each word, less what an empty history has too: a constant is no bigram."""
    vectors, contexts = model.read(Histories.of(np.append(words, NOTHING)[:, None]))
    return vectors[:-1] - vectors[-1], np.where(contexts[-1] >= 0, NOTHING, contexts[:-1])


def bigram_weights(model: SlrModel, size: int) -> tuple[np.ndarray, np.ndarray]:
    """S and L between the `size` commonest words, a row for each last word."""
    words = np.arange(len(MARKS), min(len(MARKS) + size, len(model.vocabulary)))
    vectors, contexts = _read_bigrams(model, words)
    low_rank = vectors @ model.parameters.word[words].T
    return model.scores_among(0 * vectors, contexts, words) - model.parameters.bias[words], low_rank


def nearest(
    points: Float[np.ndarray, "words rank"],
    plus: list[int],
    minus: list[int],
    allowed: np.ndarray,
    top: int,
) -> list[tuple[int, float]]:
    """The other allowed words with the highest cosine to a sum of unit vectors."""
    units = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
    query = units[plus].sum(axis=0) - units[minus].sum(axis=0)
    if (length := np.linalg.norm(query)) < 1e-5:
        raise SettingError("The words' vectors add up to nothing. Ask about other words.")
    cosines = units @ query / length
    words = np.setdiff1d(np.flatnonzero(allowed), [*plus, *minus, *range(len(MARKS))])
    return [
        (int(w), float(cosines[w])) for w in words[np.argsort(-cosines[words], kind="stable")[:top]]
    ]
