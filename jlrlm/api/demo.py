"""A corpus that every Python ships: the language reference behind `help()`."""

import re
from typing import NamedTuple

from jlrlm.errors import JlrlmError

BLOCK_SENTENCES = 25
FEWEST_WORDS = 4


class Splits(NamedTuple):
    train: list[str]
    dev: list[str]
    test: list[str]


def demo_text() -> Splits:
    """Python's language reference, lower-cased and without punctuation, split 8 : 1 : 1.

    Many topics quote each other whole, so repeats are dropped first; they would otherwise put
    training sentences into the test.
    """
    try:
        from pydoc_data.topics import topics
    except ImportError:
        raise JlrlmError(
            "This Python was built without its language reference (pydoc_data), which the demo "
            "reads. Try your own text instead: jlrlm train TEXT -o lm.jlm"
        ) from None
    pieces = re.split(
        r"(?<=[.!?])\s+|\n\s*\n", "\n\n".join(topics[name] for name in sorted(topics))
    )
    tokenised = (re.findall(r"\w+(?:['\u2019-]\w+)*", piece.lower()) for piece in pieces)
    sentences = dict.fromkeys(" ".join(words) for words in tokenised if len(words) >= FEWEST_WORDS)
    splits = Splits([], [], [])
    for number, sentence in enumerate(sentences):
        turn = number // BLOCK_SENTENCES % 10
        {4: splits.dev, 9: splits.test}.get(turn, splits.train).append(sentence)
    return splits
