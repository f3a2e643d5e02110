"""`mix`: one model from several."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jlrlm.api.language_model import LanguageModel, load
from jlrlm.api.storage import ARPA, MIXTURE
from jlrlm.core.perplexity import TOKENS_AT_ONCE
from jlrlm.data.factors import Labeller
from jlrlm.errors import SettingError, notice
from jlrlm.formats.files import PathLike
from jlrlm.formats.records import Reader, Text
from jlrlm.models.mixture import Component, Mixture, fit_weights
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import UNK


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

    Args:
        weights: One for each model; they are scaled to sum to one.
        dev: Without `weights`, the text that they are fitted on. With neither, they are equal.
    """
    models = [models] if isinstance(models, str | os.PathLike) else models
    parts = [model if isinstance(model, LanguageModel) else load(model) for model in models]
    if len(parts) < 2:
        raise SettingError(f"Mixing needs at least two models, and was given {len(parts)}.")
    tokenizer = _shared_tokenizer(parts)
    values: dict[str, object] = {}
    for factor, value in (item for part in parts for item in part.values.items()):
        if values.setdefault(factor, value) != value:
            raise SettingError(f"The models were given different values of {factor!r}. Give one.")
    components = tuple(Component(part.family, part.model) for part in parts)
    mixture = Mixture(components, (1 / len(parts),) * len(parts))
    if weights is not None and dev is not None:
        raise SettingError("Give either --weights, or --dev text to fit them on; not both.")
    if weights is not None:
        if len(weights) != len(parts) or min(weights) < 0 or not 0 < sum(weights) < math.inf:
            raise SettingError(
                f"The weights are {list(weights)}. Give {len(parts)}, one for each model, none "
                f"negative and not all zero."
            )
    elif dev is None:
        notice("Mixing with equal weights. Give --dev text to fit them, or --weights.")
    else:
        records = Reader(format, text_column, encoding).records(dev)
        corpus = Labeller(mixture.scopes, values).read(records, tokenizer, dev)
        corpus = corpus.with_vocabulary(mixture.vocabulary)
        # Toolkits price <unk> in unrelated ways, so words that no model knows get no vote.
        known = np.flatnonzero(corpus.targets != UNK)
        log_probs = [
            mixture.component_log_probs(corpus.histories(mixture.window, at), corpus.targets[at])
            for at in np.split(known, range(TOKENS_AT_ONCE, len(known), TOKENS_AT_ONCE))
        ]
        weights = fit_weights(np.hstack(log_probs)).tolist()
    if weights is not None:
        mixture = replace(mixture, weights=tuple(float(w / sum(weights)) for w in weights))
    return LanguageModel(MIXTURE, mixture, tokenizer, values=values)


def _shared_tokenizer(parts: list[LanguageModel]) -> Tokenizer:
    """An ARPA file does not say how text was normalised, so it follows the other models."""
    shared = next((part for part in parts if part.family != ARPA), parts[0]).tokenizer
    for number, part in enumerate(parts, 1):
        is_silent = part.family == ARPA and part.tokenizer.unit == shared.unit
        if part.tokenizer != shared and not (is_silent and part.tokenizer.pieces == shared.pieces):
            raise SettingError(
                f"Model {number} reads {part.tokenizer}, and another reads {shared}. Train them "
                f"with the same --tokens, --lowercase and --nfc."
            )
    return shared
