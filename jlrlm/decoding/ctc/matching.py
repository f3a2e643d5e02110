"""Fitting a recogniser's alphabet to a language model: letter case, marks, gaps and spelling."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from unicodedata import combining, normalize

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, notice
from jlrlm.text.alphabet import LOOSE_BYTES, Alphabet
from jlrlm.text.casing import lower_turkish, upper_turkish
from jlrlm.text.respelling import is_punctuation, stops_in
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.unicode_forms import in_form_of
from jlrlm.text.vocabulary import MARKS, Vocabulary

FEW_UNSPELLABLE = 0.1  # A share of the vocabulary.
FEW_MARKS = 0.002  # A share of the characters. Punctuated text has ten times as many.
TURKISH_LETTERS = 0.005  # The share of its own two i's, at which a text is taken for Turkish.
RAREST_LETTER = 1e-7
BYTES_A_LETTER = 3
_GAP_BY_NON_LATIN = re.compile(r"(?<=[^\0-\u024f]) | (?=[^\0-\u024f])")
Recase = Callable[[str], str]


@dataclass(frozen=True, eq=False)
class Match:
    """How a model reads what a recogniser writes.

    Attributes:
        written: The alphabet as transcripts are written: in the model's case, unless it has both.
        recase: From the recogniser's case to the model's.
        unread: The marks that the model knows nothing about. They are left to the recogniser.
        joiner: What stands between the words of a transcript.
        letter_probs: The share of each character in the model's text.
    """

    written: Alphabet
    recase: Recase
    unread: str
    joiner: str
    letter_probs: Mapping[str, float]

    @classmethod
    def of(
        cls,
        alphabet: Alphabet,
        vocabulary: Vocabulary,
        unigram: Float[np.ndarray, " vocabulary"],
        tokenizer: Tokenizer,
    ) -> "Match":
        letters, characters = letter_probs_of(vocabulary, unigram, tokenizer), alphabet.characters

        known, spaced = "".join(letters), " ".join(characters)

        def fit(recase: Recase) -> tuple[float, int]:
            """How much of the text it spells, and then how few letters it adds to that."""
            probs = [
                letters.get(letter, 0)
                for letter in sorted(set(in_form_of(known, recase(spaced))) - {" "})
            ]
            return sum(probs), -probs.count(0)

        # Among equals the first is taken, so an alphabet in one case folds all text to that case.
        cases: list[Recase] = [str.lower, str.upper, lower_turkish, upper_turkish, str]
        if letters.get("\u0131", 0) + letters.get("\u0130", 0) > TURKISH_LETTERS:
            cases = [lower_turkish, upper_turkish, *cases]
        recase = max(cases, key=fit)
        has_both = len(set(recase(characters))) < len(characters) - 1  # Greek has two small sigmas.
        written = alphabet if has_both else alphabet.recased(recase)
        joiner = _joiner(alphabet.recased(recase), vocabulary, tokenizer)
        marks = list(filter(is_punctuation, characters))
        stops = stops_in(characters)
        strays = (
            stops if stops and not _is_punctuated(vocabulary, unigram, tokenizer, stops) else ""
        )
        unread = "".join(mark for mark in marks if mark in strays or mark not in letters)
        return cls(written, recase, unread, joiner, letters)

    def read(self, text: str) -> str:
        """A text as the model reads it."""
        text = self.recase(text).translate(self._deletions)
        return in_form_of(self._model_characters, text)

    def join(self, words: Iterable[str]) -> str:
        """The text of a transcript. Even among Chinese characters, subwords' words stand apart."""
        if self.joiner or not any(self.written.ends_word):
            return self.joiner.join(words)
        return _GAP_BY_NON_LATIN.sub("", " ".join(words))

    def spells(self, text: str) -> bool:
        """Whether the recogniser can write a text that is in the model's case."""
        letters = in_form_of(self.characters, text)
        if self.written.has_bytes:
            letters = letters.encode("ascii", "ignore").decode()
        return self._writable.issuperset(letters)

    @cached_property
    def is_by_label(self) -> bool:
        """Whether the model reads each label's letters alike, whatever labels come next to them."""
        parts = {part for c in self._model_characters for part in normalize("NFD", c)[1:]}
        marks = set(map(combining, normalize("NFD", self.characters))) - {0}
        may_reorder = self.written.combines and len(marks) > 1
        return not (self.written.has_bytes or may_reorder) and parts.isdisjoint(self.characters)

    @cached_property
    def scored(self) -> Alphabet:
        """The alphabet as the model reads it."""
        return self.written.recased(self.read)

    @cached_property
    def characters(self) -> str:
        """All that the recogniser writes, in the model's case."""
        return self.written.recased(self.recase).characters

    @cached_property
    def surprisals(self) -> Float[np.ndarray, " labels"]:
        """Of each label, the sum of -ln p(letter). An unseen letter counts as the rarest one."""
        probs = defaultdict[str, float](float)
        for letter, prob in self.letter_probs.items():
            for part in {letter, *normalize("NFD", letter)}:  # An accent may be a label of its own.
                probs[part] += prob
        rarest = min(self.letter_probs.values(), default=1.0)
        of_letters = [
            -sum(math.log(min(probs.get(letter, rarest), 1)) for letter in letters)
            for letters in self.scored.letters
        ]
        loose = [len("".join(LOOSE_BYTES.findall(letters))) for letters in self.written.letters]
        return np.array(of_letters, float) - np.array(loose) * math.log(rarest) / BYTES_A_LETTER

    @cached_property
    def _writable(self) -> set[str]:
        return {" ", *self.characters}

    @cached_property
    def _model_characters(self) -> str:
        return "".join(sorted(self.letter_probs))

    @cached_property
    def _deletions(self) -> dict[int, None]:
        return dict.fromkeys([*map(ord, self.unread), *range(0xDC80, 0xDD00)])  # And loose bytes.

    def notice_unspellable(self, vocabulary: Vocabulary, tokenizer: Tokenizer) -> None:
        words = vocabulary.words[len(MARKS) :]
        lost = [word for word in words if not self.spells(tokenizer.join([word]))]
        if len(lost) > FEW_UNSPELLABLE * len(words):
            notice(
                f"The alphabet cannot spell {len(lost):,} of the model's {len(words):,} tokens, "
                f"such as {', '.join(map(repr, lost[:3]))}. To have them written as the recogniser "
                f"writes them, train with --alphabet."
            )


