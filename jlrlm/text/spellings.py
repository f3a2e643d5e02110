"""Notices about a text whose words are spelled in ways that split one word into several."""

import re
import unicodedata

from jlrlm.errors import notice
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import Vocabulary

TURKISH_SHARE = 0.01  # Of the vocabulary, with a dotless i. A few foreign names stay below it.
_JOINERS = "\u200c\u200d\ufe0e\ufe0f"  # Parts of Persian and Indic words, and of emoji.
_INVISIBLE = re.compile(  # Controls, soft hyphens, zero-width spaces, direction marks and fillers.
    r"[\x01-\x08\x0e-\x1b\x7f-\x9f\xad\u034f\u061c\u115f\u1160\u180e\u200b-\u200f\u202a-\u202e"
    r"\u2060-\u206f\u2800\u3164\ufe00-\ufe0f\uffa0\U000e0000-\U000e007f]"
)


def notice_spellings(vocabulary: Vocabulary, tokenizer: Tokenizer) -> None:
    unusual = [word for word in vocabulary if not (word.isascii() and word.isprintable())]
    if not tokenizer.nfc:
        _notice_mixed_forms(unusual, vocabulary)
    _notice_invisible(
        [w for w in unusual if tokenizer.unit == "words" or w not in _JOINERS], vocabulary
    )
    dotless = sum("\u0131" in word or "i\u0307" in word for word in unusual)
    if tokenizer.lowercase is True and dotless > TURKISH_SHARE * len(vocabulary):
        notice(
            "The text looks Turkish or Azerbaijani, where I and \u0130 are the capitals of \u0131 "
            "and i. --lowercase splits such words in two; give --lowercase-turkish instead."
        )


def _notice_mixed_forms(words: list[str], vocabulary: Vocabulary) -> None:
    for word in words:
        if (composed := unicodedata.normalize("NFC", word)) != word and composed in vocabulary:
            notice(
                f"The text mixes Unicode forms: {composed!r} is spelled both composed and "
                f"decomposed, and counts as two words. Use --nfc to join them."
            )
            return


def _notice_invisible(words: list[str], vocabulary: Vocabulary) -> None:
    """Note words that show nothing, or look like another. A joiner inside a word is spelling."""
    invisible: dict[str, None] = {}
    for word in filter(_INVISIBLE.search, words):
        visible = _INVISIBLE.sub("", word)
        if not visible:
            invisible |= dict.fromkeys(word)
        elif visible in vocabulary:
            invisible |= dict.fromkeys(c for c in _INVISIBLE.findall(word) if c not in _JOINERS)
    if invisible:
        codes = ", ".join(f"U+{ord(character):04X}" for character in list(invisible)[:5])
        notice(
            f"The text has invisible characters ({codes}) that count as words, or make two words "
            f"of one. Remove them from the text."
        )
