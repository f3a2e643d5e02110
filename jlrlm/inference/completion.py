"""The likeliest next words, and completions of a word that is partly typed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.model import Model
from jlrlm.errors import SettingError, check_whole
from jlrlm.models.cache.model import Cached
from jlrlm.text.corpus import Corpus, Histories, Sentences
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import BOS, EOS, UNK

Sentence = str | Sequence[str]


class Prediction(NamedTuple):
    """A next word, with its probability among all words, hidden ones included."""

    word: str
    probability: float


def after(
    model: Model,
    openings: Sentences,
    values: Int[np.ndarray, "1 active"],
    bos: bool = True,
    room: int = 0,
) -> tuple[Model, Histories]:
    """The model and the openings' histories. A cache reads all of each, and `room` more tokens."""
    if isinstance(model, Cached):
        model = replace(model, sentence=max(map(len, openings), default=0) + room)
    corpus = Corpus.encode(openings, model.vocabulary)
    histories = corpus.histories(model.window, corpus.bounds[1:] - 1, bos=bos)
    return model, histories._replace(values=values.repeat(len(openings), axis=0))


def predict(
    model: Model, tokenizer: Tokenizer, history: Histories, top: int, prefix: str, marks: bool
) -> list[Prediction]:
    """The `top` likeliest words that start with `prefix`; `</s>` and `<unk>` only with `marks`."""
    check_whole("The number of predictions", top, 1)
    if prefix and tokenizer.unit != "words":
        raise SettingError(
            f"A model of {tokenizer.unit} predicts one token at a time, not whole words. "
            f"Put the letters at the end of the opening instead."
        )
    prefix = tokenizer.normalise(prefix)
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
