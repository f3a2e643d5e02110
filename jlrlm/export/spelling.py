"""How a decoder's file spells each token, and which tokens it cannot hold."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.core.arpa import UNKNOWN_SPELLINGS
from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.export.decoders import Decoder
from jlrlm.text.alphabet import SPECIAL
from jlrlm.text.casing import CASES
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, NOTHING, UNK, Vocabulary

NEMO_OFFSET = 100
FLASHLIGHT_GAP = "|"
RESERVED_SYMBOLS = ("<eps>", "#0")  # A transducer's empty label, and that of its back-off arcs.
_FIRST_SURROGATE = 0xD800  # No text file holds the characters from here to U+DFFF.

Labels = Mapping[str, int]


class Spelling(NamedTuple):
    """The file's tokens.

    Attributes:
        tokens: In the order of the model's vocabulary, so the three marks come first.
        ids: For each of the model's words, its place among them; -1 if it is left out.
    """

    tokens: list[str]
    ids: Int[np.ndarray, " words"]


def spell(
    vocabulary: Vocabulary,
    tokenizer: Tokenizer,
    decoder: Decoder,
    *,
    unk: str | None,
    case: str | None,
    alphabet: Labels | None,
    gap: str | None,
) -> Spelling:
    """Each word as the file will have it, checked against the acoustic model's alphabet."""
    if case is not None and case not in CASES:
        raise SettingError(f"The case is {case!r}. {suggest(case, CASES)}")
    if tokenizer.unit != "words" and decoder.words_only:
        raise SettingError(
            f"This decoder needs a model of words, and this one is of {tokenizer.unit}."
        )
    unk = _unknown_word(decoder, unk, alphabet)
    words = dict(enumerate(vocabulary.words[len(MARKS) :], len(MARKS)))
    if case:
        unchanged = (SPACE, *UNKNOWN_SPELLINGS, *RESERVED_SYMBOLS)
        words = {n: w if w in unchanged else CASES[case](w) for n, w in words.items()}

    # A text that writes <UNK> has taught the model its unknown word under that name.
    aliases = {unk, *decoder.unknowns}.intersection(UNKNOWN_SPELLINGS)
    twin = next((n for n, word in words.items() if word in aliases), None)
    if twin is not None:
        notice(f"The model's word {words.pop(twin)} is written as the unknown word, {unk}.")
    if decoder.is_transducer:
        words = _without_reserved(words, decoder, alphabet)
    if alphabet is not None:
        words = _in_alphabet(words, tokenizer, decoder, alphabet, gap)
    if tokenizer.unit == "chars" and (gap := _gap_label(decoder, gap)):
        words = {n: gap if word == SPACE else word for n, word in words.items()}
    if decoder.is_suffix_tree:
        words = _as_characters(words, alphabet or tokenizer.piece_ids)

    spellings = dict(enumerate((unk, *MARKS[1:]))) | words
    first: dict[str, int] = {}
    for number, spelling in spellings.items():
        if first.setdefault(spelling, number) != number:
            raise SettingError(
                f"{vocabulary[first[spelling]]!r} and {vocabulary[number]!r} would both be written "
                f"{spelling!r}. Train with --lowercase, or choose another --case or --unk."
            )
    ids = np.full(len(vocabulary), NOTHING, np.int32)
    ids[list(spellings)] = np.arange(len(spellings))
    if twin is not None:
        ids[UNK], ids[twin] = NOTHING, UNK
    return Spelling(list(spellings.values()), ids)


def _is_symbol_table(decoder: Decoder, alphabet: Labels | None) -> bool:
    """Whether the alphabet is a transducer's `words.txt`, which lists whole words."""
    return decoder.is_transducer and {"<eps>", "<s>"} <= set(alphabet or ())


