"""Errors in words and characters, the fewest that a lattice allows, and how sure a gain is.

A reference may offer several readings, in sclite's notation: `{ um / uh / @ }`, where `@` is none.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from jlrlm.decoding.hypotheses.lattice import Lattice
from jlrlm.errors import notice
from jlrlm.text.alphabet import UNKNOWN_CHARACTER
from jlrlm.text.fillers import is_tag
from jlrlm.text.respelling import spells, stops_in
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK

RESAMPLES = 2000
SYNTAX = ("{", "/", "}", "@")
FEW_UNWRITABLE = 0.02  # A share of the references' words.


class ErrorRates(NamedTuple):
    """Word error rates, in per cent.

    Attributes:
        oracle: Of the hypotheses that are closest to the references.
        gain_interval: Holds `before - after` with 95% confidence, by a bootstrap over utterances.
            It is NaN if there is only one.
    """

    before: float
    after: float
    oracle: float
    gain_interval: tuple[float, float]
    words: int
    utterances: int


class Control(NamedTuple):
    """What ranking n-best lists again achieves with no language model, by their lengths alone.

    Attributes:
        errors: `before` is the control's rate, so the interval is of the model's gain on it.
    """

    weights: dict[str, float]
    errors: ErrorRates

    def to_dict(self) -> dict[str, object]:
        return {**self.weights, "errors": self.errors._asdict()}


class Errors(NamedTuple):
    """In each, `before` is greedy decoding's rate, and `oracle` the best of a short list's."""

    words: ErrorRates
    characters: ErrorRates

    @classmethod
    def of(
        cls, greedy: Sequence[str], lists: Sequence[Sequence[str]], references: Sequence[str]
    ) -> "Errors":
        """Each of `lists` has the transcript first."""
        rates = []
        for count in (word_errors, character_errors):
            found = [[count(t, r) for t in own] for own, r in zip(lists, references, strict=True)]
            before, lengths = map(count, greedy, references), (count("", r) for r in references)
            after, oracle = [own[0] for own in found], list(map(min, found))
            rates.append(error_rates(list(before), after, oracle, list(lengths)))
        return cls(*rates)


def scored_form(text: str, tokenizer: Tokenizer, characters: str = "") -> str:
    """A text as errors are counted in it: normalised, and without marks or tags like `[noise]`.

    A tag stays if the recogniser's `characters`, or else the model's alphabet, can spell it.
    """
    characters = characters or tokenizer.alphabet or ""
    tokenizer, words = replace(tokenizer, verbatim=True), []
    for word in text.split():
        if is_tag(word) and (word in MARKS or not spells(characters, word)):
            continue
        # A word that an alphabet cannot spell still counts, and a reference keeps its readings.
        own = tokenizer.normalise(word)
        is_lost = MARKS[UNK] in own or UNKNOWN_CHARACTER in own
        words += [word] if is_lost or (word in SYNTAX and "{" in text) else own.split()
    return " ".join(words)


def without_punctuation(text: str) -> str:
    """Apostrophes and hyphens stay, as they spell words; and so do a reference's readings."""
    stops = dict.fromkeys(map(ord, stops_in(text)), " ")
    has_readings = "{" in text
    words = (w if has_readings and w in SYNTAX else w.translate(stops) for w in text.split())
    return " ".join(" ".join(words).split())


def unwritten_marks(transcripts: Iterable[str], references: Iterable[str]) -> str:
    """The references' punctuation that no transcript has, if it is common enough to matter."""
    words = [word for text in references for word in text.split() if word not in SYNTAX]
    marks = set(stops_in("".join(words))).difference(*transcripts)
    is_common = sum(not marks.isdisjoint(word) for word in words) > FEW_UNWRITABLE * len(words)
    return " ".join(sorted(marks)) if is_common else ""


def notice_unwritable(references: Iterable[str], characters: Iterable[str]) -> None:
    """Of references with punctuation or digits that are not among the recogniser's `characters`."""
    words = [word for text in references for word in text.split() if word not in SYNTAX]
    foreign = {own for own in set("".join(words)).difference(characters) if not own.isalpha()}
    lost = [word for word in words if not foreign.isdisjoint(word)]
    if len(lost) > FEW_UNWRITABLE * len(words):
        notice(
            f"{len(lost):,} of the references' {len(words):,} words, such as {lost[0]!r:.40}, have "
            f"punctuation or digits that the recogniser does not write, and count as errors. "
            f"Remove the punctuation, and write numbers as words."
        )


