"""The likeliest next words, and completions of a word that is partly typed."""

from typing import NamedTuple

import numpy as np

from jlrlm.core.model import Model
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, EOS, UNK


class Prediction(NamedTuple):
    """A next word, with its probability among all words, hidden ones included."""

    word: str
    probability: float


def predict(
    model: Model, history: Histories, top: int, prefix: str, marks: bool
) -> list[Prediction]:
    """The `top` likeliest words that start with `prefix`; `</s>` and `<unk>` only with `marks`."""
    (log_probs,) = model.next_log_probs(history)
    allowed = np.ones(len(log_probs), bool)
    if prefix:
        allowed[:] = [word.startswith(prefix) for word in model.vocabulary]
    allowed[[BOS] if marks else [BOS, EOS, UNK]] = False
    words = np.flatnonzero(allowed)
    best = words[np.argsort(-log_probs[words], kind="stable")[:top]]
    return [Prediction(model.vocabulary[word], float(np.exp(log_probs[word]))) for word in best]
