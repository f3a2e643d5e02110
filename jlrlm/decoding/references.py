"""Each utterance's transcript, as tables, Kaldi, sclite, HTK, Moses, PAGE and ALTO keep it."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from jlrlm.decoding.hypotheses.slf import unescaped
from jlrlm.decoding.hypotheses.utterance_tables import MLF_HEADER, opening_of, text_rows
from jlrlm.decoding.page_references import page_entries, pages_in
from jlrlm.errors import InputError
from jlrlm.text import tables
from jlrlm.text.files import PathLike, display_name
from jlrlm.text.lines import Lines
from jlrlm.text.page_xml import is_page_xml
from jlrlm.text.records import kaldi_words

# The two columns of a table: as we call them, and then as NeMo, Common Voice and others do.
NAME_COLUMNS = ("utterance", "audio_filepath", "path", "audio_file", "file_name")
TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript")

_NAME_LAST = re.compile(r"\(\s*([^\s()]+)(?: +-?\d+)?\s*\)$")  # Sphinx puts a score after the name.
_ALTERNATION = re.compile(r"\{[^{}/]*/[^{}]*\}")
_OPTIONAL_WORD = re.compile(r"(?<!\S)\(([^\s()]+)\)(?!\S)")
_FOLDER_OR_SUFFIX = re.compile(r"^.*[/\\]|\.[A-Za-z]\w{1,4}$")

Entry = tuple[str, str, str]  # A place in the file, an utterance's name, and its text.


def read_references(
    path: PathLike,
    names: Collection[str],
    encoding: str | None,
    places: Mapping[str, str] | None = None,
) -> list[str]:
    """What was said in each of `names`. A text may hold sclite's `{ one / another / @ }`.

    Args:
        places: Where each utterance was read, for the message if it has no reference.
    """
    references = read_transcripts(path, names, encoding, places, "reference")
    if not any(references):
        raise InputError(
            f"{display_name(path)}, line 1: no reference has any words. Give what was said."
        )
    return references


def read_transcripts(
    path: PathLike,
    names: Collection[str],
    encoding: str | None,
    places: Mapping[str, str] | None = None,
    what: str = "transcript",
) -> list[str]:
    """The text of each of `names`, in their order. The file must have exactly one for each."""
    name = display_name(path)
    find = _finder(names)
    texts: dict[str, str] = {}
    segments = Counter[str]()
    for place, written, text in _entries(path, encoding, names, find):
        # A manifest's rows may be segments of one file, which a batch numbers in order.
        stem = _FOLDER_OR_SUFFIX.sub("", written)
        key = find(written) or find(f"{stem}-{segments[stem]}")
        segments[stem] += 1
        if key is None or key in texts:
            fault = "has no hypotheses" if key is None else f"has a {what} already"
            raise InputError(
                f"{place}: utterance {written!r:.60} {fault}. Give one {what} for each utterance."
            )
        texts[key] = text
    for key in names:
        if key not in texts:
            place = f"{places[key]}: utterance" if places else "Utterance"
            raise InputError(f"{place} {key!r} has no {what} in {name}. Add one there.")
    return [texts[key] for key in names]


def _finder(names: Collection[str]) -> Callable[[str], str | None]:
    """Finds the utterance that a name means. HTK names one by a path: `data/u1.mfc`, `*/u1.lab`."""
    stems = {name: _FOLDER_OR_SUFFIX.sub("", name) for name in names}
    uses = Counter(stems.values())
    by_stem = {stem: name for name, stem in stems.items() if uses[stem] == 1}

    def find(written: str) -> str | None:
        if written in stems:
            return written
        match = by_stem.get(_FOLDER_OR_SUFFIX.sub("", written))
        # Speakers' folders tell recordings apart, as in TIMIT's faem0/sa1 and mbma1/sa1.
        folders = {path.split("/")[-2] for path in (written, match or "") if "/" in path}
        return match if len(folders - {"*"}) < 2 else None

    return find


def _entries(
    path: PathLike,
    encoding: str | None,
    names: Collection[str],
    find: Callable[[str], str | None],
) -> Iterable[Entry]:
    """The first line tells the format, by where it names an utterance."""
    if os.path.isdir(path):  # noqa: PTH112 - Path raises on a long name.
        return page_entries(pages_in(path, encoding), names)
    lines = Lines(path, encoding)
    if is_page_xml(lines):
        return page_entries([lines], names)
    first = opening_of(lines).partition("\n")[0]
    placed = ((f"{lines.name}, line {n}", line.strip()) for n, line in enumerate(lines, 1))
    last = _NAME_LAST.search(first)
    if first == MLF_HEADER:
        return _master_labels(placed, encoding)
    if first.startswith(";;") or (last and find(last[1])):
        return _sclite(placed)
    if first and find(first.split()[0]):
        return _kaldi(placed, find, kaldi_words(lines))
    key, text = columns = [
        next((column for column in usual if tables.has_columns(lines, [column])), usual[0])
        for usual in (NAME_COLUMNS, TEXT_COLUMNS)
    ]
    if kind := tables.table_format(lines, [key]):
        return ((at, row[key], row[text]) for at, row in text_rows(lines, kind, columns))
    if set(names) == set(map(str, range(len(names)))):  # Moses numbers the source's lines.
        numbered = ((place, str(n), line) for n, (place, line) in enumerate(placed))
        return (entry for entry in numbered if entry[2] or find(entry[1]))
    return _sclite(placed) if last else _kaldi(placed, find, kaldi_words(lines))


def _kaldi(
    placed: Iterable[tuple[str, str]],
    find: Callable[[str], str | None],
    words_of: Callable[[list[str]], str],
) -> Iterator[Entry]:
    """`name words`."""
    for place, line in placed:
        name, *words = line.split() or ["#"]
        if not name.startswith("#") or find(name):
            yield place, name, words_of(words)


def _sclite(placed: Iterable[tuple[str, str]]) -> Iterator[Entry]:
    """`words (name)`. A word in brackets, such as `(uh)`, may be left out."""
    for place, line in placed:
        if not line or line.startswith(";;"):
            continue
        if not (last := _NAME_LAST.search(line)):
            raise InputError(f"{place}: the line does not end with a name, as (u1). Add one.")
        text = _ALTERNATION.sub(lambda a: re.sub(r"[{/}]", r" \g<0> ", a[0]), line[: last.start()])
        yield place, last[1], " ".join(_OPTIONAL_WORD.sub(r"{ \1 / @ }", text).split())


def _master_labels(placed: Iterable[tuple[str, str]], encoding: str | None) -> Iterator[Entry]:
    """HTK's MLF: a quoted name, a line of `[start end] word [score]` for each word, and a dot."""
    opened: tuple[str, str] | None = None
    words: list[str] = []
    for place, line in placed:
        if not line or line == MLF_HEADER:
            continue
        if opened is None:
            opened = (place, line.strip('"'))
            words = []
        elif line == ".":
            yield *opened, " ".join(words)
            opened = None
        else:
            fields = line.split()
            is_timed = len(fields) > 2 and fields[0].isdecimal() and fields[1].isdecimal()
            words.append(unescaped(fields[2 * is_timed], encoding, place))
    if opened:
        raise InputError(f"{opened[0]}: no line with a dot ends these labels. Add one.")
