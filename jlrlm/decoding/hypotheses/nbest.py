"""N-best lists: as tables, and as Moses and SRILM write them."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jlrlm.decoding.hypotheses.lattice import parse_number
from jlrlm.errors import InputError

NATS_PER_BYTELOG = 1024 * math.log(1.0001)  # The unit of SRILM's NBestList1.0.
_MOSES_SEGMENT = re.compile(r"\|\d+-\d+\|")  # The source span that -report-segmentation adds.


class Hypothesis(NamedTuple):
    text: str
    score: float  # A natural log score; higher is better.


class Entry(NamedTuple):
    """One line of a list. Of an utterance's entries, the recogniser chose the lowest `rank`."""

    place: str
    utterance: str
    rank: float
    hypothesis: Hypothesis


def table_entries(rows: Iterable[tuple[str, dict[str, str]]]) -> Iterator[Entry]:
    for place, row in rows:
        score = parse_number(row["score"], "the score is", place)
        rank = parse_number(row["rank"], "the rank is", place) if row.get("rank") else -score
        yield Entry(place, row["utterance"], rank, Hypothesis(row["text"], score))


def moses_entries(lines: Iterable[str], name: str) -> Iterator[Entry]:
    """Lines of `number ||| text ||| features ||| total`, and perhaps alignments."""
    for place, line in _placed(lines, name):
        fields = [field.strip() for field in line.split("|||")]
        if len(fields) < 4:
            raise InputError(
                f"{place}: expected 'number ||| text ||| features ||| score'. Mend that line."
            )
        score = parse_number(fields[3], "the score is", place)
        text = " ".join(_MOSES_SEGMENT.sub("", fields[1]).split())
        yield Entry(place, fields[0], -score, Hypothesis(text, score))


def srilm_entries(lines: Iterable[str], name: str, utterance: str) -> Iterator[Entry]:
    """One utterance's list, best first, in either of two forms.

    Lines of `acoustic language length words` are in log10, and only the acoustic score is kept.
    Below the header `NBestList1.0`, lines are `(total) words`.
    """
    has_totals = False
    for rank, (place, line) in enumerate(_placed(lines, name)):
        fields = line.split()
        if rank == 0 and line.startswith("NBestList"):
            if not (has_totals := line == "NBestList1.0"):
                raise InputError(
                    f"{place}: lists with word times are not read. Convert this one with SRILM's "
                    f"nbest2-to-nbest1."
                )
            continue
        if has_totals:
            unit, words = NATS_PER_BYTELOG, fields[1:]
        elif len(fields) >= 3 and fields[2].isdecimal():
            unit, words = math.log(10), fields[3:]
        else:
            raise InputError(
                f"{place}: expected two scores, the number of words, and the words. Mend that line."
            )
        score = unit * parse_number(fields[0].strip("()"), "the score is", place)
        text = " ".join(word for word in words if word not in ("<s>", "</s>"))
        yield Entry(place, utterance, rank, Hypothesis(text, score))


def gather(entries: Iterable[Entry]) -> Iterator[tuple[str, str, list[Hypothesis]]]:
    """Each utterance's place, name and hypotheses, with the recogniser's own choice first."""
    lists: dict[str, list[Entry]] = {}
    for entry in entries:
        if not entry.utterance:
            raise InputError(f"{entry.place}: the utterance is not named. Name it on every row.")
        lists.setdefault(entry.utterance, []).append(entry)
    for utterance, own in lists.items():
        ranked = sorted(own, key=lambda entry: entry.rank)
        yield own[0].place, utterance, [entry.hypothesis for entry in ranked]


def _placed(lines: Iterable[str], name: str) -> Iterator[tuple[str, str]]:
    stripped = enumerate(map(str.strip, lines), 1)
    return ((f"{name}, line {n}", line) for n, line in stripped if line and line[0] != "#")
