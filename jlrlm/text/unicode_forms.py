"""One spelling for each text, among those that Unicode holds equivalent."""

from functools import lru_cache
from unicodedata import category, normalize


def in_form_of(characters: str, text: str) -> str:
    """An equivalent text that uses these characters wherever it can, and is otherwise in NFC.

    >>> ascii(in_form_of("e\\u0301", "caf\\u00e9")), ascii(in_form_of("\\u09df", "\\u09af\\u09bc"))
    ("'cafe\\\\u0301'", "'\\\\u09df'")
    """
    return text if text.isascii() else _in_form_of(characters, text)


@lru_cache(maxsize=1 << 14)
def _in_form_of(characters: str, text: str) -> str:
    text = normalize("NFC", text)
    for standard, character in _avoided_by_nfc(characters):
        text = text.replace(standard, character)
    return "".join([_in_parts(characters, character) for character in text])


def can_combine(character: str) -> bool:
    """Whether NFC may join it to the character before: a mark, or a later part of a syllable."""
    return category(character)[0] == "M" or "\u1161" <= character <= "\u11c2"


@lru_cache(maxsize=16)
def _avoided_by_nfc(characters: str) -> list[tuple[str, str]]:
    """NFC splits some letters, as in Bengali and Hindi, and replaces others, as in Greek."""
    pairs = [(normalize("NFC", character), character) for character in characters]
    avoided = [pair for pair in pairs if len(pair[0]) > 1 or pair[0] not in characters]
    return sorted(avoided, key=lambda pair: -len(pair[0]))


@lru_cache(maxsize=1 << 16)
def _in_parts(characters: str, character: str) -> str:
    """A character that is lacking, as a letter and marks that are at hand. Fewer parts are best."""
    if character in characters:
        return character
    parts = normalize("NFD", character)
    for at, mark in reversed(list(enumerate(parts))[1:]):
        rest = normalize("NFC", parts[:at] + parts[at + 1 :])
        is_at_hand = mark in characters and len(rest) == 1 and rest in characters
        if is_at_hand and normalize("NFC", rest + mark) == character:
            return rest + mark
    return parts if all(part in characters for part in parts) else character
