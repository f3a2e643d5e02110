"""Telling when words are unknown to a model only because of their letter case."""

from collections.abc import Container, Mapping

CASES = {"lower": str.lower, "upper": str.upper}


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
