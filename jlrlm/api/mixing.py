"""`mix`: one model from several."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import permutations

from jlrlm.api.language_model import LanguageModel, corpus_for, load
from jlrlm.api.storage import ARPA, MIXTURE
from jlrlm.errors import SettingError, notice
from jlrlm.models.cache.model import notice_base_only
from jlrlm.models.mixture import Component, Mixture
from jlrlm.text.casing import advice_on_case, case_that_matches
from jlrlm.text.factors import values_in
from jlrlm.text.files import PathLike
from jlrlm.text.records import Reader, Text
from jlrlm.text.spellings import are_composed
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
    _check_letter_case(parts)
    for number, part in enumerate(parts, 1):
        notice_base_only(part.cache, f"For model {number}, the mixture holds")
    components = tuple(Component(part.family, part.model) for part in parts)
    mixture = Mixture(components, (1 / len(parts),) * len(parts))
    penalty = max(part.unknown_penalty for part in parts)
    lm = LanguageModel(MIXTURE, mixture, tokenizer, values=values, unknown_penalty=penalty)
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
    """An ARPA file does not say how text was normalised, so it follows the other models.

    A model that does not compose text follows one that does, if its words are composed anyway.
    """
    trained = [part.tokenizer for part in parts if part.family != ARPA]
    shared = max(trained or [part.tokenizer for part in parts], key=lambda own: own.nfc)
    for number, part in enumerate(parts, 1):
        own = part.tokenizer
        if own.nfc or not shared.nfc or are_composed(part.vocabulary.words):
            own = replace(own, nfc=shared.nfc, visible_only=shared.visible_only)
        is_silent = part.family == ARPA and (own.unit, own.pieces) == (shared.unit, shared.pieces)
        if own != shared and not is_silent:
            raise SettingError(
                f"Model {number} reads {part.tokenizer}, and another reads {shared}. Train them "
                f"with the same --tokens, --lowercase or --lowercase-turkish, --no-nfc, --numbers "
                f"and --alphabet."
            )
    return shared


def _shared_values(parts: list[LanguageModel]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for part in parts:
        for factor, chosen in values_in(part.values).items():
            if values.setdefault(factor, sorted(chosen)) != sorted(chosen):
                raise SettingError(
                    f"The models are set to different values of {factor!r}. Choose with --value, "
                    f"or give --no-value; in Python, call `given` or `without_values`."
                )
    return values


def _check_letter_case(parts: list[LanguageModel]) -> None:
    """Words that differ only in case are not shared, and one model then gets all of the weight."""
    for (first, one), (second, other) in permutations(enumerate(parts, 1), 2):
        words = dict.fromkeys(other.vocabulary.words[len(MARKS) :][:WORDS_COMPARED], 1)
        if case := case_that_matches(words, one.vocabulary):
            raise SettingError(advice_on_case(case, f"model {first}", f"model {second}"))
