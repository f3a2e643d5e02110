"""The likeliest next words, and completions of a word that is partly typed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.core.model import Model
from jlrlm.models.cache.model import Cached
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
    log_probs, words = _candidates(model, history)
    allowed = np.ones(len(log_probs), bool)
    if prefix:
        allowed[:] = [word.startswith(prefix) for word in words]
    allowed[[BOS] if marks else [BOS, EOS, UNK]] = False
    fitting = np.flatnonzero(allowed)
    best = fitting[np.argsort(-log_probs[fitting], kind="stable")[:top]]
    return [Prediction(words[word], float(np.exp(log_probs[word]))) for word in best]


def _candidates(model: Model, history: Histories) -> tuple[Float[np.ndarray, " words"], list[str]]:
    """The vocabulary and then, if a cache remembers them, the document's unknown words."""
    words = list(model.vocabulary)
    if not isinstance(model, Cached):
        return model.next_log_probs(history)[0], words
    contexts = model.contexts(history)
    (log_probs,), ids = next(model.distributions(contexts, history))
    return log_probs, words + [contexts.novel[word - len(words)] for word in ids[len(words) :]]
