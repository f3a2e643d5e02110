"""How well predicted tags match the right ones. Free of JAX."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import chain
from typing import NamedTuple


class LabelScore(NamedTuple):
    tokens: int  # That have this label.
    precision: float  # Not a number, if the label was never predicted.
    recall: float
    f1: float


class Accuracy(NamedTuple):
    """Shares run from 0 to 1. `unseen` tokens have a label that training lacked, and are wrong."""

    accuracy: float
    sentence_accuracy: float
    tokens: int
    sentences: int
    unseen: int
    labels: dict[str, LabelScore]  # The commonest first.


def compare(
    right: Sequence[Sequence[str]], predicted: Sequence[Sequence[str]], known: Collection[str]
) -> Accuracy:
    """
    >>> compare([["N", "V"], ["N"]], [["N", "N"], ["N"]], {"N"})[:5]
    (0.6666666666666666, 0.5, 3, 2, 1)
    """
    wanted, offered = Counter(chain(*right)), Counter(chain(*predicted))
    hits = Counter(a for a, b in zip(chain(*right), chain(*predicted), strict=True) if a == b)
    scores = {
        label: LabelScore(
            wanted[label],
            _share(hits[label], offered[label]),
            _share(hits[label], wanted[label]),
            _share(2 * hits[label], wanted[label] + offered[label]),
        )
        for label in sorted(wanted | offered, key=lambda label: (-wanted[label], label))
    }
    whole = sum(list(a) == list(b) for a, b in zip(right, predicted, strict=True))
    unseen = sum(count for label, count in wanted.items() if label not in known)
    tokens = wanted.total()
    return Accuracy(hits.total() / tokens, whole / len(right), tokens, len(right), unseen, scores)


def _share(part: int, whole: int) -> float:
    return part / whole if whole else float("nan")
