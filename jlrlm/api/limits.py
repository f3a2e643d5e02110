"""Refusing at once a job that cannot be done."""

import numbers

from jlrlm.core.counting import estimate_ngrams
from jlrlm.errors import SettingError
from jlrlm.models.settings import Settings
from jlrlm.optim.memory import check_room, memory_limit
from jlrlm.text.corpus import Corpus

HIGHEST_ORDER = 20
BYTES_A_TOKEN, BYTES_AN_NGRAM = 12, 64  # To hold and count a text, and to smooth its counts.


def check_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= (most or int(value)):
        bounds = f"from {least} to {most}" if most else f"of at least {least}"
        raise SettingError(f"{name} is {value!r}; it must be a whole number {bounds}.")


def memory_needed(settings: Settings, corpus: Corpus, order: int) -> int:
    """In bytes. The n-grams are sampled only if the job might not fit were none to repeat."""
    tokens = len(corpus)
    rest = BYTES_A_TOKEN * tokens + settings.memory(tokens, len(corpus.vocabulary), order)
    most = rest + BYTES_AN_NGRAM * order * tokens
    return (
        most if most <= memory_limit() else rest + BYTES_AN_NGRAM * estimate_ngrams(corpus, order)
    )


def check_memory(settings: Settings, corpus: Corpus, order: int) -> None:
    check_room(
        memory_needed(settings, corpus, order),
        f"Training on {len(corpus):,} tokens and {len(corpus.vocabulary):,} words at order {order}",
        "Lower the order, the vocabulary size or the rank",
    )
