"""From histories to rows of a table: the features x(h), and the contexts of the sparse part.

A *template* reads one kind of thing from a history and fills a fixed number of *slots* with its
keys. A `FeatureMap` gives a row to each key that training saw often enough. The low-rank part and
the sparse part each have one, so a new kind of feature is a new template and nothing else.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core import checks
from jlrlm.core.model_file import State
from jlrlm.core.ngrams import NgramIndex, Rows, occurrences, search
from jlrlm.text.corpus import Histories
from jlrlm.text.history_features import LONGEST_WINDOW, MOST_KEYS
from jlrlm.text.morphology import Lexicon
from jlrlm.text.vocabulary import NOTHING, UNK


@dataclass(frozen=True, eq=False)
class View:
    """Histories, with the look-ups that templates share."""

    histories: Histories
    index: NgramIndex
    lexicon: Lexicon

    def words(self, width: int) -> Int[np.ndarray, "batch width"]:
        return self.histories.last(width, self.index.vocabulary_size)

    @cached_property
    def contexts(self) -> list[Rows]:
        return self.index.find_contexts(self.words(self.index.order - 1))


@dataclass(frozen=True, kw_only=True)
class Template:
    """One kind of feature of a history.

    Attributes:
        scales: The value of the feature in each slot.
        min_count: Keys seen less often get no row of their own.
        pooled: Whether such keys, and unseen ones, share one row instead of counting as zero.
    """

    scales: tuple[float, ...] = (1.0,)
    min_count: int = 1
    pooled: bool = False

    @property
    def window(self) -> int:
        """How many words of history the template reads."""
        raise NotImplementedError

    def num_keys(self, index: NgramIndex) -> int | None:
        """How many keys there can be; None if too many to give each a place in a table."""
        return None

    def slot_scales(self, view: View) -> Sequence[float]:
        return self.scales

    def slot_lags(self, view: View) -> Sequence[int]:
        """How far back the newest word that each slot reads is."""
        return [0] * len(self.slot_scales(view))

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        """What fills each slot, or -1."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Words(Template):
    """A slot for each word from `skip` places back onwards. Several slots make a bag."""

    skip: int = 0

    @property
    def window(self) -> int:
        return self.skip + len(self.scales)

    def num_keys(self, index: NgramIndex) -> int | None:
        return index.vocabulary_size

    def slot_lags(self, view: View) -> Sequence[int]:
        each = len(self.slot_scales(view)) // len(self.scales)
        return [lag for lag in range(self.skip, self.window) for _ in range(each)]

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        return view.words(self.window)[:, ::-1][:, self.skip :]


@dataclass(frozen=True, kw_only=True)
class Morphs(Words):
    """As `Words`, but with a slot for each feature of each word."""

    stems: bool = True
    others: bool = True

    def num_keys(self, index: NgramIndex) -> None:
        return None

    def slot_scales(self, view: View) -> Sequence[float]:
        return [scale for scale in self.scales for _ in range(self._slots(view))]

    def _slots(self, view: View) -> int:
        return view.lexicon.table.shape[1] if self.others else 1

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        words = view.histories.last(self.window, np.iinfo(np.int32).max)[:, ::-1][:, self.skip :]
        keys = view.lexicon.look_up(words, view.histories.novel)
        keys[np.where(view.lexicon.is_stem[keys], not self.stems, not self.others)] = NOTHING
        return (
            keys.reshape(len(keys), keys.shape[1] * keys.shape[2])
            if self.others
            else keys.max(axis=2)
        )


@dataclass(frozen=True, kw_only=True)
class Context(Template):
    """The last `length` words, taken together."""

    length: int

    @property
    def window(self) -> int:
        return self.length

    def num_keys(self, index: NgramIndex) -> int:
        return index.num_contexts(self.length)

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        return view.contexts[self.length][:, None]


