"""`mix`: one model from several."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import permutations

from jlrlm.api.language_model import (
    LanguageModel,
    corpus_for,
    load,
    value_ids,
)
from jlrlm.api.storage import ARPA, MIXTURE
from jlrlm.errors import SettingError, notice
from jlrlm.models.cache.model import notice_base_only
from jlrlm.models.mixture import Component, Mixture
from jlrlm.text.casing import advice_on_case, case_that_matches
from jlrlm.text.factors import labels_in
from jlrlm.text.files import PathLike
from jlrlm.text.records import Reader, Text
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import MARKS

WORDS_COMPARED = 1000  # A vocabulary starts with common words, which most models share.


def mix(
    models: Iterable[LanguageModel | PathLike],
    *,
    weights: Sequence[float] | None = None,
    dev: Text | None = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> LanguageModel:
    """Interpolate models, or the files that hold them, over the union of their vocabularies.

    Factor values that the models were `given` are kept by the mixture, and saved with it.

    Args:
        weights: One for each model; they are scaled to sum to one.
        dev: Without `weights`, the text that they are fitted on. With neither, they are equal.
    """
    models = [models] if isinstance(models, str | os.PathLike) else models
    parts = [model if isinstance(model, LanguageModel) else load(model) for model in models]
    if len(parts) < 2:
        raise SettingError(f"Mixing needs at least two models, and was given {len(parts)}.")
    tokenizer = _shared_tokenizer(parts)
    values = _shared_values(parts)
    _notice_letter_case(parts)
    for number, part in enumerate(parts, 1):
        notice_base_only(part.cache, f"For model {number}, the mixture holds")
    components = tuple(Component(part.family, part.model) for part in parts)
    mixture = Mixture(components, (1 / len(parts),) * len(parts), values)
    lm = LanguageModel(MIXTURE, mixture, tokenizer, values=values)
    value_ids(lm)  # Notices a value that training never saw.
    if weights is not None and dev is not None:
        raise SettingError("Give either --weights, or --dev text to fit them on; not both.")
    if weights is not None:
        if (
            len(weights) != len(parts)
            or not all(w >= 0 for w in weights)
            or not 0 < sum(weights) < math.inf
        ):
            raise SettingError(
                f"The weights are {list(weights)}. Give {len(parts)}, one for each model, none "
                f"negative and not all zero."
            )
    elif dev is None:
        notice("Mixing with equal weights. Give --dev text to fit them, or --weights.")
    else:
        corpus = corpus_for(lm, dev, Reader(format, text_column, encoding))
        weights = mixture.likeliest_weights(corpus.with_vocabulary(mixture.vocabulary)).tolist()
    if weights is not None:
        mixture = replace(mixture, weights=tuple(float(w / sum(weights)) for w in weights))
    return replace(lm, model=mixture)


def _shared_tokenizer(parts: list[LanguageModel]) -> Tokenizer:
    """An ARPA file does not say how text was normalised, so it follows the other models."""
    shared = next((part for part in parts if part.family != ARPA), parts[0]).tokenizer
    for number, part in enumerate(parts, 1):
        is_silent = part.family == ARPA and part.tokenizer.unit == shared.unit
        if part.tokenizer != shared and not (is_silent and part.tokenizer.pieces == shared.pieces):
            raise SettingError(
                f"Model {number} reads {part.tokenizer}, and another reads {shared}. Train them "
                f"with the same --tokens, --lowercase, --nfc, --numbers and --alphabet."
            )
    return shared


def _shared_values(parts: list[LanguageModel]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for part in parts:
        for factor in part.values:
            chosen = sorted(label.value for label in labels_in(part.values, [factor]))
            if values.setdefault(factor, chosen) != chosen:
                raise SettingError(
                    f"The models were given different values of {factor!r}. Give one."
                )
    return values


def _notice_letter_case(parts: list[LanguageModel]) -> None:
    """Words that differ only in case are not shared, and one model then gets all of the weight."""
    for (first, one), (second, other) in permutations(enumerate(parts, 1), 2):
        words = dict.fromkeys(other.vocabulary.words[len(MARKS) :][:WORDS_COMPARED], 1)
        if case := case_that_matches(words, one.vocabulary):
            notice(advice_on_case(case, f"model {first}", f"model {second}"))
            return
