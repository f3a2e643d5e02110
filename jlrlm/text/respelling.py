"""Rewriting raw text with only the characters that a recogniser can write."""

import re
import unicodedata
from functools import lru_cache

from jlrlm.text.casing import upper_turkish
from jlrlm.text.fillers import is_tag
from jlrlm.text.vocabulary import MARKS, UNK

APOSTROPHES = "'\u2019\u02bc\u2018\u02bb`\u00b4"
HYPHENS = "-\u2010\u2011"
_LOOK_ALIKES = (
    APOSTROPHES,
    HYPHENS,
    '"\u201c\u201d\u201e\u00ab\u00bb',
    "\u015f\u0219",
    "\u0163\u021b",
)
_QUOTED = re.compile(r"(?<!\w)(?:\u2018(\w.{0,300}?)\u2019|'(\w[^\s']*)')(?!\w)")


def respell(text: str, alphabet: str, kept: tuple[str, ...] = MARKS) -> str:
    """The text in the characters of `alphabet`, which holds a space if words have gaps.

    A word with a letter or a digit that cannot be written becomes `<unk>`. Tags such as `[noise]`
    are dropped, but for the `kept` ones.

    >>> respell("\u201cCaf\u00e9-owners don\u2019t [sic] pay $5!\u201d", " 'acdefnoprstwy")
    "cafe owners don't pay <unk>"
    """
    text = _QUOTED.sub(r"\1\2", unicodedata.normalize("NFC", text))
    if " " not in alphabet:  # There are no words to replace, so such a letter is left out.
        words = (word for word in text.split() if not is_tag(word))
        return "".join((respell_character(c, alphabet) or "").strip() for c in "".join(words))
    words = (word if word in kept else _respell_word(word, alphabet) for word in text.split())
    return " ".join(filter(None, words))


@lru_cache(maxsize=1 << 17)
def _respell_word(word: str, alphabet: str) -> str:
    if is_tag(word):
        return ""
    written = (respell_character(character, alphabet) for character in word)
    parts = "".join("\0" if own is None else own for own in written).split()
    return " ".join(
        MARKS[UNK] if "\0" in part else part for part in parts if part.strip(APOSTROPHES + HYPHENS)
    )


@lru_cache(maxsize=1 << 16)
def respell_character(character: str, alphabet: str) -> str | None:
    """Its nearest spelling, or None for a letter or a digit that has none.

    Punctuation that the alphabet lacks parts words, except for an apostrophe.
    """
    alike = next((group for group in _LOOK_ALIKES if character in group), "")
    plain, parts = (unicodedata.normalize(form, character) for form in ("NFKC", "NFKD"))
    unaccented = "".join(own for own in parts if not unicodedata.combining(own))
    upper = upper_turkish if "\u0130" in alphabet else str.upper
    is_written = character.isalnum() or unicodedata.category(character).startswith("M")
    for form in (character, *alike, *[plain, parts, unaccented] * is_written):
        for cased in (form, upper(form), form.lower(), form.casefold()):
            if all(own in alphabet for own in cased):
                return cased
    if character in APOSTROPHES or unicodedata.category(character) in ("Cf", "Mn"):
        return ""
    return None if is_written else " "
