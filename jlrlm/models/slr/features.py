"""From histories to rows of a table: the features x(h), and the contexts of the sparse part.

A *template* reads one kind of thing from a history and fills a fixed number of *slots* with its
keys. A `FeatureMap` gives a row to each key that training saw often enough. The low-rank part and
the sparse part each have one, so a new kind of feature is a new template and nothing else.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jlrlm.core.ngrams import NgramIndex, Rows, by_depth, named_by_depth
from jlrlm.formats.model_file import State
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import NOTHING


@dataclass(frozen=True, eq=False)
class View:
    """Histories, with the look-ups that templates share."""

    histories: Histories
    index: NgramIndex

    def words(self, width: int) -> Int[np.ndarray, "batch width"]:
        return self.histories.last(width, self.index.vocabulary_size)

    @cached_property
    def contexts(self) -> list[Rows]:
        return self.index.find_contexts(self.words(self.index.order - 1))


@dataclass(frozen=True, kw_only=True)
class Template:
    """What all templates have.

    Attributes:
        scales: The value of the feature in each slot.
        min_count: Keys seen less often get no row of their own.
        pooled: Whether such keys, and unseen ones, share one row instead of counting as zero.
    """

    scales: Sequence[float] = (1.0,)
    min_count: int = 1
    pooled: bool = False

    @property
    def window(self) -> int:
        """Words of history that it reads."""
        raise NotImplementedError

    def num_keys(self, index: NgramIndex) -> int:
        raise NotImplementedError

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

    def num_keys(self, index: NgramIndex) -> int:
        return index.vocabulary_size

    def keys(self, view: View) -> Int[np.ndarray, "batch slots"]:
        return view.words(self.window)[:, ::-1][:, self.skip :]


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


TEMPLATES: dict[str, type[Template]] = {"words": Words, "context": Context}


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """Templates, and for each the row of every key, or -1. Rows ascend with the keys."""

    templates: tuple[Template, ...]
    tables: tuple[Int[np.ndarray, " keys"], ...]

    @classmethod
    def fit(cls, templates: Sequence[Template], view: View) -> "FeatureMap":
        tables, size = [], 0
        for template in templates:
            keys = template.keys(view)
            counts = np.bincount(keys[keys >= 0], minlength=template.num_keys(view.index))
            kept = counts >= template.min_count
            own, others = size + np.cumsum(kept) - 1, size + kept.sum()
            is_pooled = template.pooled and counts[~kept].any()
            tables.append(np.where(kept, own, others if is_pooled else NOTHING).astype(np.int32))
            size = others + is_pooled
        return cls(tuple(templates), tuple(tables))

    @cached_property
    def size(self) -> int:
        return 1 + max((int(table.max(initial=NOTHING)) for table in self.tables), default=NOTHING)

    @property
    def window(self) -> int:
        return max((template.window for template in self.templates), default=0)

    @cached_property
    def scales(self) -> Float[np.ndarray, " slots"]:
        return np.array([x for template in self.templates for x in template.scales], np.float32)

    def rows(self, view: View) -> Int[np.ndarray, "batch slots"]:
        """The row in each slot, or -1."""
        rows = np.full((len(view.histories.words), len(self.scales)), NOTHING, np.int32)
        slot = 0
        for template, table in zip(self.templates, self.tables, strict=True):
            for keys in template.keys(view).T:
                filled = np.flatnonzero(keys >= 0)
                rows[filled, slot] = table[keys[filled]]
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

    def to_state(self) -> State:
        kinds = {template: kind for kind, template in TEMPLATES.items()}
        templates = [{"kind": kinds[type(item)], **asdict(item)} for item in self.templates]
        return State({"templates": templates}, named_by_depth("rows", self.tables))

    @classmethod
    def from_state(cls, state: State) -> "FeatureMap":
        specs = map(dict, state.header["templates"])
        templates = tuple(TEMPLATES[spec.pop("kind")](**spec) for spec in specs)
        return cls(templates, by_depth(state.arrays, "rows"))