def letter_probs_of(
    vocabulary: Vocabulary, unigram: Float[np.ndarray, " vocabulary"], tokenizer: Tokenizer
) -> dict[str, float]:
    """The share of each character in the model's text."""
    masses = defaultdict[str, float](float)
    for token, prob in zip(vocabulary.words[len(MARKS) :], unigram[len(MARKS) :], strict=True):
        for letter in tokenizer.join([token]).strip():
            masses[letter] += float(prob)
    total = sum(masses.values()) or 1.0
    return {letter: max(mass / total, RAREST_LETTER) for letter, mass in masses.items()}


def _is_punctuated(
    vocabulary: Vocabulary,
    unigram: Float[np.ndarray, " vocabulary"],
    tokenizer: Tokenizer,
    stops: str,
) -> bool:
    """Not if the text has only stray marks, as in `a.m.`, nor if it sets them apart as words."""
    if tokenizer.unit == "words":
        unigram = unigram * [any(map(str.isalnum, word)) for word in vocabulary]
    letters = letter_probs_of(vocabulary, unigram, tokenizer)
    return sum(letters.get(mark, 0) for mark in stops) >= FEW_MARKS


def _joiner(alphabet: Alphabet, vocabulary: Vocabulary, tokenizer: Tokenizer) -> str:
    """An alphabet with no gap needs a model whose tokens are its labels."""
    if alphabet.has_gaps:
        return " "
    words, labels = vocabulary.words[len(MARKS) :], set(alphabet.letters)
    if tokenizer.unit == "words" and 2 * len(labels.intersection(words)) > len(words):
        return " "
    is_common = SPACE in words[: len(words) // 100 + 3]  # Trained models put common tokens first.
    if tokenizer.unit == "chars" and not is_common:
        return ""
    raise InputError(
        "The alphabet has no usual label for the gap between words, and the model needs one. Name "
        "it with --gap; for PaddleOCR, give --blank first --gap last. For a script without gaps, "
        "train with --tokens chars and --alphabet."
    )
