"""Spellings that look alike, and would make several words of one."""

import re
import unicodedata
from collections.abc import Collection, Iterable

from jlrlm.errors import notice

# Controls, soft hyphens, zero-width spaces, direction marks and fillers.
_INVISIBLE = (
    r"\x01-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\xad\u034f\u061c\u115f\u1160\u200b\u200e\u200f"
    r"\u202a-\u202e\u2060-\u206f\u2800\u3164\uffa0"
)
# Joiners, variation selectors and tags: spelling in Persian, Indic and Mongolian words, and emoji.
_JOINERS = r"\u180e\u200c\u200d\ufe00-\ufe0f\U000e0000-\U000e007f"
_SUSPECT = re.compile(rf"[{_INVISIBLE}{_JOINERS}]")
_DROPPED = re.compile(rf"[{_INVISIBLE}]")
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")  # As a terminal's log holds it.
_LONE_JOINERS = re.compile(rf"[{_JOINERS}](?<!\S.)[{_JOINERS}]*+(?!\S)")
_ASCII_CONTROLS = bytes([*range(0x01, 0x09), *range(0x0E, 0x1C), 0x7F])
_JAMO_AFTER_FIRST = re.compile(r"[\u1161-\u11ff]")  # Korean vowels and final consonants.


def without_invisible(text: str) -> str:
    """The text without characters that show nothing. A joiner stays, unless it stands alone.

    >>> without_invisible("co\\xadop \\u200d a\\u200db") == "coop  a\\u200db"
    True
    """
    if not _may_have_invisible(text):
        return text
    return _LONE_JOINERS.sub("", _DROPPED.sub("", _COLOUR.sub("", text)))


def invisible_in(text: str) -> str:
    """The invisible characters, other than joiners, that `without_invisible` drops."""
    is_clean = text.isascii() and not _may_have_invisible(text)
    return "" if is_clean else "".join(_DROPPED.findall(text))


def notice_dropped(characters: Iterable[str]) -> None:
    if codes := [f"U+{ord(character):04X}" for character in characters]:
        notice(f"Dropped invisible characters ({', '.join(codes[:5])}).")


def are_composed(tokens: Collection[str]) -> bool:
    """Whether text that is made of these tokens is in Unicode's composed form, NFC.

    >>> are_composed(["caf", "\\xe9"]), are_composed(["caf", "e", "\\u0301"])
    (True, False)
    """
    unusual = [token for token in tokens if not token.isascii()]
    if any(unicodedata.combining(t[0]) or _JAMO_AFTER_FIRST.match(t) for t in unusual):
        return False
    return all(unicodedata.is_normalized("NFC", token) for token in unusual)


def _may_have_invisible(text: str) -> bool:
    if text.isascii():  # Ten times as fast as the search.
        return len(text.encode().translate(None, _ASCII_CONTROLS)) < len(text)
    return bool(_SUSPECT.search(text))
