"""Letter case, and telling when it is all that makes words unknown.

In Turkish and Azerbaijani, I is the capital of a dotless i, and i's has a dot.
"""

import re
from collections.abc import Container, Mapping

CASES = {"lower": str.lower, "upper": str.upper}
TURKISH_SHARE = 0.01  # Of the distinct words, with Turkish i's. A few foreign names stay below it.


def case_that_matches(counts: Mapping[str, int], vocabulary: Container[str]) -> str | None:
    """The case in which the vocabulary knows most of these words, though not as they stand.

    >>> case_that_matches({"red": 3, "owl": 1}, {"RED", "FOX"})
    'upper'
    """
    for name, recase in CASES.items():
        mended = (n for w, n in counts.items() if w not in vocabulary and recase(w) in vocabulary)
        if 2 * sum(mended) > sum(counts.values()):
            return name
    return None


def advice_on_case(case: str, model: str, other: str) -> str:
    """What to say of a `model` whose words are in this case, when those of `other` are not."""
    wanted = "lower" if case == "upper" else "upper"
    return (
        f"The words of {model} are in {case} case, and those of {other} are not. Write both in one "
        f"case: 'jlrlm export MODEL --case {wanted} -o {wanted}.arpa' converts a model."
    )


_UNACCENTED_I = re.compile("I(?![\u0300-\u036f])")
_TURKISH_I = re.compile("[\u0130\u0131]|I\u0307")
_ENGLISH_I = re.compile("I([fnst]|['\u2019][a-z]+)?")  # Such words are no Turkish.


def looks_turkish(counts: Mapping[str, int]) -> bool:
    """Whether a text with these words is to be lower-cased as Turkish.

    >>> looks_turkish({"Irmak": 1, "\\u0131rmak": 1}), looks_turkish({"I": 2, "\\u0130zmir": 1})
    (True, False)
    """
    marked = [count for word, count in counts.items() if _TURKISH_I.search(word)]
    english = sum(count for word, count in counts.items() if _ENGLISH_I.fullmatch(word))
    return len(marked) > TURKISH_SHARE * len(counts) and sum(marked) > english


def lower_turkish(text: str) -> str:
    return _UNACCENTED_I.sub("\u0131", text.replace("\u0130", "i").replace("I\u0307", "i")).lower()


def upper_turkish(text: str) -> str:
    return text.replace("i", "\u0130").upper()