@dataclass(frozen=True, kw_only=True)
class Places(Template):
    """The classes of the words at some places, taken together: a user's `HistoryFeature`."""

    places: tuple[int, ...]
    classes: tuple[int, ...]  # By word id; -1 for none.

    @property
    def window(self) -> int:
        return max(self.places)

    @cached_property
    def class_table(self) -> Int[np.ndarray, " words+1"]:
        """Each word's class, and then -1 for the absence of a word."""
        return np.array([*self.classes, NOTHING], np.int32)

    @property
    def key_shape(self) -> tuple[int, ...]:
        """A key is a flat index into this shape."""
        return (max(int(self.class_table.max()) + 1, 1),) * len(self.places)

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        words = view.histories.last(self.window, len(self.classes))[:, np.negative(self.places)]
        classes = self.class_table[words]
        keys = np.ravel_multi_index(tuple(classes.T), self.key_shape, mode="clip")
        return np.where((classes >= 0).all(axis=1), keys, NOTHING)[:, None]


@dataclass(frozen=True, kw_only=True)
class Values(Template):
    """A slot for each active factor value: alone or, with `length` 1, joined to the last word."""

    length: int = 0

    @property
    def window(self) -> int:
        return self.length

    def slot_scales(self, view: View) -> Sequence[float]:
        return [*self.scales] * view.histories.values.shape[1]

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        values = view.histories.values.astype(np.int64)
        return values << 32 | view.words(1) if self.length else values  # Negative if either is.