def _unknown_word(decoder: Decoder, given: str | None, alphabet: Labels | None) -> str:
    if given is not None and given.split() != [given]:
        raise SettingError(f"The unknown word is {given!r}; it must be one word, such as <UNK>.")
    if decoder.unknowns:
        if given not in (None, *decoder.unknowns):
            fault = f"{decoder.name} knows the unknown word only as {decoder.unknowns[0]}"
            if decoder.is_suffix_tree:  # It would read each character as a token.
                raise SettingError(f"{fault}. Leave out --unk.")
            notice(f"{fault}, so it will take {given} for an ordinary word.")
        return given or decoder.unknowns[0]
    if not decoder.is_transducer or alphabet is None:
        return given or MARKS[UNK]
    unk = given or next((word for word in UNKNOWN_SPELLINGS if word in alphabet), MARKS[UNK])
    if unk not in alphabet and _is_symbol_table(decoder, alphabet):
        notice(
            f"The word list has no {unk}, so arpa2fst will skip its n-grams. Name the list's own "
            f"unknown word with --unk."
        )
    return unk


def _without_reserved(
    words: dict[int, str], decoder: Decoder, alphabet: Labels | None
) -> dict[int, str]:
    is_empty = {label for label, number in (alphabet or {}).items() if number == 0}
    reserved = {*RESERVED_SYMBOLS, *filter(SPECIAL.fullmatch, is_empty - {SPACE})}
    if found := [word for word in words.values() if word in reserved]:
        notice(
            f"Leaving out {' and '.join(found)}, which {decoder.name} reserves. To keep such a "
            f"word, spell it differently in the training text."
        )
    return {n: word for n, word in words.items() if word not in reserved}


def _in_alphabet(
    words: dict[int, str], tokenizer: Tokenizer, decoder: Decoder, alphabet: Labels, gap: str | None
) -> dict[int, str]:
    """Words must be spelled from the labels' letters; any other tokens must be labels."""
    is_listed = _is_symbol_table(decoder, alphabet) or decoder.is_suffix_tree
    letters = set[str]()
    if tokenizer.unit == "words" and not is_listed:
        letters.update(*(label for label in alphabet if not SPECIAL.fullmatch(label)))

    def strangers(candidates: Sequence[str]) -> list[str]:
        return [
            word
            for word in candidates
            if not (word in alphabet or letters.issuperset(word))
            and not (gap and word.lower() == SPACE)
        ]

    if not (missing := strangers(list(words.values()))):
        return words
    summary = _summary(missing, len(words))
    if 2 * len(missing) > len(words):
        for name, recase in CASES.items():
            if 2 * len(strangers(list(map(recase, words.values())))) <= len(words):
                raise InputError(f"{summary} Its letters are in {name} case: add --case {name}.")
        raise InputError(
            f"{summary} Train on text that is written as the acoustic model writes it."
        )
    if not is_listed:
        notice(f"{summary} The decoder will never produce them.")
        return words
    notice(f"{summary} They are left out, and their probability goes to the others.")
    left_out = set(missing)
    return {n: word for n, word in words.items() if word not in left_out}


def _summary(missing: Sequence[str], total: int) -> str:
    return (
        f"The alphabet cannot spell {len(missing):,} of the model's {total:,} tokens, such as "
        f"{', '.join(map(repr, missing[:3]))}."
    )


def _gap_label(decoder: Decoder, label: str | None) -> str | None:
    """What a model of characters calls the space. An ARPA file cannot hold the space itself."""
    if label == " " and not decoder.is_suffix_tree:
        label = None
    return label or (FLASHLIGHT_GAP if decoder.has_lexicon else None)


def _as_characters(words: dict[int, str], ids: Labels | None) -> dict[int, str]:
    if ids is None:
        raise SettingError(
            "NeMo spells each token by its id. Train with --tokens and the acoustic model's "
            "SentencePiece file, or give its labels with --alphabet."
        )
    if missing := [word for word in words.values() if word not in ids]:
        notice(f"{_summary(missing, len(words))} They are left out, as NeMo has no id for them.")
    codes = {n: NEMO_OFFSET + ids[word] for n, word in words.items() if word in ids}
    if max(codes.values(), default=0) >= _FIRST_SURROGATE:
        raise InputError(
            f"NeMo's ARPA files cannot hold an id of {_FIRST_SURROGATE - NEMO_OFFSET:,} or more. "
            f"Give the alphabet of a model with fewer labels."
        )
    return {n: chr(code) for n, code in codes.items()}
