"""Word lists and hot words, in which a line may end in a weight."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from numbers import Real

from jlrlm.errors import InputError
from jlrlm.text.files import PathLike, name_of
from jlrlm.text.lines import read_lines
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.word_lists import read_word_list

Weighted = PathLike | Iterable[str] | Mapping[str, float]

LARGEST = 1e12
_WEIGHTED = re.compile(r"(.*\S)(?: *\t\s*|\s+:)([-+\u2212]?[0-9.,]+(?:[eE][-+]?[0-9]+)?)\s*")


def read_weighted(source: Weighted, default: float, encoding: str | None) -> dict[str, float]:
    """Each entry's weight. In a line it follows a tab, or a space and a colon: `new york :3.5`."""
    if isinstance(source, Mapping):
        return {text: _checked(weight, repr(text)) for text, weight in source.items()}
    lines = read_lines(source, encoding) if isinstance(source, str | os.PathLike) else source
    weights = {}
    for number, line in enumerate(lines, 1):
        if match := _WEIGHTED.fullmatch(line):
            weights[match[1].strip()] = _checked(match[2], f"{name_of(source)}, line {number}")
        elif line.strip():
            weights[line.strip()] = default
    return weights


def _checked(given: object, place: str) -> float:
    try:
        weight = float(given if isinstance(given, Real) else str(given).replace("\u2212", "-"))
    except ValueError:
        weight = math.nan
    if not abs(weight) <= LARGEST:
        raise InputError(f"{place}: the weight is {given!r:.30}. Give a number, as in 2.5.")
    return weight


def read_weighted_words(source: Weighted, encoding: str | None) -> dict[str, float]:
    """The words of a list or a lexicon, each with its relative frequency, by default 1."""
    if not (entries := read_weighted(source, 1.0, encoding)):
        return {}
    if min(entries.values()) < 0:
        raise InputError(
            f"{name_of(source)}: {min(entries, key=entries.__getitem__)!r} has a negative weight. "
            f"A word list holds frequencies; to suppress a word, make it a hot word instead."
        )
    weights = {entry.split()[0]: weight for entry, weight in entries.items() if entry.strip()}
    return {word: weights.get(word, 1.0) for word in read_word_list(entries, Tokenizer(), None)}
