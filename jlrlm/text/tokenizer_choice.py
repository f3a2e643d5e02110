"""Choosing a tokenizer: its tokens, and how text is rewritten for a recogniser's alphabet."""

import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from jlrlm.errors import InputError, SettingError, notice, suggest
from jlrlm.text import pieces
from jlrlm.text.alphabet_files import Listing, label_ids, read_piece_model
from jlrlm.text.casing import looks_turkish
from jlrlm.text.files import PathLike, display_name, reading
from jlrlm.text.numbers import check_language
from jlrlm.text.records import Record
from jlrlm.text.respelling import is_punctuation, respell_character
from jlrlm.text.spellings import are_composed
from jlrlm.text.tokenizer import TURKISH, UNITS, Tokenizer
from jlrlm.text.unicode_forms import in_form_of
from jlrlm.text.vocabulary import MARKS, UNK

SHOWN = 8
CASE_SAMPLE = 2_000_000  # Characters that tell whether a text is Turkish.


def tokenizer_for(
    tokens: int | PathLike,
    lowercase: bool | str = False,
    nfc: bool = False,
    sentences: Iterable[Record] | None = None,
    alphabet: Listing | None = None,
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
    composes = bool(nfc) and alphabet is None  # An alphabet has a form of its own.
    plain = Tokenizer(
        name if name in UNITS else "pieces", lowercase or False, composes, numbers=numbers
    )
    if alphabet is not None:
        plain = _rules_for(alphabet, plain, sentences or ())
    if name in UNITS:
        return replace(plain, visible_only=composes and name == "words")
    if name.isdecimal() and sentences is not None:
        lines = (
            " ".join(w for w in _words(plain, record) if w not in MARKS) for record in sentences
        )
        model = pieces.learn(filter(None, lines), int(name))
    elif os.path.exists(name):  # noqa: PTH110
        with reading(name) as (_, stream):
            model = pieces.checked(stream.read(), name)
        plain = replace(plain, nfc=plain.nfc and are_composed(pieces.piece_ids(model)))
    else:
        raise SettingError(
            f"There are no {name!r} tokens, and no such file. {suggest(name, UNITS)} Or give a "
            f"SentencePiece file or, in training, a number of pieces."
        )
    return replace(plain, pieces=model)


def _words(tokenizer: Tokenizer, record: Record) -> list[str]:
    text = record.text if isinstance(record.text, str) else " ".join(record.text)
    return tokenizer.normalise(text).split()


def lowercase_for(records: Iterable[Record]) -> tuple[bool | str, Iterator[Record]]:
    """How to lower-case a text, to judge by its start; and all of its records again."""
    remaining = iter(records)
    start: list[Record] = []
    words = Counter[str]()
    size = 0
    while size < CASE_SAMPLE and (record := next(remaining, None)):
        start.append(record)
        words.update(record.text.split() if isinstance(record.text, str) else record.text)
        size += len(record.text) + 1
    return TURKISH if looks_turkish(words) else True, chain(start, remaining)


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


def _rules_for(listing: Listing, tokenizer: Tokenizer, records: Iterable[Record]) -> Tokenizer:
    """The tokenizer, made to write text as the recogniser does. `lowercase` overrides its case."""
    alphabet, words = listing.alphabet(), Counter[str]()
    for record in records:
        words.update(record.text.split() if isinstance(record.text, str) else record.text)
    characters = alphabet.characters
    if alphabet.has_bytes:  # They spell any letter. Its case and its punctuation are the labels'.
        text = "".join(words)
        text = (
            text.lower() if characters.islower() else text.upper() if characters.isupper() else text
        )
        written = set(unicodedata.normalize("NFC", text))
        characters += "".join(c for c in written if not c.isascii() and not is_punctuation(c))
    is_lower = tokenizer.lowercase or characters.islower()
    is_turkish = not {"\u0131", "\u0130"}.isdisjoint(characters) and looks_turkish(words)
    if is_lower and tokenizer.lowercase != TURKISH:
        tokenizer = replace(tokenizer, lowercase=TURKISH if is_turkish else True)
    cased = replace(tokenizer, numbers=None).normalise(" ".join(characters))
    characters = "".join(sorted(set(cased) - {" "}))
    if alphabet.has_gaps or tokenizer.unit != "chars":
        characters = f" {characters}"
    else:
        notice("The alphabet has no label for a gap between words, so spaces are dropped.")
    rules = replace(tokenizer, alphabet=characters, verbatim=True)
    if (listing.blank, listing.gap) != (None, None):
        rules = replace(
            rules, blank=listing.blank, gap=listing.gap, labels_checksum=listing.checksum()
        )
    _report(words, tokenizer, rules)
    return rules


def _report(words: Counter[str], plain: Tokenizer, rules: Tokenizer) -> None:
    assert rules.alphabet
    changed, dropped, lost = Counter[str](), Counter[str](), Counter[str]()
    of_words = rules.unit == "words"
    for word, count in words.items():
        if word in MARKS:
            continue
        if of_words and MARKS[UNK] in rules.normalise(word):
            lost[word] += count
            continue
        for character in in_form_of(rules.alphabet, plain.normalise(word).replace(" ", "")):
            written = respell_character(character, rules.alphabet)
            if written is None:
                lost[character] += count
            elif not written.strip():
                dropped[repr(character)] += count
            elif written not in (character, character.upper(), character.lower()):
                changed[f"{character!r} as {written!r}"] += count
    kind = "words" if of_words else "characters"
    total = words.total() if of_words else sum(len(word) * n for word, n in words.items())
    if 2 * lost.total() > total:
        raise InputError(
            f"The alphabet cannot spell {lost.total() / total:.0%} of the {kind}, such as "
            f"{lost.most_common(1)[0][0]!r:.40}. Give the alphabet of a recogniser for this script."
            + " If the script has no spaces, add --tokens chars."
            * of_words
        )
    if dropped:
        notice(f"Dropped {dropped.total():,} characters outside the alphabet: {_listed(dropped)}.")
    if changed:
        notice(f"Rewrote {changed.total():,} characters: {_listed(changed)}.")
    if lost:
        shown = _listed(Counter({repr(word): count for word, count in lost.items()}))
        advice = " To keep numbers, add --numbers LANGUAGE." * any(map(str.isdigit, "".join(lost)))
        notice(f"{lost.total():,} {kind} cannot be spelled, and count as <unk>: {shown}.{advice}")


def _listed(counts: Counter[str]) -> str:
    shown = ", ".join(f"{item:.40} ({count:,})" for item, count in counts.most_common(SHOWN))
    return f"{shown} and {len(counts) - SHOWN:,} more" if len(counts) > SHOWN else shown
