"""Going on from a pilot model, so that text which was set aside needs no second training.

The whole text has more words, n-grams and features than the pilot's part, and numbers them
differently. Every row that the pilot trained is copied to its new place, with its Adagrad
accumulator. Training then makes one pass over the withheld tokens, in which new rows learn fast.
Frequent ones, whose accumulators are large, hardly move.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlrlm.core.ngrams import NgramIndex, Rows, search
from jlrlm.models.slr import fast
from jlrlm.models.slr.features import Context, Morphs, Template
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.model import Params, SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.slr.trainer import TrainState
from jlrlm.models.task import Task
from jlrlm.text.vocabulary import BOS, NOTHING

# The part of the schedule of learning rates that the pass gets. Higher rates, or more passes, pull
# the whole model towards the withheld text.
SPAN = (0.5, 1.0)
# Training starts afresh on a smaller text, where that takes a second, or if more was withheld.
FEWEST_TOKENS, MOST_WITHHELD = 30_000, 0.3


class Pilot(NamedTuple):
    """Where training on part of the text ended. `model` is its layout's, which is untrained."""

    model: SlrModel
    state: TrainState


def train(task: Task, settings: SlrSettings, layout: Layout, pilot: Pilot | None) -> TrainState:
    """On the tokens that the pilot has not seen or, if its rows do not fit, on all."""
    state, withheld = fast.start(task, settings, layout), task.withheld
    if not (
        pilot and withheld is not None and _fits(pilot, layout.model, state, task, withheld.mean())
    ):
        return fast.descend(state, task, settings, layout)
    copy_rows(pilot, layout.model, state)
    tokens = np.flatnonzero(withheld).astype(np.int32)
    return fast.descend(state, task, replace(settings, epochs=1), layout, tokens=tokens, span=SPAN)


def _fits(pilot: Pilot, model: SlrModel, state: TrainState, task: Task, withheld: float) -> bool:
    """Whether going on is nearly as good as starting afresh.

    It is not with factors, since all of one value's text may have been withheld. A user's history
    features number their keys by the vocabulary, so their rows cannot be matched.
    """
    return bool(
        len(task.corpus) >= FEWEST_TOKENS
        and withheld <= MOST_WITHHELD
        and not (model.scopes or task.history_features)
        and pilot.model.features.templates == model.features.templates
        and pilot.state.params.word.shape[1] == state.params.word.shape[1]
    )


def copy_rows(pilot: Pilot, model: SlrModel, state: TrainState) -> None:
    """Write the pilot's rows into `state`. A bias keeps its distance from the unigram's."""
    old, trained = pilot
    words = _renumbered(model.vocabulary.words, old.vocabulary.words)
    names = _renumbered(model.lexicon.names, old.lexicon.names)
    ngrams = _ngrams(model.counts.index, old.counts.index, words)
    of_features = _shifted(names, len(old.vocabulary))[: len(state.params.word) - len(words)]
    firsts = np.cumsum([0, *old.counts.index.sizes[1:]])  # A layout has a pair for each n-gram.
    sources = Params(
        history=_features(model, old, ngrams, names),
        word=np.append(words, of_features),
        bias=np.where(words == BOS, NOTHING, words),
        sparse=np.concatenate([words[:0], *map(_shifted, ngrams[1:], firsts)]),
        correction=np.arange(len(model.scopes)),
        core=np.arange(len(state.params.core)),
    )
    with np.errstate(invalid="ignore"):  # That of `<s>` is minus infinity.
        drift = trained.params.bias - old.parameters.bias
    learned = trained.params._replace(bias=drift)
    for name, rows, table, sums, old_table, old_sums in zip(
        Params._fields, sources, *state, learned, trained.accumulators, strict=True
    ):
        at = np.flatnonzero(rows >= 0)
        at = at[np.isfinite(old_sums[rows[at]]) & np.isfinite(sums[at])]  # Neither is frozen.
        table[at] = old_table[rows[at]] + (table[at] if name == "bias" else 0)
        sums[at] = old_sums[rows[at]]


def _renumbered(new: Sequence[str], old: Sequence[str]) -> Rows:
    ids = {name: number for number, name in enumerate(old)}
    return np.array([ids.get(name, NOTHING) for name in new], np.int64)


def _shifted(rows: Rows, first: int) -> Rows:
    return np.where(rows >= 0, rows + first, NOTHING)


def _ngrams(new: NgramIndex, old: NgramIndex, words: Rows) -> list[Rows]:
    """By depth, the pilot's row of each n-gram, or -1."""
    rows = [words]
    for keys, old_keys in zip(new.keys[1:], old.keys[1:], strict=True):
        contexts, last = np.divmod(keys, new.vocabulary_size)
        contexts, last = rows[-1][contexts], words[last]
        wanted = np.where(last >= 0, contexts * old.vocabulary_size + last, NOTHING)
        rows.append(search(old_keys, wanted))
    return rows


def _features(new: SlrModel, old: SlrModel, ngrams: list[Rows], names: Rows) -> Rows:
    """The pilot's row of U for each new one, or -1."""

    def old_keys(kind: Template, keys: Rows) -> Rows:
        if isinstance(kind, Morphs):
            return names[keys]
        return ngrams[kind.length - 1 if isinstance(kind, Context) else 0][keys]

    sources = np.full(new.features.size, NOTHING)
    tables = zip(new.features.templates, new.features.tables, old.features.tables, strict=True)
    for kind, table, old_table in tables:
        keys, rows = table if table.ndim > 1 else (np.flatnonzero(table >= 0), table[table >= 0])
        at = old_keys(kind, keys)
        at = search(old_table[0], at) if table.ndim > 1 else at
        sources[rows[at >= 0]] = np.atleast_2d(old_table)[-1][at[at >= 0]]
    return sources
