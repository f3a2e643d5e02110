"""Refusing at once to train a model that would not fit in memory."""

from jlrlm.core.counting import estimate_ngrams
from jlrlm.models.settings import Settings
from jlrlm.runtime.memory import check_room, memory_limit
from jlrlm.text.corpus import Corpus
from jlrlm.text.reading import BYTES_A_TOKEN

BYTES_AN_NGRAM = 64  # To count it and smooth its count.


def memory_needed(settings: Settings, corpus: Corpus, order: int) -> int:
    """The bytes that training needs. N-grams are estimated only if the worst case does not fit."""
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
