"""Fitting a recogniser's alphabet to a language model: letter case, marks, gaps and spelling."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jlrlm.errors import InputError, notice
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.casing import lower_turkish, upper_turkish
from jlrlm.text.respelling import APOSTROPHES, HYPHENS, is_punctuation
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, Vocabulary

FEW_UNSPELLABLE = 0.1  # A share of the vocabulary.
FEW_MARKS = 0.002  # A share of the characters. Punctuated text has ten times as many.
RAREST_LETTER = 1e-7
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
        letters, characters = _letter_probs(vocabulary, unigram, tokenizer), alphabet.characters

        def fit(recase: Recase) -> tuple[float, int]:
            """How much of the text it spells, and then how few letters it adds to that."""
            probs = [letters.get(letter, 0) for letter in sorted(set(recase(characters)))]
            return sum(probs), -probs.count(0)

        cases: list[Recase] = [str, str.lower, str.upper, lower_turkish, upper_turkish]
        recase = max(cases, key=fit)
        has_both = len(set(recase(characters))) < len(characters) - 1  # Greek has two small sigmas.
        written = alphabet if has_both else alphabet.recased(recase)
        joiner = _joiner(alphabet.recased(recase), vocabulary, tokenizer)
        marks = list(filter(is_punctuation, characters))
        stops = [mark for mark in marks if mark not in APOSTROPHES + HYPHENS]
        strays = (
            stops if stops and not _is_punctuated(vocabulary, unigram, tokenizer, stops) else []
        )
        unread = "".join(mark for mark in marks if mark in strays or mark not in letters)
        return cls(written, recase, unread, joiner, letters)

    def read(self, text: str) -> str:
        """A text as the model reads it."""
        return self.recase(text).translate(self._deletions)

    @cached_property
    def scored(self) -> Alphabet:
        """The alphabet as the model reads it."""
        return self.written.recased(self.read)

    @property
    def characters(self) -> str:
        """All that the recogniser writes, in the model's case."""
        return self.written.recased(self.recase).characters

    @cached_property
    def surprisals(self) -> Float[np.ndarray, " labels"]:
        """Of each label, the sum of -ln p(letter). An unseen letter counts as the rarest one."""
        rarest = min(self.letter_probs.values(), default=1.0)
        return np.array(
            [
                -sum(math.log(self.letter_probs.get(letter, rarest)) for letter in letters)
                for letters in self.scored.letters
            ],
            float,
        )

    @cached_property
    def _deletions(self) -> dict[int, None]:
        return dict.fromkeys(map(ord, self.unread))

    def notice_unspellable(self, vocabulary: Vocabulary, tokenizer: Tokenizer) -> None:
        words, known = vocabulary.words[len(MARKS) :], {" ", *self.characters}
        lost = [word for word in words if not known.issuperset(tokenizer.join([word]))]
        if len(lost) > FEW_UNSPELLABLE * len(words):
            notice(
                f"The alphabet cannot spell {len(lost):,} of the model's {len(words):,} tokens, "
                f"such as {', '.join(map(repr, lost[:3]))}. To have them written as the recogniser "
                f"writes them, train with --alphabet."
            )


def _letter_probs(
    vocabulary: Vocabulary, unigram: Float[np.ndarray, " vocabulary"], tokenizer: Tokenizer
) -> dict[str, float]:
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
    stops: list[str],
) -> bool:
    """Not if the text has only stray marks, as in `a.m.`, nor if it sets them apart as words."""
    if tokenizer.unit == "words":
        unigram = unigram * [any(map(str.isalnum, word)) for word in vocabulary]
    letters = _letter_probs(vocabulary, unigram, tokenizer)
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
        "it with --gap or, for a script without gaps, train with --tokens chars and --alphabet."
    )
