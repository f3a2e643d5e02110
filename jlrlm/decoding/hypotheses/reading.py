"""A recogniser's output, as n-best lists or lattices. A file's first lines tell its format."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from jlrlm.decoding.hypotheses import nbest
from jlrlm.decoding.hypotheses.kaldi_lattices import read_kaldi_lattices
from jlrlm.decoding.hypotheses.lattice import Lattice
from jlrlm.decoding.hypotheses.slf import read_slf
from jlrlm.decoding.hypotheses.utterance_tables import opening_of, text_rows
from jlrlm.errors import InputError
from jlrlm.runtime.workers import ordered_map
from jlrlm.text import tables
from jlrlm.text.files import COMPRESSED_SUFFIXES, PathLike, display_name, plain_suffix
from jlrlm.text.lines import Lines

LATTICE_SUFFIXES = (".slf", ".lat", ".htk")
LIST_SUFFIXES = (".nbest", ".score")
COLUMNS = ("utterance", "score", "text")

# How each format opens, past any blank lines and comments. All else is a table.
_OPENINGS = {
    "slf": re.compile(r"(?!sep=)\w+=\S"),  # Excel may start a CSV file with "sep=;".
    "moses": re.compile(r"[^\s|]+ *\|\|\|"),
    "srilm": re.compile(r"NBestList\d|(-?\d[\d.e+-]* +){2}\d+\b"),
    "kaldi": re.compile(r"([^\s,;]+\n)+\d+(\s+\d+\s+\S|\s+[-\d.e+]+,|$)", re.MULTILINE),
}

Hypotheses = list[nbest.Hypothesis] | Lattice  # A list has the recogniser's own choice first.


class Utterance(NamedTuple):
    place: str
    hypotheses: Hypotheses


def read_utterances(
    paths: Sequence[PathLike], encoding: str | None, is_known: Callable[[str], bool], jobs: int = 1
) -> dict[str, Utterance]:
    """Utterances by name, from files and folders. `is_known` tells the model's words.

    Where each lattice has a file of its own, `jobs` processes share the reading.
    """
    files = list(chain.from_iterable(map(_files, paths)))
    are_lattices = all(plain_suffix(Path(file)) in LATTICE_SUFFIXES for file in files)
    read = partial(_read, encoding=encoding, is_known=is_known)
    contents = ordered_map(read, files, jobs if are_lattices and len(files) > 1 else 1)
    utterances: dict[str, Utterance] = {}
    for path, entries in zip(files, contents, strict=True):
        for place, key, hypotheses in entries:
            if key in utterances:
                raise InputError(
                    f"{place}: utterance {key!r} is also at {utterances[key].place}. "
                    f"Give each once."
                )
            utterances[key] = Utterance(place, hypotheses)
        if not entries:
            raise InputError(
                f"{display_name(path)} holds no hypotheses. Give an n-best list or a lattice."
            )
    if not utterances:
        raise InputError("There are no hypotheses. Give an n-best list or a lattice.")
    return utterances


def _read(
    path: PathLike, encoding: str | None, is_known: Callable[[str], bool]
) -> Sequence[tuple[str, str, Hypotheses]]:
    lines, file = Lines(path, encoding), Path(path)
    name, opening = lines.name, opening_of(lines)
    stem = (file.with_suffix("") if file.suffix in COMPRESSED_SUFFIXES else file).stem
    by_name = "slf" if lines.suffix in LATTICE_SUFFIXES else "table"
    match next((kind for kind, start in _OPENINGS.items() if start.match(opening)), by_name):
        case "slf":
            utterance, lattice = read_slf(lines, name, encoding, is_known)
            return [(f"{name}, line 1", utterance or stem, lattice)]
        case "kaldi":
            return list(read_kaldi_lattices(lines, name, is_known))
        case "moses":
            return list(nbest.gather(nbest.moses_entries(lines, name)))
        case "srilm":
            return list(nbest.gather(nbest.srilm_entries(lines, name, stem)))
    rows = text_rows(lines, tables.table_format(lines, COLUMNS) or "tsv", COLUMNS)
    return list(nbest.gather(nbest.table_entries(rows)))


def _files(path: PathLike) -> Sequence[PathLike]:
    """A folder stands for its lattices or, if it has none, its lists."""
    if not Path(path).is_dir():
        return [path]
    visible = [file for file in sorted(Path(path).iterdir()) if not file.name.startswith(".")]
    for suffixes in (LATTICE_SUFFIXES, LIST_SUFFIXES):
        if found := [file for file in visible if plain_suffix(file) in suffixes]:
            return found
    raise InputError(
        f"{path} holds no {', '.join(LATTICE_SUFFIXES + LIST_SUFFIXES)} files. "
        f"Name the files themselves."
    )
