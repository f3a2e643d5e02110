"""Tables from one set of phones to another: folding labels, and classes of neighbours."""

from collections.abc import Mapping
from pathlib import Path

from jlrlm.errors import InputError
from jlrlm.formats.alignments import read_phone_table
from jlrlm.formats.files import PathLike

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


def phone_table(given: PhoneTable | None, encoding: str | None = None) -> dict[str, str]:
    """A mapping as it is, or the table in a file."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    if not (table := read_phone_table(given, encoding)):
        raise InputError(f"{given} lists no phones. Give each a line, with what it stands for.")
    return table


def folding(given: PhoneTable | None, encoding: str | None = None) -> dict[str, str]:
    """As `phone_table`, or the one called "timit". Phones that it lacks stay as they are."""
    is_timit = isinstance(given, str) and given.lower() == "timit" and not Path(given).is_file()
    return dict(TIMIT) if is_timit else phone_table(given, encoding)
