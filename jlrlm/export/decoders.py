"""What each decoder needs of an ARPA file beyond the format, and how it spells tokens."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jlrlm.core.backoff import BackoffModel
from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK, Vocabulary

NEMO_OFFSET = 100
SPACE_LABELS = (SPACE, " ", "|", "\u2581")
CASES = {"lower": str.lower, "upper": str.upper}


class Decoder(NamedTuple):
    """Attributes:
    floor: It takes the back-off path when that is cheaper, so none may be.
    lone_unknown: It needs every suffix listed, and `<unk>` in no n-gram but its own.
    spells_ids: It reads token i as the character i + 100.
    words_only: Its language model is over whole words.
    """

    unk: str = MARKS[UNK]
    orders: range = range(1, 21)
    floor: bool = False
    lone_unknown: bool = False
    spells_ids: bool = False
    words_only: bool = False
    suffix: str | None = None


DECODERS = {
    "kaldi": Decoder(floor=True),
    "k2": Decoder(floor=True),
    "nemo": Decoder(lone_unknown=True, spells_ids=True),
    "pyctcdecode": Decoder(orders=range(2, 7), words_only=True, suffix=".arpa"),
    "pocketsphinx": Decoder(unk="<UNK>", orders=range(1, 6), words_only=True),
}


def decoder_named(name: str | None) -> Decoder:
    if name is not None and name not in DECODERS:
        raise SettingError(f"There are no rules for a decoder {name!r}. {suggest(name, DECODERS)}")
    return DECODERS[name] if name else Decoder()


def holding_unknown(table: BackoffModel) -> list[np.ndarray]:
    """By depth, which n-grams of two words or more hold `<unk>`."""
    return [
        (ngrams == UNK).any(axis=1) & (ngrams.shape[1] > 1) for ngrams in table.index.spell_all()
    ]


def lies_below_backoff(table: BackoffModel) -> bool:
    """Whether backing off is cheaper than some listed n-gram. Every suffix must be listed."""
    index = table.index
    paths = (
        table.backoffs[d - 1][index.contexts(d)] + table.listed[d - 1][index.suffixes[d]]
        for d in range(1, table.order)
    )
    return any((own < path - 1e-5).any() for own, path in zip(table.listed[1:], paths, strict=True))


def spell(
    vocabulary: Vocabulary,
    tokenizer: Tokenizer,
    decoder: Decoder,
    *,
    unk: str | None,
    case: str | None,
    alphabet: Mapping[str, int] | None,
) -> list[str]:
    """Each word as the file will have it, checked against the acoustic model's alphabet."""
    if case is not None and case not in CASES:
        raise SettingError(f"The case is {case!r}. {suggest(case, CASES)}")
    if unk is not None and unk.split() != [unk]:
        raise SettingError(f"The unknown word is {unk!r}; it must be one word, such as <UNK>.")
    words = list(vocabulary.words[len(MARKS) :])
    if case:
        words = [word if word == SPACE else CASES[case](word) for word in words]
    if tokenizer.unit != "words" and decoder.words_only:
        raise SettingError(
            f"This decoder needs a model of words, and this one is of {tokenizer.unit}."
        )
    if alphabet is not None:
        _check(words, alphabet, letters=tokenizer.unit == "words" and not decoder.spells_ids)
        if space := next((label for label in SPACE_LABELS if label in alphabet), None):
            keeps_name = space.isspace() and not decoder.spells_ids
            words = [space if word == SPACE and not keeps_name else word for word in words]
    if decoder.spells_ids:
        words = _as_characters(words, alphabet or tokenizer.piece_ids)
    spellings = [unk or decoder.unk, *MARKS[1:], *words]
    first: dict[str, str] = {}
    for spelling, word in zip(spellings, vocabulary, strict=True):
        if first.setdefault(spelling, word) != word:
            raise SettingError(
                f"{first[spelling]!r} and {word!r} would both be written {spelling!r}. "
                f"Train with --lowercase, or choose another --case or --unk."
            )
    return spellings


def _check(words: list[str], alphabet: Mapping[str, int], *, letters: bool) -> None:
    """Words must be spelled from the labels' letters; any other tokens must be labels."""
    labels = [
        label for label in alphabet if not (len(label) > 2 and label[0] + label[-1] in ("<>", "[]"))
    ]
    known = set("".join(labels))

    def strangers(candidates: list[str]) -> list[str]:
        if letters:
            return [
                word for word in candidates if word not in alphabet and not known.issuperset(word)
            ]
        has_space = any(label in alphabet for label in SPACE_LABELS)
        return [
            word
            for word in candidates
            if word not in alphabet and not (has_space and word.lower() == SPACE)
        ]

    if not (missing := strangers(words)):
        return
    summary = (
        f"The alphabet cannot spell {len(missing):,} of the model's {len(words):,} tokens, such as "
        f"{', '.join(map(repr, missing[:3]))}."
    )
    if 2 * len(missing) <= len(words):
        notice(f"{summary} The decoder will never produce them.")
        return
    for name, recase in CASES.items():
        if 2 * len(strangers(list(map(recase, words)))) <= len(words):
            raise InputError(f"{summary} Its letters are in {name} case: add --case {name}.")
    raise InputError(f"{summary} Train on text that is written as the acoustic model writes it.")


def _as_characters(words: list[str], ids: Mapping[str, int] | None) -> list[str]:
    if ids is None:
        raise SettingError(
            "NeMo spells each token by its id. Train with --tokens and the acoustic model's "
            "SentencePiece file, or give its labels with --alphabet."
        )
    if strangers := [word for word in words if word not in ids]:
        raise InputError(
            f"NeMo has no id for {strangers[0]!r}. Train with the alphabet's labels as --vocab."
        )
    return [chr(NEMO_OFFSET + ids[word]) for word in words]
