"""Choosing a tokenizer: its tokens, and how text is rewritten for a recogniser's alphabet."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text import pieces
from jlrlm.text.alphabet_files import Labels, label_ids, read_alphabet, read_piece_model
from jlrlm.text.files import PathLike, display_name, reading
from jlrlm.text.numbers import check_language
from jlrlm.text.records import Record
from jlrlm.text.respelling import respell_character
from jlrlm.text.spellings import TURKISH_SHARE
from jlrlm.text.tokenizer import TURKISH, UNITS, Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK

SHOWN = 8


def tokenizer_for(
    tokens: int | PathLike,
    lowercase: bool | str = False,
    nfc: bool = False,
    sentences: Iterable[Record] | None = None,
    alphabet: Labels | None = None,
    numbers: str | None = None,
) -> Tokenizer:
    """From "words", "chars", a SentencePiece file, or a number of pieces to learn.

    Pieces and the rules for an `alphabet` are learned from `sentences`, which each reads once.
    """
    if isinstance(lowercase, str) and lowercase != TURKISH:
        raise SettingError(f"lowercase is {lowercase!r}; it must be True, False or {TURKISH!r}.")
    name = str(tokens)
    if numbers is not None:
        check_language(numbers)
    plain = Tokenizer(name if name in UNITS else "words", lowercase, nfc, numbers=numbers)
    if alphabet is not None:
        plain = _rules_for(alphabet, plain, sentences or ())
    if name in UNITS:
        return plain
    if name.isdecimal() and sentences is not None:
        lines = (
            " ".join(w for w in plain.split(record.text) if w not in MARKS) for record in sentences
        )
        model = pieces.learn(filter(None, lines), int(name))
    elif os.path.exists(name):  # noqa: PTH110
        with reading(name) as (_, stream):
            model = pieces.checked(stream.read(), name)
    else:
        raise SettingError(
            f"There are no {name!r} tokens, and no such file. {suggest(name, UNITS)} Or give a "
            f"SentencePiece file or, in training, a number of pieces."
        )
    return replace(plain, unit="pieces", pieces=model)


def read_tokens(tokens: PathLike) -> tuple[Tokenizer, dict[str, int] | None]:
    """How to split text for an ARPA file: "words", "chars", or by a file, whose labels come too."""
    if os.fspath(tokens) in UNITS or not os.path.exists(tokens):  # noqa: PTH110
        return tokenizer_for(tokens), None
    ids = label_ids(tokens)
    if piece_model := read_piece_model(tokens):
        return Tokenizer("pieces", pieces=piece_model), ids
    if any(len(label) > 1 and label[0] not in "<[" for label in ids):
        raise InputError(
            f"{display_name(tokens)} is not a SentencePiece model, nor an alphabet of characters. "
            f"For subwords, give the tokenizer's .model file; a .nemo archive holds one."
        )
    return Tokenizer("chars"), ids


def _rules_for(labels: Labels, tokenizer: Tokenizer, records: Iterable[Record]) -> Tokenizer:
    """The tokenizer, made to write text as the recogniser does. `lowercase` overrides its case."""
    alphabet, words = read_alphabet(labels), Counter[str]()
    for record in records:
        words.update(record.text.split() if isinstance(record.text, str) else record.text)
    characters = alphabet.characters
    is_lower = tokenizer.lowercase or characters.islower()
    is_turkish = "\u0131" in characters or "\u0130" in characters
    is_turkish &= sum("\u0131" in w or "\u0130" in w for w in words) > TURKISH_SHARE * len(words)
    if is_lower and tokenizer.lowercase != TURKISH:
        tokenizer = replace(tokenizer, lowercase=TURKISH if is_turkish else True)
    cased = replace(tokenizer, numbers=None).normalise(" ".join(characters))
    characters = "".join(sorted(set(cased) - {" "}))
    if alphabet.has_gaps or tokenizer.unit != "chars":
        characters = f" {characters}"
    else:
        notice("The alphabet has no label for a gap between words, so spaces are dropped.")
    rules = replace(tokenizer, alphabet=characters, verbatim=True)
    _report(words, tokenizer, rules)
    return rules


def _report(words: Counter[str], plain: Tokenizer, rules: Tokenizer) -> None:
    assert rules.alphabet
    changed, dropped, lost = Counter[str](), Counter[str](), Counter[str]()
    plain = replace(plain, nfc=True)
    for word, count in words.items():
        if word in MARKS:
            continue
        if MARKS[UNK] in rules.normalise(word):
            lost[word] += count
            continue
        for character in plain.normalise(word).replace(" ", ""):
            written = (respell_character(character, rules.alphabet) or "").strip()
            if not written:
                dropped[repr(character)] += count
            elif written not in (character, character.upper(), character.lower()):
                changed[f"{character!r} as {written!r}"] += count
    if 2 * lost.total() > words.total():
        raise InputError(
            f"The alphabet cannot spell {lost.total() / words.total():.0%} of the words, such as "
            f"{lost.most_common(1)[0][0]!r}. Give the alphabet of a recogniser for this script."
        )
    if dropped:
        notice(f"Dropped {dropped.total():,} characters outside the alphabet: {_listed(dropped)}.")
    if changed:
        notice(f"Rewrote {changed.total():,} characters: {_listed(changed)}.")
    if lost:
        shown = _listed(Counter({repr(word): count for word, count in lost.items()}))
        advice = " To keep numbers, add --numbers LANGUAGE." * any(map(str.isdigit, "".join(lost)))
        notice(f"{lost.total():,} words cannot be spelled, and count as <unk>: {shown}.{advice}")


def _listed(counts: Counter[str]) -> str:
    shown = ", ".join(f"{item:.40} ({count:,})" for item, count in counts.most_common(SHOWN))
    return f"{shown} and {len(counts) - SHOWN:,} more" if len(counts) > SHOWN else shown
