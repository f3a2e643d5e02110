"""A recogniser's output, as n-best lists or lattices, and the references to judge it by."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from jlrlm.errors import InputError
from jlrlm.formats import tables
from jlrlm.formats.files import COMPRESSED_SUFFIXES, PathLike, display_name, plain_suffix
from jlrlm.formats.lattice import Lattice, is_lattice, read_lattice
from jlrlm.formats.lines import read_lines

LATTICE_SUFFIXES = (".slf", ".lat", ".htk")


class Hypothesis(NamedTuple):
    text: str
    score: float  # A natural log score; higher is better.


class Utterance(NamedTuple):
    place: str
    choices: list[Hypothesis] | Lattice  # A list has the recogniser's own choice first.


def read_utterances(paths: Sequence[PathLike], encoding: str | None) -> dict[str, Utterance]:
    """Utterances by name, from n-best tables, lattice files, and folders of lattices."""
    utterances: dict[str, Utterance] = {}
    for path in chain.from_iterable(map(_files, paths)):
        name, (top, lines) = display_name(path), _peek(path, encoding)
        if is_lattice(top) or plain_suffix(path) in LATTICE_SUFFIXES:
            whole = Path(path)
            stem = (whole.with_suffix("") if whole.suffix in COMPRESSED_SUFFIXES else whole).stem
            lattice = read_lattice(lines, name, stem)
            found = {lattice.name: Utterance(f"{name}, line 1", lattice)}
        else:
            found = _read_lists(_rows(lines, top, path, ["utterance", "score", "text"]))
        if not found:
            raise InputError(f"{name} holds no hypotheses. Give an n-best table or a lattice.")
        for key, utterance in found.items():
            if utterances.setdefault(key, utterance) is not utterance:
                raise InputError(
                    f"{utterance.place}: utterance {key!r} is also at {utterances[key].place}. "
                    f"Give each once."
                )
    return utterances


def read_references(
    path: PathLike, utterances: dict[str, Utterance], encoding: str | None
) -> list[str]:
    """The text of each utterance, from a table or from lines of a name and then its words."""
    name, (top, lines) = display_name(path), _peek(path, encoding)
    if re.search(
        r'\A\s*[{[]|(^|[\t,;])[ "]*utterance[ "]*($|[\t,;])',
        "\n".join(top),
        re.IGNORECASE | re.MULTILINE,
    ):
        entries = (
            (place, row["utterance"], row["text"])
            for place, row in _rows(lines, top, path, ["utterance", "text"])
        )
    else:
        split = ((number, _name_first(line, utterances)) for number, line in enumerate(lines, 1))
        entries = (
            (f"{name}, line {n}", words[0], " ".join(words[1:])) for n, words in split if words
        )
    references: dict[str, str] = {}
    for place, key, text in entries:
        if key not in utterances or key in references:
            fault = "has a reference already" if key in references else "has no hypotheses"
            raise InputError(
                f"{place}: utterance {key!r} {fault}. Give one reference for each utterance."
            )
        references[key] = text
    for key, utterance in utterances.items():
        if key not in references:
            raise InputError(
                f"{utterance.place}: utterance {key!r} has no reference in {name}. Add one there."
            )
    if not any(references.values()):
        raise InputError(f"{name}, line 1: no reference has any words. Give what was said.")
    return [references[key] for key in utterances]


def _name_first(line: str, utterances: dict[str, Utterance]) -> list[str]:
    """A line's fields, from `name words` as Kaldi has it or `words (name)` as sclite does."""
    fields = line.split()
    if fields and fields[0] not in utterances and re.fullmatch(r"\(.+\)", fields[-1]):
        return [fields[-1][1:-1], *fields[:-1]]
    return fields


def _files(path: PathLike) -> list[PathLike]:
    if not Path(path).is_dir():
        return [path]
    found: list[PathLike] = [
        file for file in sorted(Path(path).iterdir()) if plain_suffix(file) in LATTICE_SUFFIXES
    ]
    if not found:
        raise InputError(
            f"{path} holds no {', '.join(LATTICE_SUFFIXES)} files. Name the files themselves."
        )
    return found


def _peek(path: PathLike, encoding: str | None) -> tuple[list[str], Iterator[str]]:
    lines = read_lines(path, encoding)
    top = list(islice(lines, tables.HEADER_WITHIN))
    return top, chain(top, lines)


def _rows(
    lines: Iterator[str], top: list[str], path: PathLike, required: list[str]
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row's place, and the required cells and any `rank` as text."""
    name = display_name(path)
    if "".join(top).lstrip().startswith(("{", "[")):
        rows = tables.read_json_lines(lines, name)
    else:
        rows = tables.read_delimited(
            lines, name, "csv" if plain_suffix(path) == ".csv" else "tsv", required
        )
    for line, row in rows:
        place, cells = f"{name}, line {line}", {}
        for wanted in (*required, "rank"):
            if (column := tables.match_column(wanted, row)) is not None:
                cells[wanted] = _as_text(row[column])
            elif wanted in required:
                raise tables.missing_column(place, wanted, row)
        yield place, cells


def _as_text(cell: Any) -> str:
    return (
        " ".join(map(str, cell))
        if isinstance(cell, list)
        else ""
        if cell is None
        else str(cell).strip()
    )


def _read_lists(rows: Iterable[tuple[str, dict[str, str]]]) -> dict[str, Utterance]:
    places: dict[str, str] = {}
    ranked: dict[str, list[tuple[float, Hypothesis]]] = {}
    for place, row in rows:
        if not row["utterance"]:
            raise InputError(f"{place}: the utterance is not named. Name it on every row.")
        score = _number(row, "score", place)
        rank = _number(row, "rank", place) if row.get("rank") else -score
        places.setdefault(row["utterance"], place)
        ranked.setdefault(row["utterance"], []).append((rank, Hypothesis(row["text"], score)))
    return {
        key: Utterance(places[key], [choice for _, choice in sorted(choices, key=lambda c: c[0])])
        for key, choices in ranked.items()
    }


def _number(row: dict[str, str], column: str, place: str) -> float:
    try:
        value = float(row[column].replace("\u2212", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{place}: the {column} {row[column]!r:.30} is not a number. Write it as in -12.5."
        )
    return value
