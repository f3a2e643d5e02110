"""Text that a toolkit keeps among ids or annotations, which must not be learned as words."""

import re
from collections.abc import Callable, Iterator
from itertools import chain

from jlrlm.errors import InputError, notice
from jlrlm.formats import bad_rows
from jlrlm.formats.lines import Lines
from jlrlm.formats.tables import Row

SUFFIXES = {".conllu": "conllu", ".conllup": "conllu", ".trn": "trn"}
CONLLU_COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
NOT_A_WORD = re.compile(r"\d+[-.]\d+")  # CoNLL-U's id of a multiword token or of an empty node.
_CONLLU_ROW = re.compile(  # An id, and a head in the seventh of at least ten columns.
    r"\d+([-.]\d+)?((\t[^\t]*){5}\t(\d+|_)(\t[^\t]*){3}|( +\S+){5} +(\d+|_)( +\S+){3} *$)"
)
_FEWEST_TO_JUDGE = 3  # Lines.
_NOT_SENTENCES = {  # By how the file begins.
    r"(?s:.*\n)?\\data\\\s+ngram\s+1\s*=": "an ARPA model",
    r"(?i:<!doctype html|<html|<\?xml)": "HTML or XML",
    r"WEBVTT|\d+\n\d[\d:,.]+ --> ": "subtitles",
    r'File type = "ooTextFile': "a Praat TextGrid",
    r"#!MLF!#": "an HTK label file",
    r"(#.*\n)*+VERSION=\d": "an HTK lattice",
    r"(;;.*\n)*+(\S+ +\w+ +(\S+ +)?\d+\.\d+ +\d+\.\d+ .*\n){2}": "time-marked text (CTM or STM)",
    r"-DOCSTART-": "tagged text",
}


def format_of(lines: Lines) -> str | None:
    """One of `READERS`, if the name or the first row says so."""
    if lines.suffix == ".trn" and not any(map(_ends_in_id, lines.top)):
        return None  # It is also a name for any training text.
    return SUFFIXES.get(lines.suffix) or ("conllu" if is_conllu(lines.top) else None)


def is_conllu(top: list[str]) -> bool:
    first = next((line for line in top if line.strip() and line[0] != "#"), "")
    return bool(_CONLLU_ROW.match(first)) or "".join(top[:1]).startswith("# global.columns")


def check_plain(lines: Lines) -> None:
    """Refuse what is surely not a sentence a line, and give notice of what is probably not."""
    top = "\n".join(lines.top).lstrip() + "\n"
    found = [what for start, what in _NOT_SENTENCES.items() if re.match(start, top)]
    if found or lines.suffix in (".conll", ".iob", ".bio"):
        raise InputError(
            f"{lines.name} is {[*found, 'tagged text'][0]}, not a sentence a line. Check the order "
            f"of the arguments, or extract its text. To read it as it is, give --format text."
        )
    filled = [line for line in lines.top if line.strip()]
    if len(filled) < _FEWEST_TO_JUDGE:
        return
    firsts = {word for line in filled if re.search(r"[\d_]", word := line.split(None, 1)[0])}
    if len(firsts) == len(filled):
        fault, cure = "starts with what looks like an id", "give --format kaldi"
    elif all(map(_ends_in_id, filled)):
        fault, cure = "ends with what looks like an id", "give --format trn"
    elif all("\t" in line.strip() for line in filled):
        fault, cure = "has columns", "name them in a header and give --text-column"
    else:
        return
    notice(f"Each line of {lines.name} {fault}, but is read whole. To read only the text, {cure}.")


def conllu_columns(first_line: str) -> tuple[str, ...]:
    """CoNLL-U Plus declares its own."""
    before, _, names = first_line.partition("# global.columns =")
    return tuple(names.lower().split()) if names.strip() and not before else CONLLU_COLUMNS


def _read_conllu(lines: Lines) -> Iterator[Row]:
    """Each sentence's word forms. Its comments, such as `sent_id` and `newdoc id`, are columns."""
    names = conllu_columns("".join(lines.top[:1]))
    row, words, start = dict[str, str](), list[str](), 0
    form = names.index("form") if "form" in names else 0
    for number, line in enumerate(chain(lines, [""]), 1):
        cells = line.split("\t") if "\t" in line else line.split()
        is_comment = line.startswith("#") and (form > 0 or "\t" not in line)
        if words and (is_comment or not line.strip() or (names[0], cells[0]) == ("id", "1")):
            yield start, row | {"text": " ".join(words)}
            row, words = {key: row[key] for key in row if key == "newdoc id"}, []
        if is_comment and "=" in line:
            key, value = map(str.strip, line[1:].split("=", 1))
            row[key] = value
        elif is_comment or not line.strip() or (form and NOT_A_WORD.fullmatch(cells[0])):
            continue
        elif len(cells) > form:
            start = start if words else number
            words.append(cells[form])
        else:
            bad_rows.reject(lines.name, number, "there is no word form", "Mend the line")


def _read_kaldi(lines: Lines) -> Iterator[Row]:
    """An utterance's id, and then its words."""
    for number, line in enumerate(lines, 1):
        if fields := line.split(None, 1):
            yield number, {"utterance": fields[0], "text": "".join(fields[1:])}


def _read_trn(lines: Lines) -> Iterator[Row]:
    """An utterance's words, and then its id in brackets, as sclite and Sphinx have it."""
    for number, line in enumerate(lines, 1):
        if _ends_in_id(line):
            text, _, utterance = line.rstrip()[:-1].rpartition("(")
            yield number, {"utterance": utterance, "text": text.rstrip()}
        elif line.strip():
            bad_rows.reject(lines.name, number, "there is no id at its end", "Add one in brackets")


def _ends_in_id(line: str) -> bool:
    return bool(re.search(r"(^|\s)\([^\s()]+\)\s*$", line))


READERS: dict[str, Callable[[Lines], Iterator[Row]]] = {
    "conllu": _read_conllu,
    "kaldi": _read_kaldi,
    "trn": _read_trn,
}
