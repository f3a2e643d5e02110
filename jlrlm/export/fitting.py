"""Making the table to write: one that fits a size, and that obeys a decoder's rules."""

from collections.abc import Sequence

import numpy as np

from jlrlm.core.backoff import BackoffModel
from jlrlm.core.model import Model
from jlrlm.errors import SettingError, notice
from jlrlm.export import tables
from jlrlm.export.decoders import Decoder
from jlrlm.export.pruning import normalised, prune
from jlrlm.export.spelling import Spelling
from jlrlm.models.task import Progress
from jlrlm.text.scopes import Label
from jlrlm.text.vocabulary import BOS, EOS, MARKS, UNK, Vocabulary

ROUNDING = 1e-5  # Of a float32 log probability.


def fit_table(
    model: Model,
    decoder: Decoder,
    spelling: Spelling,
    order: int,
    size: int,
    labels: Sequence[Label],
    progress: Progress,
) -> tuple[BackoffModel, bool]:
    """A table of at most `size` entries, and whether it holds the model's own probabilities."""
    table = tables.rich_table(model, order, size, labels, progress)
    is_exact = isinstance(model, BackoffModel) and order == model.order
    is_graph = decoder.is_transducer or decoder.is_suffix_tree
    if is_graph:
        table = tables.with_suffixes(_without_misplaced_marks(table, decoder))
    if (spelling.ids < 0).any():
        kept = (model.vocabulary[int(n)] for n in np.flatnonzero(spelling.ids >= len(MARKS)))
        table = tables.renumbered(table, spelling.ids, Vocabulary.of(kept))
        table, is_exact = normalised(tables.with_suffixes(table)), False

    banned = _holding_unknown(table) if decoder.is_suffix_tree else []
    is_pruned = (
        sum(table.index.sizes) > size
        or any(level.any() for level in banned)
        or (decoder.is_transducer and _lies_below_backoff(table))
    )
    if is_pruned:
        table = prune(tables.with_suffixes(table), size, floor=decoder.is_transducer, banned=banned)
    filled = sum(entries > 0 for entries in table.index.sizes)
    if decoder.is_suffix_tree and filled < decoder.orders[0]:
        raise SettingError(
            f"{decoder.name} needs n-grams of order {decoder.orders[0]}, and this table has none. "
            f"Give a larger --size, or train with less pruning."
        )
    if (is_pruned or is_graph) and filled < table.order:
        is_exact &= not table.backoffs[filled - 1].any()
        table = table.truncated(max(filled, decoder.orders[0]))
    return table, is_exact and not is_pruned


def _without_misplaced_marks(table: BackoffModel, decoder: Decoder) -> BackoffModel:
    """Drop n-grams such as `<s> <s>`, which IRSTLM writes. No sentence's probability changes."""
    keep = [
        ~((ngrams[:, 1:] == BOS).any(axis=1) | (ngrams[:, :-1] == EOS).any(axis=1))
        for ngrams in table.index.spell_all()
    ]
    if not (dropped := sum(int((~level).sum()) for level in keep)):
        return table
    notice(
        f"Leaving out {dropped:,} n-gram(s) with a word before <s> or after </s>, which "
        f"{decoder.name} does not accept. No sentence's score changes."
    )
    return table.select(keep)


def _holding_unknown(table: BackoffModel) -> list[np.ndarray]:
    """By depth, which n-grams of two words or more hold `<unk>`."""
    return [
        (ngrams == UNK).any(axis=1) & (ngrams.shape[1] > 1) for ngrams in table.index.spell_all()
    ]


def _lies_below_backoff(table: BackoffModel) -> bool:
    """Whether backing off is cheaper than some listed n-gram. Every suffix must be listed."""
    index = table.index
    paths = (
        table.backoffs[d - 1][index.contexts(d)] + table.listed[d - 1][index.suffixes[d]]
        for d in range(1, table.order)
    )
    return any(
        (own < path - ROUNDING).any() for own, path in zip(table.listed[1:], paths, strict=True)
    )
