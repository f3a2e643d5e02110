"""Fitting a recogniser's alphabet to a language model: letter case, gaps, and what it can spell."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from jlrlm.errors import InputError, notice
from jlrlm.text.alphabet import Alphabet
from jlrlm.text.casing import lower, lower_turkish, upper, upper_turkish
from jlrlm.text.tokenizer import SPACE, Tokenizer
from jlrlm.text.vocabulary import MARKS, Vocabulary

FEW_UNSPELLABLE = 0.1  # A share of the vocabulary.
Recase = Callable[[str], str]


class Match(NamedTuple):
    """Attributes:
    written: The alphabet as transcripts are written: in the model's case, unless it has both.
    recase: From the recogniser's case to the model's.
    joiner: What stands between the words of a transcript.
    """

    written: Alphabet
    recase: Recase
    joiner: str

    @classmethod
    def of(cls, alphabet: Alphabet, vocabulary: Vocabulary, tokenizer: Tokenizer) -> "Match":
        tokens = [tokenizer.join([word]) for word in vocabulary.words[len(MARKS) :]]
        letters, own = Counter("".join(tokens)), alphabet.characters

        def fit(recase: Recase) -> tuple[int, int]:
            """How much of the vocabulary it spells, and then how few letters it adds to that."""
            counts = [letters[letter] for letter in set(recase(own))]
            return sum(counts), -counts.count(0)

        cases: list[Recase] = [str, lower, upper, lower_turkish, upper_turkish]
        recase = max(cases, key=fit)
        has_both = len(set(recase(own))) < len(own) - 1  # Greek has two small sigmas.
        written = alphabet if has_both else alphabet.recased(recase)
        return cls(written, recase, _joiner(alphabet.recased(recase), vocabulary, tokenizer))

    @property
    def scored(self) -> Alphabet:
        """The alphabet as the model reads it."""
        return self.written.recased(self.recase)

    def notice_unspellable(self, vocabulary: Vocabulary, tokenizer: Tokenizer) -> None:
        words, known = vocabulary.words[len(MARKS) :], {" ", *self.scored.characters}
        lost = [word for word in words if not known.issuperset(tokenizer.join([word]))]
        if len(lost) > FEW_UNSPELLABLE * len(words):
            notice(
                f"The alphabet cannot spell {len(lost):,} of the model's {len(words):,} tokens, "
                f"such as {', '.join(map(repr, lost[:3]))}. To have them written as the recogniser "
                f"writes them, train with --alphabet."
            )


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
