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


def respell(text: str, alphabet: str, kept: tuple[str, ...] = MARKS, verbatim: bool = True) -> str:
    """The text in the characters of `alphabet`, which holds a space if words have gaps.

    A word with a letter or a digit that cannot be written becomes `<unk>`. Tags such as `[noise]`
    are dropped unless the alphabet spells them, or they are `kept`.

    Args:
        verbatim: Whether all that the alphabet spells stays. Models of format 2 were trained
            without tags, lone dashes and single quotes, whatever their alphabet.

    >>> respell("\u201cCaf\u00e9-owners don\u2019t [sic] pay $5!\u201d", " 'acdefnoprstwy")
    "cafe owners don't pay <unk>"
    """

    def unquoted(match: re.Match[str]) -> str:
        stays = verbatim and (match[0][0] in alphabet or _has_quotes(alphabet))
        return match[0] if stays else match[1] or match[2]

    text = _QUOTED.sub(unquoted, unicodedata.normalize("NFC", text))
    if " " not in alphabet:  # There are no words to replace, so such a letter is left out.
        words = (w for w in text.split() if not is_tag(w) or (verbatim and spells(alphabet, w)))
        return "".join((respell_character(c, alphabet) or "").strip() for c in "".join(words))
    words = (w if w in kept else _respell_word(w, alphabet, verbatim) for w in text.split())
    return " ".join(filter(None, words))


def is_punctuation(character: str) -> bool:
    """Symbols, such as `$`, count too."""
    return unicodedata.category(character)[0] in "PS"


def spells(alphabet: str, word: str) -> bool:
    """Whether the alphabet has each of the word's characters, or one that stands for it."""
    return all(respell_character(character, alphabet) not in (None, "", " ") for character in word)


def _has_quotes(alphabet: str) -> bool:
    """An alphabet with an apostrophe and other punctuation writes single quotes with the former."""
    return "'" in alphabet and any(mark in alphabet for mark in '",.')


@lru_cache(maxsize=1 << 17)
def _respell_word(word: str, alphabet: str, verbatim: bool) -> str:
    written = (respell_character(character, alphabet) for character in word)
    spelling = "".join("\0" if letters is None else letters for letters in written)
    if verbatim and spells(alphabet, word):
        return spelling
    parts = [] if is_tag(word) else spelling.split()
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
