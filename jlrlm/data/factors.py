"""Factor values and weights, from a table's columns or from the user."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, combinations
from typing import Any

import numpy as np

from jlrlm.data.documents import Documents
from jlrlm.data.reading import Chunk, read_corpus
from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.formats import tables
from jlrlm.formats.records import Record
from jlrlm.formats.tables import match_column
from jlrlm.text.corpus import Corpus
from jlrlm.text.scopes import Label, Scopes
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import Vocabulary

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


@dataclass
class Labeller:
    """Finds the values of each record for a trained model, and says once what it could not use.

    Attributes:
        given: Values for all records, which take the place of their factors' columns.
        documents: Marks the text's documents, for a model with a cache.
    """

    scopes: Scopes
    given: Given
    documents: Documents | None = None
    _has_noticed: bool = field(default=False, init=False)

    def values(self, rows: Sequence[Given | None]) -> np.ndarray:
        from_rows = [factor for factor in self.scopes.factors if factor not in self.given]
        fixed = labels_in(self.given, self.given)
        labels = [(*fixed, *labels_in(row, from_rows)) for row in rows]
        if not self._has_noticed:
            new = [
                str(label)
                for label in dict.fromkeys(chain(*labels))
                if label not in self.scopes.ids
            ]
            absent = [
                f
                for f in from_rows
                if rows
                and rows[0]
                and not any(row and match_column(f, map(str, row)) for row in rows)
            ]
            faults = [
                f"training never saw {', '.join(new[:3])}{' and others' * (len(new) > 3)}"
            ] * bool(new)
            faults += [f"the table has no column {', '.join(absent)}"] * bool(absent)
            if faults:
                self._has_noticed = True
                notice(f"Falling back to the general model where {', and where '.join(faults)}.")
        return self.scopes.encode(labels)

    def encode(self, chunk: Chunk, vocabulary: Vocabulary) -> Corpus:
        corpus = Corpus.encode(chunk.sentences, vocabulary)
        if self.documents:
            corpus = self.documents.marked(corpus, chunk.records, chunk.sentences)
        if not self.scopes:
            return corpus
        return replace(
            corpus, scopes=self.scopes, values=self.values([r.row for r in chunk.records])
        )

    def read(self, records: Iterable[Record], tokenizer: Tokenizer, source: object) -> Corpus:
        """All of a text, with every word in its vocabulary."""
        if not self.scopes:
            return read_corpus(records, tokenizer, source, self.documents)
        kept = [record for record in records if tokenizer.split(record.text)]
        values = self.values([record.row for record in kept])
        corpus = read_corpus(kept, tokenizer, source, self.documents)
        return replace(corpus, scopes=self.scopes, values=values)


@dataclass(frozen=True)
class Columns:
    """The columns that training reads beside the text.

    Attributes:
        value_weights: For "FACTOR=VALUE", what the weight of each row that has it is multiplied by.
    """

    factors: tuple[str, ...]
    weight: str | None
    value_weights: Mapping[str, float]
    documents: Documents | None = None

    def read(self, records: Iterable[Record], tokenizer: Tokenizer, source: object) -> Corpus:
        if not (self.factors or self.weight or self.value_weights):
            return read_corpus(records, tokenizer, source, self.documents)
        labels, weights, columns = list[tuple[Label, ...]](), list[float](), dict[str, None]()
        last_source = ""

        def noted() -> Iterator[Record]:
            nonlocal last_source
            for record in records:
                if tokenizer.split(record.text):
                    last_source = record.source
                    columns.update(dict.fromkeys(map(str, record.row or ())))
                    labels.append(labels_in(record.row, self.factors))
                    weights.append(self._row_weight(record))
                    yield record

        corpus = read_corpus(noted(), tokenizer, source, self.documents)
        for factor in self.factors:
            if not match_column(factor, columns):
                advice = (
                    suggest(factor, columns) if columns else "Factors need a table with a header."
                )
                raise InputError(f"{last_source}: there is no column {factor!r}. {advice}")
        ranks = {factor: rank for rank, factor in enumerate(self.factors)}
        ordered = sorted(set(chain(*labels)), key=lambda label: (ranks[label.factor], label.value))
        scopes = Scopes(tuple(ordered))
        _notice_weak_factors(labels, self.factors)
        values = scopes.encode(labels)
        scaled = np.array(weights) * self._value_weights(scopes)[values].prod(axis=1)
        corpus = replace(corpus, scopes=scopes, values=values, weights=scaled.astype(np.float32))
        if not scaled.any():
            raise InputError(f"{last_source}: every row has weight 0. Give some a weight above 0.")
        return corpus.select((scaled > 0).repeat(np.diff(corpus.bounds)))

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
        """By value, with a last 1 for no value."""
        ids, weights = (
            {str(label): at for label, at in scopes.ids.items()},
            np.ones(len(scopes) + 1),
        )
        for name, weight in self.value_weights.items():
            if name not in ids:
                advice = suggest(name, ids) if ids else "Name its column with --factors."
                raise SettingError(f"No row has {name}, which was given a weight. {advice}")
            weights[ids[name]] = _weight(weight, name)
        return weights


def _weight(given: Any, place: str) -> float:
    try:
        weight = float(given)
    except (TypeError, ValueError):
        weight = math.nan
    if not 0 <= weight <= 1e6:
        raise InputError(
            f"{place}: the weight is {given!r:.30}. Give a number from 0 to a million, as in 2.5."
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