def word_errors(hypothesis: str, reference: str) -> int:
    """The edit distance to the closest reading of the reference.

    >>> word_errors("a red box", "{ the / a } { big / @ } red fox")
    1
    """
    if "{" not in reference:
        return Levenshtein.distance(hypothesis.split(), reference.split())
    readings = _Readings(reference)
    return reduce(readings.advance, hypothesis.split(), readings.first_row())[-1]


def character_errors(hypothesis: str, reference: str) -> int:
    """The edit distance in letters and gaps.

    >>> character_errors("redfox", "red fox"), character_errors("a box", "{ the / a } fox")
    (1, 1)
    """
    if "{" not in reference:
        return Levenshtein.distance(hypothesis, reference)
    return word_errors(_spelled_out(hypothesis), _spelled_out(reference))


def _spelled_out(text: str) -> str:
    return " ".join(word if word in SYNTAX else " ".join([*word, "<gap>"]) for word in text.split())


def reference_length(reference: str) -> int:
    """The words of its shortest reading."""
    return word_errors("", reference)


def oracle_errors(lattice: Lattice, reference: str, normalise: Callable[[str], str]) -> int:
    """The edit distance of the closest path: one row of the usual table at each node."""
    readings = _Readings(reference)
    said = set(reference.split())
    # All wrong words cost the same, so a node's many links need few different rows.
    words = {
        label: tuple(word if word in said else "" for word in normalise(label).split())
        for label in lattice.words
    }
    rows = {0: readings.first_row()}
    for source, links in groupby(lattice.links, attrgetter("source")):
        advanced = cache(partial(_advanced, readings, rows.pop(source)))
        for link in links:
            row = advanced(words[link.word] if link.word else ())
            if (other := rows.setdefault(link.target, row)) != row:
                rows[link.target] = list(map(min, other, row))
    return rows[lattice.end][-1]


def _advanced(readings: "_Readings", row: list[int], words: tuple[str, ...]) -> list[int]:
    return reduce(readings.advance, words, row)


class _Readings:
    """A reference as an acyclic graph, whose nodes are the columns of the edit distance table."""

    def __init__(self, reference: str) -> None:
        words = reference.split()
        depths = np.cumsum([0, *((word == "{") - (word == "}") for word in words)])
        has_alternations = "/" in words and depths.min() == depths[-1] == 0
        self.arcs: list[tuple[int, int, str | None]] = []  # Source, target and word; by target.
        # Where each open `{` began, and its branches' ends.
        forks: list[tuple[int, list[int]]] = []
        node = 0
        for target, word in enumerate(words, 1):
            sources: list[int] = [node]
            is_syntax = (has_alternations and word == "{") or (forks and word in ("/", "}", "@"))
            if is_syntax and word == "{":
                forks.append((node, []))
            elif is_syntax and word == "/":
                forks[-1][1].append(node)
                sources = [forks[-1][0]]
            elif is_syntax and word == "}":
                sources += forks.pop()[1]
            self.arcs += [(source, target, None if is_syntax else word) for source in sources]
            node = target
        self.size = node + 1

    def first_row(self) -> list[int]:
        """The errors of an empty hypothesis, up to each node."""
        row = [0] + [self.size] * (self.size - 1)
        for source, target, own in self.arcs:
            row[target] = min(row[target], row[source] + (own is not None))
        return row

    def advance(self, row: list[int], word: str) -> list[int]:
        """The row after one more word of the hypothesis."""
        new = [errors + 1 for errors in row]  # The word is an insertion.
        for source, target, own in self.arcs:
            if own is None:
                new[target] = min(new[target], new[source])
            else:
                new[target] = min(new[target], new[source] + 1, row[source] + (own != word))
        return new


def error_rates(
    before: Sequence[int], after: Sequence[int], oracle: Sequence[int], lengths: Sequence[int]
) -> ErrorRates:
    """From each utterance's errors, and the length of its reference."""
    rng, saved, sizes = np.random.default_rng(0), np.subtract(before, after), np.array(lengths)
    samples = (rng.integers(len(sizes), size=len(sizes)) for _ in range(RESAMPLES))
    gains = [100 * saved[sample].sum() / max(sizes[sample].sum(), 1) for sample in samples]
    low, high = np.percentile(gains, [2.5, 97.5]).tolist() if len(sizes) > 1 else [math.nan] * 2
    first, second, least = (
        100 * sum(errors) / max(sum(lengths), 1) for errors in (before, after, oracle)
    )
    return ErrorRates(first, second, least, (low, high), sum(lengths), len(lengths))
