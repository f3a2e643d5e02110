"""Rewriting raw text with only the characters that a recogniser can write."""

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

from jlrlm.text.alphabet import UNKNOWN_CHARACTER
from jlrlm.text.casing import upper_turkish
from jlrlm.text.fillers import is_tag
from jlrlm.text.unicode_forms import in_form_of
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
_SCRIPT_VARIANTS = (  # Arabic, Persian and Urdu keyboards have their own yeh, kaf, heh and more.
    "\u064a\u06cc\u0649",
    "\u0643\u06a9",
    "\u0647\u06c1\u06d5",
    "\u0629\u06c3",
)
JOINER = "\u200d"
# Malayalam's chillus and Bengali's khanda ta. Older text has a consonant, a virama and JOINER.
_JOINED_LETTERS = {
    "\u0d7a": "\u0d23\u0d4d",
    "\u0d7b": "\u0d28\u0d4d",
    "\u0d7c": "\u0d30\u0d4d",
    "\u0d7d": "\u0d32\u0d4d",
    "\u0d7e": "\u0d33\u0d4d",
    "\u0d7f": "\u0d15\u0d4d",
    "\u09ce": "\u09a4\u09cd",
}
_LIGATURES = {"\u0153": "oe", "\u0152": "Oe", "\u00e6": "ae", "\u00c6": "Ae"}
_STRETCHERS = "\u0640\u07fa\u180a"  # The tatweel and its like lengthen a line, and spell nothing.
_QUOTED = re.compile(r"(?<!\w)(?:\u2018(\w.{0,300}?)\u2019|'(\w[^\s']*)')(?!\w)")


def respell(
    text: str,
    alphabet: str,
    kept: tuple[str, ...] = MARKS,
    verbatim: bool = True,
    unit: str = "words",
) -> str:
    """The text in the characters of `alphabet`, which holds a space if words have gaps.

    A word with a letter or a digit that cannot be written becomes `<unk>`. Tags such as `[noise]`
    are dropped unless the alphabet spells them, or they are `kept`.

    Args:
        verbatim: Whether all that the alphabet spells stays. Models of format 2 were trained
            without tags, lone dashes and single quotes, whatever their alphabet.
        unit: The model's tokens. Unless they are words, only the letters that cannot be written
            are unknown, and not their whole word.

    >>> respell("\u201cCaf\u00e9-owners don\u2019t [sic] pay $5!\u201d", " 'acdefnoprstwy")
    "cafe owners don't pay <unk>"
    """

    def unquoted(match: re.Match[str]) -> str:
        stays = verbatim and (match[0][0] in alphabet or _has_quotes(alphabet))
        return match[0] if stays else match[1] or match[2]

    text = in_form_of(alphabet, text) if verbatim else unicodedata.normalize("NFC", text)
    if verbatim and JOINER in text and JOINER not in alphabet:
        for letter in _JOINED_LETTERS.keys() & set(alphabet):
            text = text.replace(_JOINED_LETTERS[letter] + JOINER, letter)
    words = _QUOTED.sub(unquoted, text).split()
    unknown = (
        {"chars": UNKNOWN_CHARACTER, "pieces": f" {MARKS[UNK]} "}.get(unit) if verbatim else None
    )
    if " " not in alphabet:
        words = [w for w in words if not is_tag(w) or (verbatim and spells(alphabet, w))]
        written = (respell_character(c, alphabet, verbatim) for c in "".join(words))
        return "".join((unknown or "") if own is None else own.strip() for own in written)
    words = [w if w in kept else _respell_word(w, alphabet, verbatim, unknown) for w in words]
    return " ".join(filter(None, words))


def is_punctuation(character: str) -> bool:
    """Symbols, such as `$`, count too."""
    return unicodedata.category(character)[0] in "PS"


def stops_in(text: str) -> str:
    """Its punctuation, but for apostrophes and hyphens, which in many spellings are letters."""
    marks = set(text) - set(APOSTROPHES + HYPHENS)
    return "".join(sorted(filter(is_punctuation, marks)))


def spells(alphabet: str, word: str) -> bool:
    """Whether the alphabet has each of the word's characters, or one that stands for it."""
    return all(respell_character(character, alphabet) not in (None, "", " ") for character in word)


def _has_quotes(alphabet: str) -> bool:
    """An alphabet with an apostrophe and other punctuation writes single quotes with the former."""
    return "'" in alphabet and any(mark in alphabet for mark in '",.')


@lru_cache(maxsize=1 << 17)
def _respell_word(word: str, alphabet: str, verbatim: bool, unknown: str | None) -> str:
    written = (respell_character(character, alphabet, verbatim) for character in word)
    spelling = "".join("\0" if letters is None else letters for letters in written)
    if verbatim and spells(alphabet, word):
        return spelling
    parts = [] if is_tag(word) else spelling.replace("\0", unknown or "\0").split()
    return " ".join(
        MARKS[UNK] if "\0" in part else part for part in parts if part.strip(APOSTROPHES + HYPHENS)
    )


@lru_cache(maxsize=1 << 16)
def respell_character(character: str, alphabet: str, verbatim: bool = True) -> str | None:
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
    if verbatim and (variant := _in_its_script(character, alphabet)) is not None:
        return variant
    if character in APOSTROPHES or unicodedata.category(character) in ("Cf", "Mn"):
        return ""
    return None if is_written else " "


def _in_its_script(character: str, alphabet: str) -> str | None:
    """Its spelling by the customs of its script, which Unicode's equivalences leave out."""
    if character in _STRETCHERS:
        return ""
    if character.isdecimal():
        same = (x for x in alphabet if x.isdecimal() and int(x) == int(character))
        return next(same, None)
    parts = _taken_apart(character)
    if parts != character and not all(map(_jamo, parts)):
        spellings = [respell_character(part, alphabet) for part in parts]
        is_spelled = character.isalpha() and None not in spellings
        return "".join(filter(None, spellings)) if is_spelled else None
    alike = next((group for group in _SCRIPT_VARIANTS if character in group), "")
    jamo = "".join(map(_jamo, parts))
    spellings = [*alike, *filter(None, [jamo])]
    return next((x for x in spellings if x and all(letter in alphabet for letter in x)), None)


def _taken_apart(character: str) -> str:
    """The letters and marks of a ligature, a presentation form or a marked letter.

    NFKD leaves some of those whole, such as a Latin letter with a stroke.
    """
    if character in _JOINED_LETTERS:
        return _JOINED_LETTERS[character] + JOINER
    parts = unicodedata.normalize("NFKD", _LIGATURES.get(character, character))
    stroked = re.fullmatch(r"(LATIN \w+ LETTER \w) WITH STROKE", unicodedata.name(character, ""))
    return unicodedata.lookup(stroked[1]) if stroked else parts


def _jamo(part: str) -> str:
    """The letter that a part of a Korean syllable is when it stands alone, or else nothing."""
    name = re.sub(r"^HANGUL \w+SEONG", "HANGUL LETTER", old := unicodedata.name(part, ""))
    with suppress(KeyError):
        return unicodedata.lookup(name) if name != old else ""
    return ""
