"""Where a file keeps its tokens and its tags, and what is known of that before it is read."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jlrlm.errors import SettingError, suggest
from jlrlm.formats.cells import Dialect

FORMATS = ("conllu", "columns", "table", "text")
NO_TAG = ("", "_", "?")
REMARK = re.compile(r"\s*(#(\s|$)|#\w+ =|-DOCSTART-)")
_SURE_REMARK = re.compile(r"\s*(# ?[\w. ]+ =|-DOCSTART-)")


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
