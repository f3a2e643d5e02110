"""Sentences for a tagger, from files or Python objects, and the same file with other tags."""

import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from jlrlm.errors import InputError, notice
from jlrlm.tagging.layout import NO_TAG, Layout, Request, find_layout
from jlrlm.text.cells import SPACES, Dialect, guarded, tsv_cell, tsv_cells, unguarded
from jlrlm.text.files import PathLike, display_name, name_of, reading
from jlrlm.text.lines import BOM, choose_encoding, read_blocks
from jlrlm.text.records import NOT_A_WORD
from jlrlm.text.tables import reject_row

Tokens = str | Sequence[str]
Tagged = PathLike | Iterable[PathLike | tuple[Sequence[str], Sequence[str]]]

LONGEST_USUAL = 2_000  # Tokens in a sentence.


class Sentence(NamedTuple):
    tokens: list[str]
    tags: list[str]  # Empty strings, where the file has none.
    lines: list[int]  # From 0: one for each token, or one for them all.


class TaggedFile:
    """A file, held whole so that it can be written back with other tags."""

    def __init__(self, path: PathLike, request: Request) -> None:
        self.name = display_name(path)
        self.request = request
        with reading(path) as (head, stream):
            self._content = stream.read()
        blocks = read_blocks(head, io.BytesIO(self._content), self.name, request.encoding)
        self._lines = [line for block in blocks for line in block.split("\n")]
        self._encoding = choose_encoding(head, request.encoding)
        self.layout = find_layout(self._lines, self.name, request)
        if self.layout.token_column == self.layout.tag_column:
            raise InputError(
                f"{self.name}: column {self.layout.tag_column + 1} cannot hold both the tokens and "
                f"the tags. Check --token-column and --tag-column."
            )

    @cached_property
    def sentences(self) -> list[Sentence]:
        readers = {"text": self._plain, "table": self._a_sentence_a_row}
        sentences = list(readers.get(self.layout.format, self._a_token_a_row)())
        if self.request.needs_tags and all(t in NO_TAG for s in sentences for t in s.tags):
            raise InputError(
                f"{self.name} has no tags in column {self.layout.name_of(self.layout.tag_column)}. "
                f"Give a tagged file, or name another column with --tag-column."
            )
        if long := [s for s in sentences if len(s.lines) > LONGEST_USUAL]:
            notice(
                f"{self._place(long[0].lines[0])}: a sentence of {len(long[0].lines):,} tokens. "
                f"If it is meant as several, put a blank line after each."
            )
        return sentences

    def with_tags(self, tags: Iterable[Sequence[str]]) -> bytes:
        """The file with these tags for its sentences, in its own encoding and line ends.

        Nothing else changes, except that a sheet's cells are guarded as in every table we write.
        """
        layout = self.layout
        cells: dict[int, str] = {}
        if layout.header_line is not None and layout.tag_column == layout.width:
            names = (self.request.tag_column, self.request.conventions.tag_column, "tags")
            cells[layout.header_line] = next(str(x) for x in names if x and not str(x).isdecimal())
        is_spaced = layout.format in ("table", "text") or layout.dialect.delimiter == SPACES
        for sentence, new in zip(self.sentences, tags, strict=True):
            if is_spaced and (spaced := [tag for tag in new if " " in tag]):
                raise InputError(
                    f"{self.name} parts its tags with spaces, so it cannot hold {spaced[0]!r}. "
                    f"Give a file with a token on each line and tabs between its columns."
                )
            joined = new if len(sentence.lines) > 1 else [" ".join(new)]
            cells.update(zip(sentence.lines, joined, strict=True))
        pieces = re.split(r"(\r\n?|\n)", self._content.decode(self._encoding))
        for number, piece in enumerate(pieces[::2]):
            line = piece.lstrip(BOM)
            marks = piece.removesuffix(line)
            pieces[2 * number] = marks + self._written(line, cells.get(number))
        try:
            return "".join(pieces).encode(self._encoding)
        except UnicodeEncodeError as error:
            raise InputError(
                f"{self.name} is in {self._encoding}, which lacks the "
                f"{error.object[error.start]!r} of a tag. Save it as UTF-8."
            ) from None

    def _written(self, line: str, tags: str | None) -> str:
        """One line of the output, with the cell of tags if the line has one."""
        layout = self.layout
        if layout.format == "text":
            return line if tags is None else "\t".join(map(tsv_cell, [*line.split("\t"), tags]))
        if layout.is_sheet:
            line = _guarded_row(line, layout.dialect)
        if tags is None:
            return line
        if layout.is_sheet:
            tags = guarded(tags) if layout.dialect.quoted else tsv_cell(tags)
        return layout.dialect.replaced(line, layout.tag_column, tags)

    def _plain(self) -> Iterator[Sentence]:
        for number, line in enumerate(self._lines):
            if tokens := self._tokens(line):
                yield Sentence(tokens, [""] * len(tokens), [number])

    def _a_sentence_a_row(self) -> Iterator[Sentence]:
        for number, cells in self._rows():
            if not cells:
                continue
            tokens = self._tokens(cells[self.layout.token_column])
            tags = cells[self.layout.tag_column].split()
            if self.request.needs_tags and len(tokens) != len(tags):
                fault = f"{len(tokens)} tokens but {len(tags)} tags"
                cure = "Give each token one tag, such as '-' for a silent letter"
                reject_row(self.name, number + 1, fault, cure)
            elif tokens:
                yield Sentence(tokens, tags, [number])

    def _a_token_a_row(self) -> Iterator[Sentence]:
        layout = self.layout
        sentence = Sentence([], [], [])
        key = ""
        blank: list[int] = []
        for number, cells in self._rows():
            is_new = not (cells or key)  # Where sentences are numbered, a blank line is nothing.
            if cells and layout.format == "conllu":
                if NOT_A_WORD.fullmatch(cells[0]):
                    continue
                is_new = layout.names[0] == "id" and cells[0] == "1"
            elif cells and layout.sentence_column is not None:
                before = key
                key = unicodedata.normalize("NFKC", cells[layout.sentence_column] or key)
                is_new = key != before
            if is_new and sentence.tokens:
                yield sentence
                sentence = Sentence([], [], [])
            if cells:
                token, tag = cells[layout.token_column], cells[layout.tag_column]
                if not token:
                    blank.append(number)
                    continue
                if self.request.needs_tags and not tag:
                    reject_row(self.name, number + 1, f"{token!r:.40} has no tag", "Add one")
                    continue
                sentence.tokens.append(token)
                sentence.tags.append(tag)
                sentence.lines.append(number)
        if sentence.tokens:
            yield sentence
        if blank:
            notice(f"{self._place(blank[0])}: a blank token. Skipped {len(blank):,} such in all.")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each line below the header, with one to spare; none for a blank line."""
        layout = self.layout
        start, least = 0, layout.width
        if layout.header_line is not None:
            start, least = layout.header_line + 1, layout.token_column + 1
        elif not self.request.needs_tags and layout.tag_column == layout.width - 1:
            least -= 1
        for number, line in enumerate(self._lines[start:], start):
            if not (cells := layout.dialect.cells(line)):
                yield number, cells
            elif not layout.is_remark(line, cells):
                if layout.format == "conllu":
                    del cells[layout.width :]  # Treebanks add columns, such as semantic roles.
                elif len(cells) == least - 1 > layout.token_column == 0 and line[0] == " ":
                    cells.insert(0, "")  # The token is a space, and so is the delimiter.
                if layout.is_sheet or layout.format == "table":
                    cells = [unguarded(cell).lstrip(" ") for cell in cells]
                if least <= len(cells) <= layout.width:
                    yield number, cells + [""] * (layout.width + 1 - len(cells))
                else:
                    fault = (
                        f"{len(cells)} column{'s' * (len(cells) > 1)} where there should be "
                        f"{layout.width}, parted by {layout.dialect.name}"
                    )
                    cure = f"Mend the line, give --format if it is not '{layout.format}'"
                    reject_row(self.name, number + 1, fault, cure)

    def _tokens(self, cell: str) -> list[str]:
        tokens = cell.split()
        if self.layout.spelled and any(len(token) > 1 for token in tokens):
            return list(unicodedata.normalize("NFC", "".join(tokens)))
        return tokens

    def _place(self, number: int) -> str:
        return f"{self.name}, line {number + 1}"


def _guarded_row(line: str, dialect: Dialect) -> str:
    """A row in which no cell is a formula. One that is guarded already stays as it is."""
    if not dialect.quoted:
        return "\t".join(map(tsv_cell, tsv_cells(line)))
    for column, cell in enumerate(dialect.cells(line)):
        if (safe := guarded(unguarded(cell))) != cell:
            line = dialect.replaced(line, column, safe)
    return line


class TaggedText(NamedTuple):
    sentences: list[list[str]]
    tags: list[list[str]]
    layout: Layout | None  # Of the first file.


def read_tagged(source: Tagged, request: Request) -> TaggedText:
    """From a path, or from any mix of paths and pairs of tokens and tags."""
    sentences = []
    tags = []
    layout = None
    for number, item in enumerate(_items(source), 1):
        if isinstance(item, str | os.PathLike):
            file = TaggedFile(item, request)
            pairs = [sentence[:2] for sentence in file.sentences]
            layout = layout or file.layout
        else:
            pairs = [_pair(item, f"Sentence {number}")]
        sentences += [composed(tokens) for tokens, _ in pairs if tokens]
        tags += [composed(labels) for _, labels in pairs if labels]
    if not sentences:
        raise InputError(f"{name_of(source)} holds no tagged sentence. Give at least one.")
    return TaggedText(sentences, tags, layout)


def read_tokens(sentences: Iterable[Tokens], has_letters: bool) -> list[list[str]]:
    """A string is split at its spaces or, for a tagger of letters, into its letters."""
    if isinstance(sentences, str | os.PathLike):
        raise InputError("Give a list of sentences. For a file, call tag_file.")

    def split(sentence: Tokens, place: str) -> list[str]:
        if not isinstance(sentence, str):
            return composed(_strings(sentence, place))
        words = composed(sentence.split())
        return list("".join(words)) if has_letters else words

    return [split(item, f"Sentence {n}") for n, item in enumerate(_items(sentences), 1)]


def composed(strings: Iterable[str]) -> list[str]:
    return [unicodedata.normalize("NFC", string) for string in strings]


def _items(source: Any) -> Iterator[Any]:
    if isinstance(source, str | os.PathLike):
        return iter([source])
    if not isinstance(source, Iterable) or isinstance(source, bytes | Mapping):
        raise InputError(f"Sentences cannot be read from a {type(source).__name__}. Give a list.")
    return iter(source)


def _pair(item: Any, place: str) -> tuple[list[str], list[str]]:
    is_pair = isinstance(item, Sequence) and len(item) == 2
    # Two items of (token, tag) would pass for a pair, but for being tuples in a list.
    if not is_pair or (isinstance(item, list) and all(isinstance(x, tuple) for x in item)):
        raise InputError(
            f"{place}: {item!r:.40} is not a pair. Give (tokens, tags), each a list of strings."
        )
    tokens, tags = (_strings(part, place) for part in item)
    if len(tokens) != len(tags):
        raise InputError(
            f"{place} has {len(tokens)} tokens but {len(tags)} tags. Give each token one tag."
        )
    if odd := [tag for tag in tags if " ".join(tag.split()) != tag or not tag]:
        raise InputError(
            f"{place} has the tag {odd[0]!r}. Give it a name, without tabs or padding."
        )
    return tokens, tags


def _strings(items: Any, place: str) -> list[str]:
    try:
        strings = list(items)
        "".join(strings).encode()
    except (TypeError, UnicodeEncodeError):
        raise InputError(
            f"{place}: {items!r:.40} is not a list of strings. Convert each token and tag to text."
        ) from None
    return list(map(str, strings))
