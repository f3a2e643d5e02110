"""The lexicon of flashlight's decoder: each word, and its spelling in acoustic labels."""

import re
from collections.abc import Callable, Sequence

from jlrlm.errors import InputError, notice
from jlrlm.export.spelling import FLASHLIGHT_GAP, Labels
from jlrlm.text import pieces
from jlrlm.text.alphabet import SPECIAL, WORD_START
from jlrlm.text.unicode_forms import in_form_of


def lexicon(
    words: Sequence[str], alphabet: Labels | None, gap: str | None, piece_model: bytes | None
) -> str:
    """The file's text. A word with no spelling is left out, since the decoder would fail on it.

    Args:
        alphabet: The acoustic model's labels. Without them, each character is taken to be one.
        gap: Its label between words.
        piece_model: Its SentencePiece model, if the labels are subwords.
    """
    spell = _by_pieces(piece_model) if piece_model else _by_letters(alphabet, gap)
    lines = [f"{word}\t{' '.join(labels)}\n" for word in words if (labels := spell(word))]
    if not lines:
        raise InputError(
            "The alphabet spells none of the model's words. Give the recogniser's own."
        )
    return "".join(lines)


def _by_pieces(model: bytes) -> Callable[[str], list[str]]:
    """The first piece marks the start of the word, so no gap follows it."""
    known = pieces.piece_ids(model)

    def spell(word: str) -> list[str]:
        labels = pieces.processor(model).encode(word, out_type=str)
        return labels if all(label in known for label in labels) else []

    return spell


def _by_letters(alphabet: Labels | None, gap: str | None) -> Callable[[str], list[str]]:
    """The longest label that fits, at each place; then the gap that ends a word."""
    if alphabet is None:
        return lambda word: [] if FLASHLIGHT_GAP in word else [*word, FLASHLIGHT_GAP]
    if any(re.search(f"^({WORD_START}|##).|.({WORD_START}|@@|</w>)$", label) for label in alphabet):
        raise InputError(
            "The labels are subwords, and only their tokenizer knows how each word is split. "
            "Give its SentencePiece .model file as --alphabet."
        )
    if gap == " ":
        notice(f"A lexicon cannot hold a space. In the decoder's tokens, call it {FLASHLIGHT_GAP}.")
    ending = [] if gap is None else [FLASHLIGHT_GAP if gap == " " else gap]
    letters = [x for x in alphabet if x.strip() and x != gap and not SPECIAL.fullmatch(x)]
    characters = "".join(sorted(set("".join(letters))))
    pattern = re.compile("|".join(map(re.escape, sorted(letters, key=len, reverse=True))))

    def spell(word: str) -> list[str]:
        word = in_form_of(characters, word)
        labels = pattern.findall(word)
        return labels + ending if "".join(labels) == word else []

    return spell
