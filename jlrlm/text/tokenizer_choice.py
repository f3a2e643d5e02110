"""Choosing how raw text is rewritten for a recogniser's alphabet, and saying what that loses."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from jlrlm.errors import InputError, notice
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.alphabet_files import Labels, read_labels
from jlrlm.text.records import Record
from jlrlm.text.respelling import respell_character
from jlrlm.text.spellings import TURKISH_SHARE
from jlrlm.text.tokenizer import TURKISH, Tokenizer
from jlrlm.text.vocabulary import MARKS, UNK

SHOWN = 8


def rules_for(labels: Labels, tokenizer: Tokenizer, records: Iterable[Record]) -> Tokenizer:
    """The tokenizer, made to write text as the recogniser does. `lowercase` overrides its case."""
    alphabet, words = Alphabet.of(read_labels(labels)), Counter[str]()
    for record in records:
        words.update(record.text.split() if isinstance(record.text, str) else record.text)
    characters = alphabet.characters
    is_lower = tokenizer.lowercase or characters.islower()
    is_turkish = "\u0131" in characters or "\u0130" in characters
    is_turkish &= sum("\u0131" in w or "\u0130" in w for w in words) > TURKISH_SHARE * len(words)
    if is_lower and tokenizer.lowercase != TURKISH:
        tokenizer = replace(tokenizer, lowercase=TURKISH if is_turkish else True)
    characters = "".join(sorted(set(tokenizer.normalise(" ".join(characters))) - {" "}))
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
        for character in plain.normalise(word):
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
        advice = " Write numbers as words to keep them." * any(map(str.isdigit, "".join(lost)))
        notice(f"{lost.total():,} words cannot be spelled, and count as <unk>: {shown}.{advice}")


def _listed(counts: Counter[str]) -> str:
    shown = ", ".join(f"{item:.40} ({count:,})" for item, count in counts.most_common(SHOWN))
    return f"{shown} and {len(counts) - SHOWN:,} more" if len(counts) > SHOWN else shown
