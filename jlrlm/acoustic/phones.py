"""Tables from one set of phones to another: folding labels, and classes of neighbours."""

from collections.abc import Mapping
from pathlib import Path

from jlrlm.acoustic.alignments import as_label
from jlrlm.errors import InputError
from jlrlm.text.cells import SPACES, Dialect
from jlrlm.text.files import PathLike, display_name
from jlrlm.text.lines import read_lines

PhoneTable = PathLike | Mapping[str, str]

# The 39 phones that TIMIT is usually scored on. The glottal stop is dropped.
_TIMIT_GROUPS = {
    "": "q",
    "aa": "ao",
    "ah": "ax ax-h",
    "er": "axr",
    "hh": "hv",
    "ih": "ix",
    "l": "el",
    "m": "em",
    "n": "en nx",
    "ng": "eng",
    "sh": "zh",
    "sil": "bcl dcl gcl kcl pcl tcl epi h# pau",
    "uw": "ux",
}
TIMIT = {phone: kept for kept, group in _TIMIT_GROUPS.items() for phone in group.split()}


def phone_table(source: PhoneTable | None, encoding: str | None = None) -> dict[str, str]:
    """A mapping as it is, or the table in a file."""
    if source is None or isinstance(source, Mapping):
        return dict(source or {})
    if not (table := read_phone_table(source, encoding)):
        raise InputError(f"{source} lists no phones. Give each a line, with what it stands for.")
    return table


def folding(source: PhoneTable | None, encoding: str | None = None) -> dict[str, str]:
    """As `phone_table`, or the one called "timit". Phones that it lacks stay as they are."""
    is_timit = isinstance(source, str) and source.lower() == "timit" and not Path(source).is_file()
    return dict(TIMIT) if is_timit else phone_table(source, encoding)


def read_phone_table(path: PathLike, encoding: str | None = None) -> dict[str, str]:
    """From the first cell of each line to its second, or to "" if it stands alone."""
    table: dict[str, str] = {}
    for number, line in enumerate(read_lines(path, encoding), 1):
        delimiter = next((d for d in "\t;," if d in line.strip()[1:]), SPACES)
        cells = list(filter(None, map(as_label, Dialect(delimiter, True).cells(line))))
        if not cells or line.lstrip().startswith("# "):
            continue
        place = f"{display_name(path)}, line {number}"
        phone, target, *more = [*cells, ""]
        if any(more):
            raise InputError(
                f"{place} has {len(cells)} columns. Keep two: a phone, and what it stands for."
            )
        if table.setdefault(phone, target) != target:
            raise InputError(
                f"{place}: {phone!r} is listed before, with {table[phone]!r}. Give each phone "
                f"one line."
            )
    return table
