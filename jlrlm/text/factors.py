"""Factor values and weights, from a table's columns or from the user."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, combinations
from typing import Any

import numpy as np
from jaxtyping import Int

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text import tables
from jlrlm.text.cells import match_column
from jlrlm.text.corpus import Corpus
from jlrlm.text.records import Record
from jlrlm.text.scopes import Label, Scopes

SEPARATOR = "|"
Given = Mapping[str, Any]  # From a factor to its value or values, as in a table's row.


def labels_in(row: Given | None, factors: Iterable[str]) -> tuple[Label, ...]:
    """A cell holds no value, one, or several: a list, or a string with `|` between them.

    >>> [str(label) for label in labels_in({"Topic": "007| NA", "role": ""}, ["topic", "role"])]
    ['topic=007', 'topic=NA']
    """
    labels = []
    for factor in factors:
        cell = tables.cell(row, factor)
        if isinstance(cell, str):
            cell = cell.split(SEPARATOR)
        for item in cell if isinstance(cell, list | tuple | set | np.ndarray) else [cell]:
            if isinstance(item, float) and item.is_integer():  # A data frame's 7, beside a gap.
                item = int(item)
            is_gap = not isinstance(item, str) and str(item) in ("None", "nan", "<NA>", "NaT")
            if not is_gap and (
                value := " ".join(str(item).encode(errors="replace").decode().split())
            ):
                labels.append(Label(factor, unicodedata.normalize("NFC", value)))
    return tuple(dict.fromkeys(labels))


def check_factor(name: str, factors: Sequence[str]) -> None:
    if name not in factors:
        advice = suggest(name, factors) if factors else "Train with --factors, or adapt."
        raise SettingError(f"The model has no factor {name!r}. {advice}")


def values_in(given: Given) -> dict[str, list[str]]:
    """Each factor's values as a list of strings, however they were given."""
    return {factor: [label.value for label in labels_in(given, [factor])] for factor in given}


def check_values(values: Mapping[str, Sequence[str]], factors: Mapping[str, Sequence[str]]) -> None:
    """Refuse a factor or a value that training never saw."""
    for factor, chosen in values.items():
        check_factor(factor, list(factors))
        for value in chosen:
            if value not in factors[factor]:
                advice = suggest(value, factors[factor])
                raise SettingError(f"Training never saw {factor}={value}. {advice}")


@dataclass
class Labeller:
    """Finds the values of each record for a trained model, and says once what it could not use.

    Attributes:
        fixed: Values for all records, which take the place of their factors' columns.
    """

    scopes: Scopes
    fixed: Given
    _rows: list[Given | None] = field(default_factory=list, init=False)
    _has_noticed: bool = field(default=False, init=False)

    def add(self, records: Sequence[Record]) -> None:
        if self.scopes:
            self._rows += [record.row for record in records]

    def attach(self, corpus: Corpus) -> Corpus:
        """The corpus of the records that were added since the last call, with their values."""
        if not self.scopes:
            return corpus
        values = self.values(self._rows)
        self._rows = []
        return replace(corpus, scopes=self.scopes, values=values)

    def values(self, rows: Sequence[Given | None]) -> Int[np.ndarray, "rows active"]:
        """The ids of each row's values. None stands for a sentence outside any table."""
        columns = [factor for factor in self.scopes.factors if factor not in self.fixed]
        fixed = labels_in(self.fixed, self.fixed)
        labels = [(*fixed, *labels_in(row, columns)) for row in rows]
        if not self._has_noticed and (faults := list(self._faults(rows, columns, labels))):
            self._has_noticed = True
            notice(f"Falling back to the general model where {', and where '.join(faults)}.")
        return self.scopes.encode(labels)

    def _faults(
        self, rows: Sequence[Given | None], columns: list[str], labels: list[tuple[Label, ...]]
    ) -> Iterator[str]:
        if new := [str(x) for x in dict.fromkeys(chain(*labels)) if x not in self.scopes.ids]:
            yield f"training never saw {', '.join(new[:3])}{' and others' * (len(new) > 3)}"
        absent = [f for f in columns if not any(r and match_column(f, map(str, r)) for r in rows)]
        if rows and rows[0] and absent:
            yield f"the table has no column {', '.join(absent)}"


