"""What follows the opening of a sentence: distributions, the likeliest words, and samples."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jlrlm.core.model import Model
from jlrlm.decoding import prediction, sampling
from jlrlm.errors import SettingError, check_whole
from jlrlm.models.cache.model import Cached
from jlrlm.text.corpus import Corpus, Histories

if TYPE_CHECKING:
    from jlrlm.api.language_model import LanguageModel

Sentence = str | Sequence[str]


def next_log_probs(
    lm: "LanguageModel", openings: Iterable[Sentence], *, bos: bool
) -> Float[np.ndarray, "openings vocabulary"]:
    openings = [openings] if isinstance(openings, str) else openings
    model, histories = _after(lm, list(map(lm.tokenizer.split_opening, openings)), bos=bos)
    return model.next_log_probs(histories)


def predict(
    lm: "LanguageModel", opening: Sentence, top: int, starts_with: str, *, marks: bool, bos: bool
) -> list[prediction.Prediction]:
    check_whole("The number of predictions", top, 1)
    has_words = lm.tokenizer.unit == "words"
    if starts_with and not has_words:
        raise SettingError(
            f"A model of {lm.tokenizer.unit} predicts one token at a time, not whole words. "
            f"Put the letters at the end of the opening instead."
        )
    tokens = lm.tokenizer.split_opening(opening)
    is_new = (token not in lm.vocabulary for token in (*lm.document, *tokens))
    is_open = has_words and lm.cache is not None and any(is_new)
    model, history = _after(lm, [tokens], bos=bos, is_open=is_open)
    return prediction.predict(model, history, top, lm.tokenizer.normalise(starts_with), marks)


def sample(
    lm: "LanguageModel",
    count: int,
    seed: int | None,
    temperature: float,
    opening: Sentence,
    max_tokens: int,
    unknown: bool,
) -> list[str]:
    check_whole("The number of sentences", count, 0)
    check_whole("The number of tokens", max_tokens, 1)
    check_whole("The seed", seed or 0, 0)
    if not 0 <= temperature < math.inf:
        raise SettingError(f"The temperature is {temperature}; it must be at least 0.")
    first = lm.tokenizer.split_opening(opening)
    drawn = sampling.sample(
        *_after(lm, [first], room=max_tokens),
        count,
        np.random.default_rng(seed),
        temperature=temperature,
        max_tokens=max_tokens,
        unknown=unknown,
    )
    return [lm.tokenizer.join([*first, *(lm.vocabulary[w] for w in ids)]) for ids in drawn]


def _after(
    lm: "LanguageModel",
    openings: list[list[str]],
    *,
    bos: bool = True,
    is_open: bool = False,
    room: int = 0,
) -> tuple[Model, Histories]:
    """The model and the openings' histories. A cache reads all of each, and `room` more tokens."""
    model, corpus = lm._model(is_open), Corpus.encode(openings, lm.vocabulary)
    if isinstance(model, Cached):
        model = replace(model, sentence=max(map(len, openings), default=0) + room)
    histories = corpus.histories(model.window, corpus.bounds[1:] - 1, bos=bos)
    return model, histories._replace(values=lm._labeller().values([None] * len(openings)))
