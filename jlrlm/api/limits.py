"""Refusing at once a job that cannot be done."""

import numbers

from jlrlm.core.counting import estimate_ngrams
from jlrlm.errors import JlrlmError, SettingError
from jlrlm.models.settings import Settings
from jlrlm.optim.memory import memory_limit
from jlrlm.text.corpus import Corpus

HIGHEST_ORDER = 20
BYTES_A_TOKEN, BYTES_AN_NGRAM = 12, 64  # To hold and count a text, and to smooth its counts.


def check_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= (most or int(value)):
        bounds = f"from {least} to {most}" if most else f"of at least {least}"
        raise SettingError(f"{name} is {value!r}; it must be a whole number {bounds}.")


def memory_needed(settings: Settings, corpus: Corpus, order: int, ngrams: int) -> int:
    own = settings.memory(len(corpus), len(corpus.vocabulary), order)
    return BYTES_A_TOKEN * len(corpus) + BYTES_AN_NGRAM * ngrams + own


def shortfall(settings: Settings, corpus: Corpus, order: int) -> tuple[int, float] | None:
    """The bytes needed and the limit, if the job would not fit."""
    limit = memory_limit()
    if memory_needed(settings, corpus, order, order * len(corpus)) <= limit:
        return None  # It fits even if no n-gram repeats.
    needed = memory_needed(settings, corpus, order, estimate_ngrams(corpus, order))
    return (needed, limit) if needed > limit else None


def check_memory(settings: Settings, corpus: Corpus, order: int) -> None:
    if short := shortfall(settings, corpus, order):
        needed, limit = short
        raise JlrlmError(
            f"Training on {len(corpus):,} tokens and {len(corpus.vocabulary):,} words at order "
            f"{order} would need about {needed / 1e9:.1f} GB, and the limit is {limit / 1e9:.1f} "
            f"GB. Lower the order, the vocabulary size or the rank, or set JLRLM_MEMORY_GB to "
            f"another limit."
        )
