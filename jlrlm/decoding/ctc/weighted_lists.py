"""Word lists and hot words. Each entry is read whole, with its weight."""

import csv
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from statistics import fmean

from jlrlm.errors import InputError
from jlrlm.text.files import PathLike, name_of, plain_suffix
from jlrlm.text.lines import read_lines
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.word_lists import COMMENT, read_word_list

Weighted = PathLike | Iterable[str] | Mapping[str, float]
Entry = tuple[str, str | None]  # A word or a phrase, and the text of any weight.

LARGEST = 1e12
AOSP_STEP = 1.15  # In Android's word lists, one more in `f` is this many times as frequent.
LONGEST_MEAN_PHONE = 2.0  # In characters, without marks of stress and position.
_NUMBER = r"[-+\u2212]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?"
_AFTER_COLON = re.compile(r"(.*\S)\s+:([-+\u2212]?[0-9.,]+(?:[eE][-+]?[0-9]+)?)\s*")
_AFTER_COMMA = re.compile(rf'\s*(".*"|.*[^\s0-9])\s*[,;]({_NUMBER})\s*')
_AOSP_HEADER = re.compile(r"\s*dictionary=")
_PHONE_MARKS = re.compile(r"_[BIES]$|[0-9\u02c8\u02cc\u02d0]")


def read_weighted(source: Weighted, default: float, encoding: str | None) -> dict[str, float]:
    """Each entry's weight. It is a table's second column, or follows a colon: `new york :3.5`."""
    if isinstance(source, Mapping):
        return {text: _checked(weight, repr(text)) for text, weight in source.items()}
    return _weights(_entries(_lines(source, encoding), source), default, source)


def read_weighted_words(source: Weighted, encoding: str | None) -> dict[str, float]:
    """The entries of a list or a lexicon, each with its relative frequency, by default 1."""
    if isinstance(source, Mapping):
        weights = read_weighted(source, 1.0, encoding)
    else:
        lines = ["" if COMMENT.match(line) else line for line in _lines(source, encoding)]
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


def _lines(source: PathLike | Iterable[str], encoding: str | None) -> list[str]:
    return list(read_lines(source, encoding) if isinstance(source, str | os.PathLike) else source)


def _entries(lines: Sequence[str], source: object) -> Iterator[Entry]:
    """One for each line."""
    is_csv = isinstance(source, str | os.PathLike) and plain_suffix(source) == ".csv"
    delimiter = max(",;", key=lambda mark: sum(mark in line for line in lines))
    for line in lines:
        if match := _AFTER_COLON.fullmatch(line):
            yield match[1], match[2]
        elif "\t" in line.strip():
            text, weight, *_ = re.split(r"\t+", line.strip())
            yield text, weight
        elif is_csv:
            text, weight, *_ = [*next(csv.reader([line], delimiter=delimiter)), "", ""]
            yield text, weight.replace(",", ".") if delimiter == ";" else weight
        elif match := _AFTER_COMMA.fullmatch(line):
            yield match[1].strip('"'), match[2]
        else:
            yield line, None


def _weights(entries: Iterable[Entry], default: float, source: object) -> dict[str, float]:
    rows = [
        (n, text.strip(), (weight or "").strip()) for n, (text, weight) in enumerate(entries, 1)
    ]
    rows = [row for row in rows if row[1]]
    if len(rows) > 1 and re.fullmatch(r"[^0-9]+", rows[0][2]) and re.fullmatch(_NUMBER, rows[1][2]):
        del rows[0]  # A header.
    return {
        text: _checked(weight, f"{name_of(source)}, line {line}") if weight else default
        for line, text, weight in rows
    }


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