TEMPLATES: dict[str, type[Template]] = {
    "words": Words,
    "morphs": Morphs,
    "context": Context,
    "places": Places,
    "values": Values,
}


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Templates, and for each a table from keys to rows.

    A table is the row of every key, or -1. Where keys are too many for that, it is two lines: the
    keys that were seen, ascending, and their rows.
    """

    templates: tuple[Template, ...] = ()
    tables: tuple[Int[np.ndarray, "..."], ...] = ()

    @classmethod
    def fit(cls, templates: Sequence[Template], view: View) -> "FeatureMap":
        """Rows ascend with the templates, and within each with the keys."""
        tables = []
        size = 0
        for template in templates:
            keys = template.keys(view)
            if (num_keys := template.num_keys(view.index)) is None:
                seen, counts = np.unique(keys[keys >= 0], return_counts=True)
                seen = seen[counts >= template.min_count]
                tables.append(np.stack([seen, size + np.arange(len(seen))]))
                size += len(seen)
                continue
            counts = occurrences(keys, num_keys)
            kept = counts >= template.min_count
            own = size + np.cumsum(kept) - 1
            others = size + kept.sum()
            is_pooled = template.pooled and counts[~kept].any()
            tables.append(np.where(kept, own, others if is_pooled else NOTHING).astype(np.int32))
            size = others + is_pooled
        return cls(tuple(templates), tuple(tables))

    @cached_property
    def size(self) -> int:
        return max(map(_rows_in, self.tables), default=0)

    @property
    def window(self) -> int:
        return max((template.window for template in self.templates), default=0)

    def scales(self, view: View) -> Float[np.ndarray, " slots"]:
        return np.array([x for kind in self.templates for x in kind.slot_scales(view)], np.float32)

    def rows(self, view: View) -> Int[np.ndarray, "batch slots"]:
        """The row in each slot, or -1."""
        rows = np.full((len(view.histories.words), len(self.scales(view))), NOTHING, np.int32)
        slot = 0
        for template, table in zip(self.templates, self.tables, strict=True):
            for keys in template.keys(view).T:
                places = keys if table.ndim == 1 else search(table[0], keys)
                filled = np.flatnonzero(places >= 0)
                rows[filled, slot] = np.atleast_2d(table)[-1][places[filled]]
                slot += 1
        return rows

    def shortened(self, length: int) -> "FeatureMap":
        """The same rows, but none for any context of more than `length` words."""
        tables = (
            np.broadcast_to(NOTHING, table.shape)
            if isinstance(kind, Context) and kind.length > length
            else table
            for kind, table in zip(self.templates, self.tables, strict=True)
        )
        return FeatureMap(self.templates, tuple(tables))

    def widened(self, index: NgramIndex) -> "FeatureMap":
        """The map for a vocabulary with more words at its end, which are treated as rare ones."""
        tables = []
        for kind, table in zip(self.templates, self.tables, strict=True):
            if extra := (kind.num_keys(index) or len(table)) - len(table):
                table = np.append(
                    table, np.full(extra, table[UNK] if kind.pooled else NOTHING, table.dtype)
                )
            tables.append(table)
        return FeatureMap(self.templates, tuple(tables))

    def joined(self, other: "FeatureMap", first_row: int) -> "FeatureMap":
        """Add the map of a new factor value, whose keys exceed all here, from `first_row` on."""
        tables = dict(zip(self.templates, self.tables, strict=True))
        for kind, table in zip(other.templates, other.tables, strict=True):
            tables[kind] = np.hstack(
                [tables.get(kind, table[:, :0]), table + np.array([[0], [first_row]])]
            )
        return FeatureMap(tuple(tables), tuple(tables.values()))

    def ngram_pairs(self, index: NgramIndex) -> Rows:
        """Each n-gram whose context has a row, as that row times the vocabulary plus its word."""
        pairs = [np.empty(0, np.int64)]
        for kind, table in zip(self.templates, self.tables, strict=True):
            if isinstance(kind, Context):
                contexts, words = np.divmod(index.keys[kind.length], index.vocabulary_size)
                rows = table[contexts].astype(np.int64)
                pairs.append((rows * index.vocabulary_size + words)[rows >= 0])
        return np.concatenate(pairs)

    def to_state(self) -> State:
        """A table whose rows simply count up is saved as a mark for each key that has one."""
        kinds = {template: kind for kind, template in TEMPLATES.items()}
        templates = [{"kind": kinds[type(item)], **asdict(item)} for item in self.templates]
        arrays = {}
        size = 0
        for number, table in enumerate(self.tables):
            if table.ndim == 1 and np.array_equal(table, _numbered(table >= 0, size)):
                arrays[f"kept.{number}"] = (table >= 0).view(np.uint8)
            else:
                arrays[f"rows.{number}"] = table
            size = max(size, _rows_in(table))
        return State({"templates": templates}, arrays)

    @classmethod
    def from_state(cls, state: State, index: NgramIndex) -> "FeatureMap":
        templates = []
        tables = []
        size = 0
        for number, spec in enumerate(state.header["templates"]):
            templates.append(_template(spec, index.order))
            num_keys = templates[-1].num_keys(index)
            name = f"rows.{number}"
            if num_keys is None:
                table = checks.ints(state.arrays, name, 2, None, below=MOST_KEYS)
                checks.keys({name: table[0]}, name)
            elif name in state.arrays:
                table = checks.ints(state.arrays, name, num_keys, least=NOTHING, dtype=np.int32)
            else:
                table = _numbered(checks.flags(state.arrays, f"kept.{number}", num_keys), size)
            tables.append(table)
            size = max(size, _rows_in(table))
        checks.require(len(tables) == len(state.arrays), "its templates are miscounted")
        return cls(tuple(templates), tuple(tables))


def _rows_in(table: Int[np.ndarray, "..."]) -> int:
    """One more than the table's highest row."""
    return 1 + int(np.atleast_2d(table)[-1].max(initial=NOTHING))


def _numbered(kept: Bool[np.ndarray, " keys"], first: int) -> Int[np.ndarray, " keys"]:
    return np.where(kept, np.cumsum(kept, dtype=np.int32) + (first - 1), NOTHING)


def _template(spec: dict[str, Any], order: int) -> Template:
    """The template that an entry of a model file describes."""
    fields = dict(spec)
    template = checks.typed(fields, TEMPLATES[fields.pop("kind")], "template")
    longest = {Context: order - 1, Values: 1}.get(type(template), LONGEST_WINDOW)
    slots = len(template.scales) if isinstance(template, Words) else 0
    fits = slots <= template.window <= longest and len(template.scales) == max(slots, 1)
    if isinstance(template, Places):
        fits &= min(template.places) > 0 and math.prod(template.key_shape) <= MOST_KEYS
    checks.require(fits and np.isfinite(template.scales).all(), f"no feature is {spec!r:.80}")
    return template
