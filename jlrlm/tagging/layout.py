"""Where a file keeps its tokens and its tags: as the user says, as in training, or as it shows."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text.cells import DELIMITERS, SPACES, Dialect, match_column, possible_headers
from jlrlm.text.files import plain_suffix
from jlrlm.text.lines import TOP_LINES
from jlrlm.text.records import conllu_columns, is_conllu

FORMATS = ("conllu", "columns", "table", "text")
NO_TAG = ("", "_", "?")
REMARK = re.compile(r"\s*(#(\s|$)|#\w+ =|'?-DOCSTART-)")
_SURE_REMARK = re.compile(r"\s*(# ?[\w. ]+ =|'?-DOCSTART-)")
SEQUENCE_NAMES = ("letters", "tokens", "words")
TOKEN_NAMES = (*SEQUENCE_NAMES, "token", "word", "form", "letter", "text", "sentence")
TAG_NAMES = ("phones", "phonemes", "tags", "labels", "tag", "label", "phone", "upos", "pos")
SENTENCE_NAMES = ("sentence", "sentence #", "sentence_id", "sent_id")
SAMPLE = 500  # Lines that a layout is judged by.
_JSON_OR_LIST = re.compile(r"""^\s*+\[?\{"\w+":|\[['"]++[^'"]++['"]++, ['"]""")
_SLASHED = re.compile(r"\s*+(?:[^\s/]*+/\S++(?: ++|$)){2,}+\s*")
_SAVE_AS_COLUMNS = "Save it with a token on each line, or pass tokens and tags to tagging.train."


class Conventions(NamedTuple):
    """What a tagger remembers of its training file, to settle what another file leaves open."""

    labels: Collection[str] = ()
    has_letters: bool = False  # Whether every token was one character.
    token_column: str | None = None
    tag_column: str | None = None


@dataclass(frozen=True)
class Request:
    """What the user said of a file, and what it is wanted for. A column is a name or a number."""

    format: str | None = None
    token_column: str | int | None = None
    tag_column: str | int | None = None
    encoding: str | None = None
    needs_tags: bool = True
    conventions: Conventions = Conventions()  # noqa: RUF009 - it is immutable.

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in FORMATS:
            raise SettingError(
                f"There is no format {self.format!r}. {suggest(self.format, FORMATS)}"
            )


class Layout(NamedTuple):
    """Lines and columns count from 0. A tag column at `width` is yet to be added."""

    format: str
    dialect: Dialect
    width: int
    token_column: int
    tag_column: int
    names: Sequence[str] = ()
    header_line: int | None = None
    sentence_column: int | None = None  # Where a new value starts a new sentence.
    spelled: bool = False  # Whether a cell without spaces is a run of one-letter tokens.

    @property
    def description(self) -> str:
        tokens, tags = map(self.name_of, (self.token_column, self.tag_column))
        return f"{self.format}, with tokens in column {tokens} and tags in column {tags}"

    @property
    def is_sheet(self) -> bool:
        """Whether it is a table for a spreadsheet, and not a format whose tags tools read as is."""
        is_table = self.header_line is not None or self.dialect.quoted
        return self.format == "text" or (is_table and self.dialect.delimiter != SPACES)

    def name_of(self, column: int) -> str:
        return self.names[column] if self.names[column:] and self.names[column] else str(column + 1)

    def is_remark(self, line: str, cells: Sequence[str]) -> bool:
        """Whether a line is a comment or a mark. In a full row, `#` can be a token or a tag."""
        if self.format == "conllu":
            return cells[0].startswith("#") and (self.token_column > 0 or len(cells) != self.width)
        if self.header_line is not None and list(cells) == self.names:
            return True
        may_be_row = len(cells) == self.width and 0 in (self.token_column, self.tag_column)
        return bool((_SURE_REMARK if may_be_row else REMARK).match(line))


def find_layout(lines: Sequence[str], name: str, request: Request) -> Layout:
    sample = list(islice((x for x in lines if x.strip() and not REMARK.match(x)), SAMPLE))
    if request.format == "text" or not sample:
        return _text(name, request)
    seems_conllu = plain_suffix(name) == ".conllu" or is_conllu([lines[0], sample[0]])
    if request.format == "conllu" or (seems_conllu and not request.format):
        fields = conllu_columns(lines[0])
        token, tag = _conllu_columns(fields, name, request)
        dialect = Dialect("\t" if _most("\t" in line for line in sample) else SPACES)
        return Layout("conllu", dialect, len(fields), token, tag, fields)
    if _most(map(_JSON_OR_LIST.search, sample[-9:])):
        raise InputError(f"{name} holds JSON or lists. {_SAVE_AS_COLUMNS}")
    if request.needs_tags and not request.format and _most(map(_SLASHED.fullmatch, sample)):
        raise InputError(f"{name} joins tokens to their tags with slashes. {_SAVE_AS_COLUMNS}")

    dialect, header = _dialect_and_header(sample, name, request)
    names = [] if header is None else dialect.cells(sample[header])
    body = sample if header is None else sample[header + 1 :]
    rows = [cells for line in body if (cells := dialect.cells(line))] or [names or [""]]
    width = len(names) or Counter(map(len, rows)).most_common(1)[0][0]
    is_parted = bool(re.search(r"\S[^\S\n]*+\n\s*?\n\s*+\S", "\n".join(lines[:SAMPLE])))
    may_be_prose = dialect.delimiter == SPACES and not (names or request.format)
    if may_be_prose and _is_prose(rows, width, is_parted, request):
        return _text(name, request)

    columns = [[row[at] for row in rows if row[at:] and row[at]] for at in range(width)]
    token, tag = _columns(columns, names, name, request)
    sentence = next((at for at in _named(SENTENCE_NAMES, names) if at != token), None)
    # A row is a whole sequence if most rows hold several items, or if nothing else ends sentences.
    counts = [[len("".join(row[at : at + 1]).split()) for at in (token, tag)] for row in rows]
    has_words, has_tags = (
        _most(n > 1 for n in column if n) for column in zip(*counts, strict=True)
    )
    if not (is_parted or has_tags) and sentence is None:
        is_text = token in _named(["text", "sentence"], names)
        has_words |= any(tokens > 1 and (tokens == tags or is_text) for tokens, tags in counts)
    is_spelled = request.conventions.has_letters and _most(len(cell) > 1 for cell in columns[token])
    is_plural = token in _named(SEQUENCE_NAMES, names) and not is_parted
    is_table = has_words or has_tags or is_spelled or is_plural
    format = request.format or ("table" if is_table else "columns")
    spelled = not has_words and (request.conventions.has_letters or has_tags)
    header = None if header is None else lines.index(sample[header])
    return Layout(format, dialect, width, token, tag, names, header, sentence, spelled)


def _text(name: str, request: Request) -> Layout:
    if request.needs_tags:
        raise InputError(
            f"{name} holds no tagged text. Give CoNLL-U, a token and its tag on each line, or a "
            f"table with columns such as 'tokens' and 'tags'."
        )
    if request.token_column or request.tag_column:
        notice(f"{name} is read as plain text, so the options for columns have no effect.")
    return Layout("text", Dialect("\t"), 1, 0, 1, spelled=request.conventions.has_letters)


def _dialect_and_header(
    sample: list[str], name: str, request: Request
) -> tuple[Dialect, int | None]:
    """The dialect, and the header's line. That names both columns, or names one and is first."""

    def names_in(line: str, mark: str) -> int:
        split = Dialect(mark, quoted=True).cells
        cells = split(line)
        tokens, tags = (_named(names, cells) for names in _names(request))
        if (tokens or tags) and not (len(cells) > 2 and _named(SENTENCE_NAMES, cells)):
            at = [*tags, len(cells) - 1][0]
            others = (cell for x in sample if x != line for cell in split(x)[at : at + 1])
            if cells[at] in {*others, *request.conventions.labels}:
                return 0  # "word POS" is a token and its tag, if POS is a tag elsewhere.
        return bool(tokens) + bool(tags)

    for header in possible_headers(sample[:TOP_LINES], "tsv"):
        line, mark = sample[header.line - 1], header.dialect.delimiter
        if names_in(line, mark) == 2:
            return Dialect(mark, mark != "\t" or '"' in line), header.line - 1
    marks = sorted(DELIMITERS, key=lambda m: (m != "\t", -sum(m in line for line in sample)))
    # The delimiter is on most lines. Outside a sheet, a comma among spaces is punctuation.
    is_sheet = plain_suffix(name) in (".csv", ".tsv")
    for mark in marks if is_sheet or not any(" " in x.strip() for x in sample) else "\t":
        if _most(mark in line.lstrip(" ")[1:] for line in sample):
            is_quoted = mark != "\t" or _most(line.startswith('"') for line in sample[-9:])
            return Dialect(mark, is_quoted), 0 if names_in(sample[0], mark) else None
    if is_sheet and _named(_names(request)[0], sample[:1]):  # A lone column.
        return Dialect("\t"), 0
    is_even = _most(len(line.split()) == len(sample[0].split()) for line in sample[1:])
    is_header = names_in(sample[0], SPACES) == 2 and (is_even or len(sample[0].split()) == 2)
    return Dialect(SPACES), 0 if is_header else None


def _is_prose(rows: list[list[str]], width: int, is_parted: bool, request: Request) -> bool:
    """Whether lines of spaced words are sentences, and not columns."""
    evenness = sum(len(row) == width for row in rows) / len(rows)
    if request.needs_tags:
        return width == 1 or evenness < 0.5
    ends = [row[-1] for row in rows]
    are_letters = width > 2 and not is_parted and all(len(x) == 1 for row in rows for x in row)
    are_questions = "?" in ends and not (
        request.conventions.has_letters or "?" in request.conventions.labels
    )
    if width > 1 and not (are_letters or are_questions) and _holds_tags(ends, request):
        return evenness < 0.9 or len(rows) == 1
    if request.conventions.has_letters:
        return width > 1 or any(len(row[0]) > 1 for row in rows)
    return evenness < 0.9 or (width > 1 and not (is_parted and len(rows) > 9))


def _columns(
    columns: list[list[str]], names: Sequence[str], name: str, request: Request
) -> tuple[int, int]:
    """The columns of tokens and of tags: as given, or as in training, or by name, or by content."""
    width = len(columns)
    conventions = request.conventions
    tag = None
    if request.tag_column is not None:
        tag = _position(request.tag_column, names, width, name, may_add=not request.needs_tags)
    if request.token_column is not None:
        token = _position(request.token_column, names, width, name)
    else:
        # The last column holds tags, unless the file is to be tagged and it holds sentences.
        others = [at for at in range(width - (tag is None)) if at != tag and columns[at]]
        spaced = [at for at in others if _is_spaced(columns[at])]
        if not (request.needs_tags or conventions.has_letters or spaced or tag is not None):
            is_text = _is_spaced(columns[-1]) and not _holds_tags(columns[-1], request)
            spaced = [width - 1] * is_text
        habit = [at for at in others if str(at + 1) == conventions.token_column and not spaced]
        wordy = [at for at in others if not all(map(str.isdecimal, columns[at]))]
        token = [*_named(_names(request)[0], names), *habit, *spaced, *wordy, 0][0]
        if token in _named(SENTENCE_NAMES, names) and _most(map(str.isdecimal, columns[token])):
            raise InputError(
                f"{name} has no column of tokens: {names[token]!r} holds numbers. Name the right "
                f"one with --token-column."
            )
    if tag is None:
        rest = [at for at in range(width) if at != token]
        called = _named(TAG_NAMES, names)
        likely = [
            *(at for at in rest if str(at + 1) == conventions.tag_column),
            *called,
            *rest[-1:],
        ]
        # Only tags are written over, and a blank column under some other name is not for tags.
        free = [at for at in likely if at in called or not names or set(columns[at]) - {*NO_TAG}]
        fitting = [at for at in free if _holds_tags(columns[at], request)]
        as_trained = _named([conventions.tag_column], names)
        tag = [*as_trained, *fitting, *(likely if request.needs_tags else []), width][0]
    if tag == width and request.needs_tags:
        raise InputError(f"{name} has no column of tags. Add one beside the tokens.")
    return token, tag


def _conllu_columns(names: Sequence[str], name: str, request: Request) -> Iterator[int]:
    for asked, habit, usual in (
        (request.token_column, request.conventions.token_column, "form"),
        (request.tag_column, request.conventions.tag_column, "upos"),
    ):
        column = habit if habit and _named([habit], names) else usual
        yield _position(column if asked is None else asked, names, len(names), name)


def _position(
    column: str | int, names: Sequence[str], width: int, name: str, *, may_add: bool = False
) -> int:
    numbered = [at for at in range(width + may_add) if str(at + 1) == str(column)]
    new = [width] if may_add and names and not str(column).isdecimal() else []
    if positions := [*_named([column], names), *numbered, *new]:
        return positions[0]
    advice = suggest(str(column), names) if names else f"Give a number from 1 to {width}."
    raise InputError(f"{name} has no column {column!r}. {advice}")


def _names(request: Request) -> list[list[str]]:
    """What the columns of tokens and of tags may be called, the likeliest first."""
    tokens = (request.token_column, request.conventions.token_column, *TOKEN_NAMES)
    tags = (request.tag_column, request.conventions.tag_column, *TAG_NAMES)
    return [[str(x) for x in names if x and not str(x).isdecimal()] for names in (tokens, tags)]


def _named(wanted: Iterable[str | int | None], names: Sequence[str]) -> list[int]:
    """The columns with those names, in the order of `wanted`."""
    return [names.index(name) for x in wanted if x and (name := match_column(str(x), names))]


def _holds_tags(cells: Sequence[str], request: Request) -> bool:
    """Whether the cells hold the tagger's labels, or nothing but stand-ins for them."""
    labels = request.conventions.labels
    tags = [tag for cell in cells for tag in cell.split() if tag in labels or tag not in NO_TAG]
    return not tags or _most(tag in labels for tag in tags)


def _is_spaced(cells: Sequence[str]) -> bool:
    return _most(len(cell.split()) > 1 for cell in cells)


def _most(claims: Iterable[object]) -> bool:
    truths = list(map(bool, claims))
    return 2 * sum(truths) > len(truths)
