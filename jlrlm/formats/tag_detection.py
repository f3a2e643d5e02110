"""Working out a file's layout from its first lines, where the user has not given it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from jlrlm.errors import InputError, suggest
from jlrlm.formats.cells import SPACES, Dialect
from jlrlm.formats.files import plain_suffix
from jlrlm.formats.tables import HEADER_WITHIN, match_column
from jlrlm.formats.tag_layout import NO_TAG, REMARK, Habits, Layout, Request

CONLLU = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
SEQUENCE_NAMES = ("letters", "tokens", "words")
TOKEN_NAMES = (*SEQUENCE_NAMES, "token", "word", "form", "letter", "text", "sentence")
TAG_NAMES = ("phones", "phonemes", "tags", "labels", "tag", "label", "phone", "upos", "pos")
SENTENCE_NAMES = ("sentence", "sentence #", "sentence_id", "sent_id")
DELIMITERS = "\t,;|"
SAMPLE = 500  # Lines that a layout is judged by.

_CONLLU_ROW = re.compile(r"\s*\d+([-.]\d+)?((\t[^\t]*){9}|( +\S+){5} +(\d+|_)( +\S+){3})\s*")
_DECLARATION = re.compile(r"# global\.columns = (.*)")  # Of CoNLL-U Plus.
_SLASHED = re.compile(r"\s*\S+/\S+( +\S+/\S+)+\s*")
_JSON_OR_LIST = re.compile(r"""^\s*\[?\{"\w+":|\[['"]+[^'"]+['"]+, ['"]""")


def find_layout(lines: Sequence[str], name: str, request: Request) -> Layout:
    sample = list(islice((x for x in lines if x.strip() and not REMARK.match(x)), SAMPLE))
    if request.format == "text" or not sample:
        return _text(name, request)
    is_conllu = (
        plain_suffix(name) == ".conllu"
        or _DECLARATION.match(lines[0])
        or _most(map(_CONLLU_ROW.fullmatch, sample))
    )
    if request.format == "conllu" or (is_conllu and not request.format):
        return _conllu(lines, sample, name, request)
    if _most(map(_JSON_OR_LIST.search, sample[-9:])):
        raise InputError(
            f"{name} holds JSON or lists. Save it with a token on each line, or pass its pairs "
            f"of tokens and tags to tagging.train."
        )
    if request.needs_tags and not request.format and _most(map(_SLASHED.fullmatch, sample)):
        raise InputError(
            f"{name} joins tokens to their tags with slashes. Save it with a token and its tag on "
            f"each line, or pass its pairs of tokens and tags to tagging.train."
        )
    dialect, header_line = _dialect_and_header(lines, sample, name, request)
    names = [] if header_line is None else dialect.cells(lines[header_line])
    body = sample if header_line is None else sample[sample.index(lines[header_line]) + 1 :]
    rows = [cells for line in body if (cells := dialect.cells(line))] or [names]
    if not names and dialect.delimiter == SPACES and _is_text(lines, rows, request):
        return _text(name, request)
    width = len(names) or Counter(map(len, rows)).most_common(1)[0][0]
    columns = [[row[at] for row in rows if row[at:] and row[at]] for at in range(width)]
    is_parted = _parted(lines)
    token, tag = _choose_columns(columns, names, name, request, is_parted=is_parted)
    sentence = next((at for at in _named(SENTENCE_NAMES, names) if at != token), None)
    are_tokens_spaced = _is_spaced(columns[token])
    are_tags_spaced = tag < width and _is_spaced(columns[tag])
    if not is_parted and sentence is None and not (are_tokens_spaced or are_tags_spaced):
        are_tokens_spaced = any(_is_a_sentence(row, token, tag, names) for row in rows)
    has_sequences = (
        are_tokens_spaced
        or are_tags_spaced
        or (request.habits.has_letters and _most(len(cell) > 1 for cell in columns[token]))
        or (token in _named(SEQUENCE_NAMES, names) and not is_parted)
    )
    format = request.format or ("table" if has_sequences else "columns")
    spelled = not are_tokens_spaced and (request.habits.has_letters or are_tags_spaced)
    return Layout(format, dialect, width, token, tag, names, header_line, sentence, spelled)


def _text(name: str, request: Request) -> Layout:
    if request.needs_tags:
        raise InputError(
            f"{name} holds no tagged text. Give CoNLL-U, a token and its tag on each line, or a "
            f"table with columns such as 'tokens' and 'tags'."
        )
    return Layout("text", Dialect("\t"), 1, 0, 1, spelled=request.habits.has_letters)


def _conllu(lines: Sequence[str], sample: list[str], name: str, request: Request) -> Layout:
    declared = _DECLARATION.match(lines[0])
    names = declared[1].lower().split() if declared else CONLLU

    def column(given: str | int | None, habit: str | None, usual: str) -> int:
        if given is None:
            given = habit if habit and match_column(habit, names) else usual
        return _given(given, names, len(names), name)

    token = column(request.token_column, request.habits.token_column, "form")
    tag = column(request.tag_column, request.habits.tag_column, "upos")
    _check_distinct(token, tag, name)
    dialect = Dialect("\t" if _most("\t" in line for line in sample) else SPACES)
    return Layout("conllu", dialect, len(names), token, tag, names)


def _dialect_and_header(
    lines: Sequence[str], sample: list[str], name: str, request: Request
) -> tuple[Dialect, int | None]:
    """A header names both columns, perhaps below a title; or it names one, and comes first."""
    habits, is_sheet = request.habits, plain_suffix(name) in (".csv", ".tsv")
    token_names = _candidates(request.token_column, habits.token_column, TOKEN_NAMES)
    tag_names = _candidates(request.tag_column, habits.tag_column, TAG_NAMES)

    def could_be_header(line: str, cells: Sequence[str], dialect: Dialect) -> bool:
        """Not if its tag recurs below: `word POS` can be a token and a Penn Treebank tag."""
        at = [*_named(tag_names, cells), len(cells) - 1][0]
        below = {x for other in sample if other != line for x in dialect.cells(other)[at : at + 1]}
        has_third_name = len(cells) > 2 and bool(_named(SENTENCE_NAMES, cells))
        return has_third_name or cells[at] not in {*below, *habits.labels}

    dialects = _likely_dialects(sample, is_sheet)
    for number, line in enumerate(lines[:HEADER_WITHIN]):
        for dialect in (*dialects, *(Dialect(mark, mark != "\t") for mark in DELIMITERS)):
            cells = dialect._replace(quoted=True).cells(line)
            names_both = _named(token_names, cells) and _named(tag_names, cells)
            if line in sample and names_both and could_be_header(line, cells, dialect):
                return dialect._replace(quoted=dialect.quoted or '"' in line), number
    is_lone_column = is_sheet and _named(token_names, sample[:1])
    dialect = next(iter(dialects), Dialect("\t" if is_lone_column else SPACES))
    cells = dialect.cells(sample[0])
    named = _named(token_names, cells), _named(tag_names, cells)
    is_named = any(named)
    if dialect.delimiter == SPACES:  # "Send a text to my phone" is no header.
        widths = (len(dialect.cells(line)) == len(cells) for line in sample[1:])
        is_named = all(named) and (len(cells) == 2 or _most(widths))
    is_header = is_named and (is_lone_column or could_be_header(sample[0], cells, dialect))
    return dialect, lines.index(sample[0]) if is_header else None


def _likely_dialects(sample: Sequence[str], is_sheet: bool) -> list[Dialect]:
    """Those whose mark is on most lines. Outside a sheet, a comma among spaces is punctuation."""
    has_spaces = any(" " in line.strip() for line in sample)
    return [
        Dialect(mark, quoted=mark != "\t" or _most(line.startswith('"') for line in sample[-9:]))
        for mark in (DELIMITERS if is_sheet or not has_spaces else "\t")
        if _most(mark in line.lstrip() for line in sample)
    ]


def _is_text(lines: Sequence[str], rows: list[list[str]], request: Request) -> bool:
    """Whether lines of spaced words are sentences, and not columns."""
    if request.format:
        return False
    width, count = Counter(map(len, rows)).most_common(1)[0]
    if request.needs_tags:
        return width == 1 or count < len(rows) / 2
    if width > 2 and not _parted(lines) and all(len(cell) == 1 for row in rows for cell in row):
        return True  # Spaced letters, of which the last may look like a tag.
    ends, habits = [row[-1] for row in rows], request.habits
    may_be_questions = "?" in ends and not (habits.has_letters or "?" in habits.labels)
    if width > 1 and not may_be_questions and _holds_tags(ends, habits):
        return count < 0.9 * len(rows) or len(rows) == 1
    if habits.has_letters:
        return width > 1 or any(len(row[0]) > 1 for row in rows)
    return count < 0.9 * len(rows) or (width > 1 and not (_parted(lines) and len(rows) > 9))


def _choose_columns(
    columns: list[list[str]], names: Sequence[str], name: str, request: Request, *, is_parted: bool
) -> tuple[int, int]:
    """A column that the user did not name is written over only if it holds tags already."""
    width, habits = len(columns), request.habits
    tag = None
    if request.tag_column is not None:
        tag = _given(request.tag_column, names, width, name, may_add=not request.needs_tags)
    if request.token_column is not None:
        token = _given(request.token_column, names, width, name)
    else:
        others = [at for at in range(width - (tag is None)) if at != tag and columns[at]]
        spaced = [at for at in others if _is_spaced(columns[at])]
        wordy = [at for at in others if not all(map(str.isdecimal, columns[at]))]
        named = _named([habits.token_column or "", *TOKEN_NAMES], names)
        may_end_in_text = not (request.needs_tags or habits.has_letters or is_parted or spaced)
        if may_end_in_text and tag is None and _is_spaced(last := columns[-1]):
            named += [] if _holds_tags(last, habits) else [width - 1]
        token = [*named, *_numbered(habits.token_column, others), *spaced, *wordy, 0][0]
        if token in _named(SENTENCE_NAMES, names) and _most(map(str.isdecimal, columns[token])):
            raise InputError(
                f"{name} has no column of tokens: {names[token]!r} holds numbers. Name the right "
                f"one with --token-column."
            )
    if tag is None:
        rest = [at for at in range(width) if at != token]
        called = _named(TAG_NAMES, names)
        likely = [*_numbered(habits.tag_column, rest), *called, *rest[-1:]]
        # A blank column under some other name is meant for something else.
        free = [at for at in likely if at in called or not names or _tags_in(columns[at], habits)]
        fitting = [at for at in free if _holds_tags(columns[at], habits)]
        fallback = likely if request.needs_tags else []
        tag = [*_named([habits.tag_column or ""], names), *fitting, *fallback, width][0]
    if tag == width and request.needs_tags:
        raise InputError(f"{name} has no column of tags. Add one beside the tokens.")
    _check_distinct(token, tag, name)
    return token, tag


def _given(
    column: str | int, names: Sequence[str], width: int, name: str, *, may_add: bool = False
) -> int:
    if found := _named([str(column)], names):
        return found[0]
    if found := _numbered(str(column), range(width + may_add)):
        return found[0]
    if may_add and names and names is not CONLLU and not str(column).isdecimal():
        return width
    advice = suggest(str(column), names) if names else f"Give a number from 1 to {width}."
    raise InputError(f"{name} has no column {column!r}. {advice}")


def _check_distinct(token: int, tag: int, name: str) -> None:
    if token == tag:
        raise InputError(
            f"{name}: column {token + 1} cannot hold both the tokens and the tags. "
            f"Check --token-column and --tag-column."
        )


def _candidates(given: str | int | None, habit: str | None, usual: Sequence[str]) -> list[str]:
    return [str(name) for name in (given, habit, *usual) if name and not str(name).isdecimal()]


def _named(wanted: Iterable[str], names: Sequence[str]) -> list[int]:
    """The columns with those names, in the order of `wanted`."""
    return [names.index(found) for name in wanted if name and (found := match_column(name, names))]


def _numbered(column: str | None, among: Iterable[int]) -> list[int]:
    return [at for at in among if str(at + 1) == column]


def _holds_tags(cells: Sequence[str], habits: Habits) -> bool:
    """Whether the cells hold the tagger's labels, or nothing but stand-ins for them."""
    tags = _tags_in(cells, habits)
    return not tags or _most(tag in habits.labels for tag in tags)


def _tags_in(cells: Sequence[str], habits: Habits) -> list[str]:
    tags = (tag for cell in cells for tag in cell.split())
    return [tag for tag in tags if tag in habits.labels or tag not in NO_TAG]


def _is_a_sentence(row: Sequence[str], token: int, tag: int, names: Sequence[str]) -> bool:
    """Whether a row among single words holds several, with a tag for each or under such a name."""
    tokens, tags = (len("".join(row[at : at + 1]).split()) for at in (token, tag))
    return tokens > 1 and (tokens == tags or token in _named(["text", "sentence"], names))


def _is_spaced(cells: Sequence[str]) -> bool:
    return _most(len(cell.split()) > 1 for cell in cells)


def _parted(lines: Sequence[str]) -> bool:
    """Whether blank lines lie among the first rows."""
    return bool(re.search(r"\S\s*\n\s*\n\s*\S", "\n".join(lines[:SAMPLE])))


def _most(claims: Iterable[object]) -> bool:
    truths = list(map(bool, claims))
    return 2 * sum(truths) > len(truths)
