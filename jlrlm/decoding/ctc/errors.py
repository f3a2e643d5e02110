"""Word and character error rates of decoded utterances, beside those of greedy decoding."""

from collections.abc import Sequence
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from jlrlm.decoding.word_errors import SYNTAX, ErrorRates, error_rates, word_errors


class Errors(NamedTuple):
    """In each, `before` is greedy decoding's rate, and `oracle` the best of a short list's."""

    words: ErrorRates
    characters: ErrorRates

    @classmethod
    def of(
        cls, greedy: Sequence[str], lists: Sequence[Sequence[str]], references: Sequence[str]
    ) -> "Errors":
        """Each of `lists` has the transcript first."""
        rates = []
        for count in (word_errors, character_errors):
            found = [[count(t, r) for t in own] for own, r in zip(lists, references, strict=True)]
            before, lengths = map(count, greedy, references), (count("", r) for r in references)
            after, oracle = [own[0] for own in found], list(map(min, found))
            rates.append(error_rates(list(before), after, oracle, list(lengths)))
        return cls(*rates)


def character_errors(hypothesis: str, reference: str) -> int:
    """The edit distance in letters and gaps.

    >>> character_errors("redfox", "red fox"), character_errors("a box", "{ the / a } fox")
    (1, 1)
    """
    if "{" not in reference:
        return Levenshtein.distance(hypothesis, reference)
    return word_errors(_spelled_out(hypothesis), _spelled_out(reference))


def _spelled_out(text: str) -> str:
    return " ".join(word if word in SYNTAX else " ".join([*word, "<gap>"]) for word in text.split())
