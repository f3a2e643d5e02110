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

from jlrlm.core.ngrams import NgramIndex, Rows, blocks, search
from jlrlm.models.slr import fast
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.features import Context, FeatureMap, Morphs, Template
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.slr.trainer import TrainState
from jlrlm.models.task import Task
from jlrlm.text.vocabulary import BOS, NOTHING

# The part of the schedule of learning rates that the pass gets. Higher rates, or more passes, pull
# the whole model towards the withheld text.
SPAN = (0.5, 1.0)
# Training starts afresh on a smaller text, where that takes a second, or if more was withheld.
FEWEST_TOKENS = 30_000
MOST_WITHHELD = 0.3


class Pilot(NamedTuple):
    """Where training on part of the text ended, and what its rows stand for.

    Attributes:
        state: Its biases are their distances from the unigram's, which the whole text changes.
    """

    words: Sequence[str]
    word_features: Sequence[str]
    ngrams: NgramIndex
    features: FeatureMap
    state: TrainState

    @classmethod
    def of(cls, untrained: SlrModel, state: TrainState) -> "Pilot":
        """Keep only what is needed to match rows later, since the next fit needs the memory."""
        with np.errstate(invalid="ignore"):  # The bias of `<s>` is minus infinity.
            params = state.params._replace(bias=state.params.bias - untrained.parameters.bias)
        names = untrained.lexicon.names
        index = NgramIndex(untrained.counts.index.keys)
        words = untrained.vocabulary.words
        state = state._replace(params=params)
        return cls(words, names, index, untrained.features, state)


def train(task: Task, settings: SlrSettings, layout: Layout, pilot: Pilot | None) -> TrainState:
    """Train on the tokens that the pilot has not seen or, if its rows cannot be used, on all."""
    if not (pilot and task.withheld is not None and _fits(pilot, layout.model, task, settings)):
        return fast.descend(fast.start(task, settings, layout), task, settings, layout)
    return fast.descend(
        with_rows(fast.start(task, settings, layout), layout.model, pilot),
        task,
        replace(settings, epochs=1),
        layout,
        tokens=np.flatnonzero(task.withheld).astype(np.int32),
        span=SPAN,
    )


def _fits(pilot: Pilot, model: SlrModel, task: Task, settings: SlrSettings) -> bool:
    """Whether going on from the pilot is nearly as good as starting afresh.

    With factors it is not, since all of one value's text may have been withheld. A user's history
    features number their keys by the vocabulary, so their rows cannot be matched.
    """
    assert task.withheld is not None
    return bool(
        len(task.corpus) >= FEWEST_TOKENS
        and task.withheld.mean() <= MOST_WITHHELD
        and not (model.scopes or task.history_features)
        and pilot.features.templates == model.features.templates
        and pilot.state.params.word.shape[1] == fast.rank_of(model, settings)
    )


def with_rows(state: TrainState, model: SlrModel, pilot: Pilot) -> TrainState:
    """Copy the pilot's rows into `state`, which is the first state of `model`'s training."""
    words = _renumbered(model.vocabulary.words, pilot.words)
    names = _renumbered(model.lexicon.names, pilot.word_features)
    ngrams = _ngrams(model.counts.index, pilot.ngrams, words)
    of_features = _shifted(names, len(pilot.words))[: len(state.params.word) - len(words)]
    firsts = np.cumsum([0, *pilot.ngrams.sizes[1:]])  # A layout has a pair for each n-gram.
    sources = Params(
        history=_features(model.features, pilot.features, ngrams, names),
        word=np.append(words, of_features),
        bias=np.where(words == BOS, NOTHING, words),
        sparse=np.concatenate([words[:0], *map(_shifted, ngrams[1:], firsts)]),
        correction=words[:0],
        core=np.arange(len(state.params.core)),
    )
    for name, rows, table, sums, old_table, old_sums in zip(
        Params._fields, sources, *state, *pilot.state, strict=True
    ):
        at = np.flatnonzero(rows >= 0)
        at = at[np.isfinite(old_sums[rows[at]]) & np.isfinite(sums[at])]  # Neither is frozen.
        for part in (at[block] for block in blocks(len(at))):
            table[part] = old_table[rows[part]] + (table[part] if name == "bias" else 0)
        sums[at] = old_sums[rows[at]]
    return state


def _renumbered(new: Sequence[str], old: Sequence[str]) -> Rows:
    ids = {name: number for number, name in enumerate(old)}
    return np.array([ids.get(name, NOTHING) for name in new], np.int64)


def _shifted(rows: Rows, first: int) -> Rows:
    return np.where(rows >= 0, rows + first, NOTHING)


def _ngrams(new: NgramIndex, old: NgramIndex, words: Rows) -> list[Rows]:
    """By depth, the pilot's row of each n-gram, or -1."""
    rows = [words]
    for depth in range(1, new.order):
        contexts, last = np.divmod(new.keys[depth], new.vocabulary_size)
        rows.append(old.find(depth, rows[-1][contexts], words[last]))
    return rows


def _features(new: FeatureMap, old: FeatureMap, ngrams: list[Rows], names: Rows) -> Rows:
    """The pilot's row of U for each new one, or -1."""

    def old_keys(kind: Template, keys: Rows) -> Rows:
        if isinstance(kind, Morphs):
            return names[keys]
        return ngrams[kind.length - 1 if isinstance(kind, Context) else 0][keys]

    sources = np.full(new.size, NOTHING)
    tables = zip(new.templates, new.tables, old.tables, strict=True)
    for kind, table, old_table in tables:
        keys, rows = table if table.ndim > 1 else (np.flatnonzero(table >= 0), table[table >= 0])
        at = old_keys(kind, keys)
        at = search(old_table[0], at) if table.ndim > 1 else at
        sources[rows[at >= 0]] = np.atleast_2d(old_table)[-1][at[at >= 0]]
    return sources
