"""Setting text aside to judge a model on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jlrlm.text.corpus import Corpus
from jlrlm.text.repeats import Sources

SHARE = 0.1
MOST_TOKENS = 50_000
BLOCKS = 20
SHORTEST_BLOCK = 200
FEWEST_TOKENS = 100


class Split(NamedTuple):
    train: Corpus
    held_out: Corpus
    withheld: Bool[np.ndarray, " tokens"]  # The tokens of the whole text that `train` lacks.


def split(
    corpus: Corpus, sources: Sources | None = None, shortest: int = SHORTEST_BLOCK
) -> Split | None:
    """The text to train on and the text held out; None if there is too little.

    The repeats of a held-out sentence, by `sources`, are in neither part.
    """
    is_original = np.ones(len(corpus), bool) if sources is None else sources < 0
    if is_original.sum() < FEWEST_TOKENS:
        return None
    is_held = np.zeros(len(corpus), bool)
    originals = corpus if sources is None else corpus.select(is_original)
    # Cutting a repeat out of a long sentence adds a `</s>`, which shifts the blocks a little.
    is_held[is_original] = blocks(originals, shortest)[: is_original.sum()]
    is_withheld = is_held if sources is None else np.where(is_original, is_held, is_held[sources])
    return Split(corpus.select(~is_withheld), corpus.select(is_held), is_withheld)


def blocks(corpus: Corpus, shortest: int = SHORTEST_BLOCK) -> Bool[np.ndarray, " tokens"]:
    """A tenth of the text, in evenly spaced blocks of at least `shortest` tokens if it allows.

    Neighbouring sentences share names and topics, so scattered ones would flatter a model. Blocks
    end with a sentence, unless that is as long as a block itself.
    """
    wanted = min(SHARE * len(corpus), MOST_TOKENS)
    number = int(np.clip(wanted // shortest, 1, BLOCKS))
    length = wanted / number
    starts = (np.arange(number) + 0.5) * len(corpus) / number
    cuts = np.column_stack([starts, starts + length]).astype(int)
    next_ends = corpus.bounds[np.searchsorted(corpus.bounds, cuts)]
    is_held = np.zeros(len(corpus), bool)
    for start, stop in np.where(next_ends - cuts < length // 2, next_ends, cuts):
        is_held[start:stop] = True
    return is_held
