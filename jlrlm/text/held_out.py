"""Setting text aside to judge a model on."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Bool

from jlrlm.text.corpus import Corpus

SHARE = 0.1
MOST_TOKENS = 50_000
BLOCKS = 20
SHORTEST_BLOCK = 200
FEWEST_TOKENS = 100
MOST_REPEATS = 0.5  # Held-out text with a larger share of repeats rewards rote learning.


def split(corpus: Corpus) -> tuple[Corpus, Corpus] | None:
    """The text to train on, and evenly spaced blocks of the rest; None if there is too little.

    Neighbouring sentences share names and topics, so scattered ones would flatter a model. Blocks
    end with a sentence, unless that is as long as a block itself.
    """
    if len(corpus) < FEWEST_TOKENS:
        return None
    wanted = min(SHARE * len(corpus), MOST_TOKENS)
    blocks = int(np.clip(wanted // SHORTEST_BLOCK, 1, BLOCKS))
    length = wanted / blocks
    starts = (np.arange(blocks) + 0.5) * len(corpus) / blocks
    cuts = np.column_stack([starts, starts + length]).astype(int)
    next_ends = corpus.bounds[np.searchsorted(corpus.bounds, cuts)]
    is_held = np.zeros(len(corpus), bool)
    for start, stop in np.where(next_ends - cuts < length // 2, next_ends, cuts):
        is_held[start:stop] = True
    return corpus.select(~is_held), corpus.select(is_held)


def is_repeat(held_out: Corpus, corpus: Corpus) -> Bool[np.ndarray, " tokens"]:
    """Which held-out tokens lie in a sentence that `corpus`, of the same vocabulary, has too."""
    sentences = list(_sentences(held_out))
    shared = set(sentences).intersection(_sentences(corpus))
    return np.repeat([sentence in shared for sentence in sentences], np.diff(held_out.bounds))


def _sentences(corpus: Corpus) -> Iterator[bytes]:
    return (corpus.targets[start:stop].tobytes() for start, stop in pairwise(corpus.bounds))
