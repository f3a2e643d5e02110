"""Making the table to write: one that stands for a model, fits a size, and obeys a decoder's rules.

The table that stands for a model is its own, a converted one, or a merger of several.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jlrlm.core.backoff import BackoffModel, Entries
from jlrlm.core.model import Counted, Model, scopes_of
from jlrlm.core.ngrams import NgramIndex
from jlrlm.core.perplexity import TOKENS_AT_ONCE
from jlrlm.errors import SettingError, notice
from jlrlm.export.conversion import Teacher, convert
from jlrlm.export.decoders import Decoder
from jlrlm.export.pruning import normalised, prune
from jlrlm.export.spelling import Spelling
from jlrlm.models.mixture import Component, Mixture
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.task import Progress
from jlrlm.text.corpus import Histories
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
    table = rich_table(model, order, size, labels, progress)
    is_exact = isinstance(model, BackoffModel) and order == model.order
    is_graph = decoder.is_transducer or decoder.is_suffix_tree
    if is_graph:
        table = with_suffixes(_without_misplaced_marks(table, decoder))
    if (spelling.ids < 0).any():
        kept = (model.vocabulary[int(n)] for n in np.flatnonzero(spelling.ids >= len(MARKS)))
        table = renumbered(table, spelling.ids, Vocabulary.of(kept))
        table = normalised(with_suffixes(table))
        is_exact = False

    banned = _holding_unknown(table) if decoder.is_suffix_tree else []
    is_pruned = (
        sum(table.index.sizes) > size
        or any(level.any() for level in banned)
        or (decoder.is_transducer and _lies_below_backoff(table))
    )
    if is_pruned:
        table = prune(with_suffixes(table), size, floor=decoder.is_transducer, banned=banned)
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


def usual_size(model: Model, order: int) -> int:
    """The entries of a table itself, or of Kneser-Ney's on the model's training text."""
    size = sum(_own_index(model, order).sizes)
    if isinstance(model, SlrModel) and order > 1:  # Text that it adapted to is not in its counts.
        phrases = model.phrases
        is_new = model.counts.index.find(1, phrases.previous, phrases.words) < 0
        size += (order - 1) * int(np.sum(is_new & (phrases.previous >= 0)))
    return size


def _own_index(model: Model, order: int) -> NgramIndex:
    if isinstance(model, Mixture):
        return _union(model, [_own_index(part, order) for _, part in model.components])
    assert isinstance(model, BackoffModel | Counted)
    index = model.index if isinstance(model, BackoffModel) else model.counts.index
    return NgramIndex(index.keys[:order])


def rich_table(
    model: Model, order: int, size: int, labels: Sequence[Label], progress: Progress
) -> BackoffModel:
    """A table of at most `order` from which `size` entries are worth choosing."""
    if isinstance(model, BackoffModel):
        return _shortened(model, order)
    if isinstance(model, Mixture):
        parts = (
            Component("arpa", rich_table(part, order, size, labels, progress))
            for _, part in model.components
        )
        return _merged(replace(model, components=tuple(parts)))
    assert isinstance(model, Counted)
    teacher = Teacher(model, scopes_of(model).encode([labels]), np.random.default_rng(0))
    return convert(teacher, min(order, model.order), size, progress)


def _shortened(table: BackoffModel, order: int) -> BackoffModel:
    """The lower orders, refitted. As they stand they model only what the higher ones leave out."""
    if not any(table.index.sizes[order:]):
        return table.truncated(order)
    table = with_suffixes(table)
    banned = [np.full(size, depth >= order) for depth, size in enumerate(table.index.sizes)]
    return prune(table, sum(table.index.sizes[:order]), banned=banned).truncated(order)


def _merged(mixture: Mixture) -> BackoffModel:
    """Every n-gram of any of the tables, at the mixture's probability; the rest back off."""
    index = _own_index(mixture, mixture.order)
    listed = []
    for ngrams in index.spell_all():
        parts = np.split(ngrams, range(TOKENS_AT_ONCE, len(ngrams), TOKENS_AT_ONCE))
        histories = (
            Histories.of(part[:, :-1]).last(mixture.window, index.vocabulary_size) for part in parts
        )
        scores = [
            mixture.log_probs(Histories.of(h), part[:, -1])
            for h, part in zip(histories, parts, strict=True)
        ]
        listed.append(np.concatenate(scores))
    return normalised(BackoffModel(mixture.vocabulary, index, tuple(listed), ()))


def _union(mixture: Mixture, indexes: list[NgramIndex]) -> NgramIndex:
    ids = mixture.vocabulary.ids
    levels: list[list[np.ndarray]] = [[] for _ in range(max(index.order for index in indexes))]
    for (_, model), index in zip(mixture.components, indexes, strict=True):
        renumbered = np.array([ids[word] for word in model.vocabulary], np.int32)
        for level, ngrams in zip(levels, index.spell_all(), strict=False):
            level.append(renumbered[ngrams])
    return NgramIndex.holding(len(ids), list(map(np.concatenate, levels)), with_suffixes=True)[0]


def with_suffixes(table: BackoffModel) -> BackoffModel:
    """The same probabilities, with every n-gram's suffix listed."""
    if all((suffixes >= 0).all() for suffixes in table.index.suffixes):
        return table
    return BackoffModel.from_entries(table.vocabulary, table.entries(), with_suffixes=True)[0]


def renumbered(
    table: BackoffModel, ids: Int[np.ndarray, " words"], vocabulary: Vocabulary
) -> BackoffModel:
    """The entries with each word's new id, less those that hold a word whose new id is -1."""
    levels = []
    for ngrams, log_probs, backoffs in table.entries():
        keep = (ids[ngrams] >= 0).all(axis=1)
        levels.append(Entries(ids[ngrams[keep]], log_probs[keep], backoffs[keep]))
    return BackoffModel.from_entries(vocabulary, levels)[0]