@dataclass
class Columns:
    """Gathers the factor values and the weights of a training text, and numbers the values.

    Attributes:
        weight: The column that says how much each row counts.
        value_weights: For "FACTOR=VALUE", what the weight of each row that has it is multiplied by.
    """

    factors: tuple[str, ...]
    weight: str | None
    value_weights: Mapping[str, float]
    _labels: list[tuple[Label, ...]] = field(default_factory=list, init=False)
    _weights: list[float] = field(default_factory=list, init=False)
    _names: dict[str, None] = field(default_factory=dict, init=False)  # Of every column seen.
    _source: str = field(default="", init=False)

    @property
    def are_wanted(self) -> bool:
        return bool(self.factors or self.weight or self.value_weights)

    def add(self, records: Sequence[Record]) -> None:
        for record in records if self.are_wanted else ():
            self._source = record.source
            self._names.update(dict.fromkeys(map(str, record.row or ())))
            self._labels.append(labels_in(record.row, self.factors))
            self._weights.append(self._row_weight(record))

    def attach(self, corpus: Corpus) -> Corpus:
        """The corpus of the added records, with values and weights. A row of weight 0 goes."""
        if not self.are_wanted:
            return corpus
        for factor in self.factors:
            if not match_column(factor, self._names):
                no_table = "Factors need a table with a header."
                advice = suggest(factor, self._names) if self._names else no_table
                raise InputError(f"{self._source}: there is no column {factor!r}. {advice}")
        _notice_weak_factors(self._labels, self.factors)
        distinct = set(chain(*self._labels))
        scopes = Scopes.of(sorted(distinct, key=lambda x: (self.factors.index(x.factor), x.value)))
        values = scopes.encode(self._labels)
        weights = np.array(self._weights) * self._value_weights(scopes)[values].prod(axis=1)
        if not weights.any():
            raise InputError(f"{self._source}: every row has weight 0. Give some a weight above 0.")
        self._labels, self._weights = [], []  # Training has use for their memory.
        corpus = replace(corpus, scopes=scopes, values=values, weights=weights.astype(np.float32))
        return corpus.select((weights > 0).repeat(np.diff(corpus.bounds)))

    def _row_weight(self, record: Record) -> float:
        if self.weight is None:
            return 1.0
        if not match_column(self.weight, columns := list(map(str, record.row or ()))):
            raise InputError(
                f"{record.place}: there is no column {self.weight!r}. "
                f"{suggest(self.weight, columns)}"
            )
        cell = tables.cell(record.row, self.weight)
        return _weight(1 if cell is None or cell == "" else cell, record.place)

    def _value_weights(self, scopes: Scopes) -> np.ndarray:
        """The weight of each value, with a last 1 for no value."""
        ids = {str(label): at for label, at in scopes.ids.items()}
        weights = np.ones(len(scopes) + 1)
        for name, weight in self.value_weights.items():
            if name not in ids:
                advice = suggest(name, ids) if ids else "Name its column with --factors."
                raise SettingError(f"No row has {name}, which was given a weight. {advice}")
            weights[ids[name]] = _weight(weight, name)
        return weights


def _weight(cell: Any, place: str) -> float:
    try:
        weight = float(cell)
    except (TypeError, ValueError):
        weight = math.nan
    if not 0 <= weight <= 1e6:
        raise InputError(
            f"{place}: the weight is {cell!r:.30}. Give a number from 0 to a million, as in 2.5."
        )
    return weight


def _notice_weak_factors(labels: list[tuple[Label, ...]], factors: Sequence[str]) -> None:
    columns = {
        f: [frozenset(label.value for label in row if label.factor == f) for row in labels]
        for f in factors
    }
    for factor, cells in columns.items():
        counts = Counter(chain(*cells))
        if not counts:
            notice(f"The column {factor!r} is empty, so it is no factor.")
        elif len(counts) == 1 and all(cells):
            notice(
                f"Every row has the same {factor!r}, so it sets nothing apart, "
                f"and its keywords will mean little."
            )
        elif len(counts) > 0.9 * counts.total():
            notice(
                f"{factor!r} has a different value on nearly every row. One sentence cannot show "
                f"what is typical of a value, so its keywords will mean little."
            )
    for (first, a), (second, b) in combinations(columns.items(), 2):
        if 1 < len(set(a)) == len(set(b)) == len(set(zip(a, b, strict=True))):
            notice(
                f"{first!r} and {second!r} divide the rows in the same way. Nothing shows which of "
                f"them explains a word, so their keywords will mean little. Drop one."
            )
