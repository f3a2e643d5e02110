"""Word lists and hot words. Each entry is read whole, with its weight."""

import csv
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from statistics import fmean

from jlrlm.errors import InputError
from jlrlm.text import tables
from jlrlm.text.files import PathLike, name_of, plain_suffix
from jlrlm.text.lines import Lines
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.word_lists import COMMENT, read_word_list

Weighted = PathLike | Iterable[str] | Mapping[str, float]
Entry = tuple[int, str, str]  # A line, a word or a phrase, and the text of any weight.

TEXT_COLUMNS = ("word", "phrase", "term", "text")
WEIGHT_COLUMNS = ("weight", "count", "frequency", "freq", "bonus", "boost", "score")
LARGEST = 1e12
AOSP_STEP = 1.15  # In Android's word lists, one more in `f` is this many times as frequent.
LONGEST_MEAN_PHONE = 2.0  # In characters, without marks of stress and position.
_NUMBER = r"[-+\u2212]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?"
_AFTER_COLON = re.compile(r"(.*\S)\s+:([-+\u2212]?[0-9.,]+(?:[eE][-+]?[0-9]+)?)\s*")
_AFTER_COMMA = re.compile(rf'\s*(".*"|.*[^\s0-9])\s*[,;]({_NUMBER})\s*')
_DECIMAL_COMMA = re.compile(r",(?=[0-9]{1,2}$)")  # Three digits after it may be thousands.
_AOSP_HEADER = re.compile(r"\s*dictionary=")
_PHONE_MARKS = re.compile(r"_[BIES]$|[0-9\u02c8\u02cc\u02d0]")


def read_weighted(source: Weighted, default: float, encoding: str | None) -> dict[str, float]:
    """Each entry's weight. It is a table's second column, or follows a colon: `new york :3.5`."""
    if isinstance(source, Mapping):
        return {text: _checked(weight, repr(text)) for text, weight in source.items()}
    lines = _lines(source, encoding)
    return _weights(_named_columns(lines) or _entries(list(lines), source), default, source)


def read_weighted_words(source: Weighted, encoding: str | None) -> dict[str, float]:
    """The entries of a list or a lexicon, each with its relative frequency, by default 1."""
    if isinstance(source, Mapping):
        weights = read_weighted(source, 1.0, encoding)
    elif table := _named_columns(listed := _lines(source, encoding)):
        weights = _weights(table, 1.0, source)
    else:
        lines = ["" if COMMENT.match(line) else line for line in listed]
        rows = [fields for line in lines if (fields := line.split())]
        if rows and _AOSP_HEADER.match(rows[0][0]):
            return _aosp_words(lines, source)
        if rows and (_is_lexicon(rows) or _is_symbol_table(rows)):
            return dict.fromkeys(read_word_list(lines, Tokenizer(), None), 1.0)
        weights = _weights(_entries(_with_counts_last(lines, rows), source), 1.0, source)
    if weights and min(weights.values()) < 0:
        raise InputError(
            f"{name_of(source)}: {min(weights, key=weights.__getitem__)!r} has a negative weight. "
            f"A word list holds frequencies; to suppress a word, make it a hot word instead."
        )
    return weights


def _lines(source: PathLike | Iterable[str], encoding: str | None) -> Iterable[str]:
    return Lines(source, encoding) if isinstance(source, str | os.PathLike) else source


def _named_columns(lines: Iterable[str]) -> Iterator[Entry] | None:
    """The rows of a file whose header has usual names for both columns."""
    if not isinstance(lines, Lines):
        return None
    for names in product(TEXT_COLUMNS, WEIGHT_COLUMNS):
        if tables.has_columns(lines, names) and (kind := tables.table_format(lines, names)):
            rows = tables.read_rows(lines, kind, names)
            text, weight = names
            return (
                (n, str(tables.cell(row, text)), str(tables.cell(row, weight))) for n, row in rows
            )
    return None


def _entries(lines: Sequence[str], source: object) -> Iterator[Entry]:
    """Those of a list or a table without a header."""
    is_csv = isinstance(source, str | os.PathLike) and plain_suffix(source) == ".csv"
    delimiter = max(",;", key=lambda mark: sum(mark in line for line in lines))
    for number, line in enumerate(lines, 1):
        if match := _AFTER_COLON.fullmatch(line):
            cells = list(match.groups())
        elif "\t" in line.strip():
            cells = re.split(r"\t+", line.strip())
        elif is_csv:  # Excel may name its delimiter first.
            cells = [] if line.startswith("sep=") else next(csv.reader([line], delimiter=delimiter))
        elif match := _AFTER_COMMA.fullmatch(line):
            cells = [match[1].strip('"'), match[2]]
        else:
            cells = [line]
        text, weight, *_ = *cells, "", ""
        yield number, text, weight


def _weights(entries: Iterable[Entry], default: float, source: object) -> dict[str, float]:
    weights = {}
    for line, text, weight in entries:
        if text.strip():
            number = _DECIMAL_COMMA.sub(".", weight.strip()) or default
            weights[text.strip()] = _checked(number, f"{name_of(source)}, line {line}")
    return weights


def _checked(given: object, place: str) -> float:
    try:
        weight = float(given if isinstance(given, Real) else str(given).replace("\u2212", "-"))
    except ValueError:
        weight = math.nan
    if not abs(weight) <= LARGEST:
        raise InputError(f"{place}: the weight is {given!r:.30}. Give a number, as in 2.5.")
    return weight


def _is_lexicon(rows: Sequence[list[str]]) -> bool:
    """Whether each word is followed by its phones, and perhaps first by their probability."""
    phones = [_PHONE_MARKS.sub("", field) for row in rows for field in row[1:]]
    phones = [phone for phone in phones if phone.strip(".,:-+")]
    is_short = len(phones) >= 2 * len(rows) and fmean(map(len, phones)) <= LONGEST_MEAN_PHONE
    return is_short and not any(len(phone) > 1 and phone.istitle() for phone in phones[:9])


def _is_symbol_table(rows: Sequence[list[str]]) -> bool:
    """Kaldi's words.txt numbers its words from 0."""
    return all(row[1:] == [str(number)] for number, row in enumerate(rows))


def _with_counts_last(lines: list[str], rows: Sequence[list[str]]) -> list[str]:
    """A list of counts has one on every line: after the word, or before it as `uniq -c` writes."""
    if all(len(row) > 1 and re.fullmatch(_NUMBER, row[-1]) for row in rows):
        return [line if "\t" in line else "\t".join(line.rsplit(None, 1)) for line in lines]
    if all(len(row) > 1 and row[0].isdecimal() for row in rows):
        return ["\t".join(line.split(None, 1)[::-1]) for line in lines]
    return lines


def _aosp_words(lines: Sequence[str], source: object) -> dict[str, float]:
    """A `.combined` list of Android's keyboard, whose lines are like `word=mast,f=200`."""
    weights = {}
    for number, line in enumerate(lines, 1):
        fields = dict(field.partition("=")[::2] for field in line.strip().split(","))
        if "word" in fields and fields.get("not_a_word") != "true":
            level = _checked(fields.get("f", 0), f"{name_of(source)}, line {number}")
            weights[fields["word"]] = AOSP_STEP ** (min(level, 255) - 255)
    return weights
