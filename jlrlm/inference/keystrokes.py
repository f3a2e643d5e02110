"""How much typing a model's word completions save (Trnka and McCoy, 2008)."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlrlm.arrays.softmax import row_blocks
from jlrlm.core.model import Model
from jlrlm.models.cache.model import Cached
from jlrlm.text.corpus import Corpus
from jlrlm.text.documents import Contexts
from jlrlm.text.vocabulary import MARKS

Distribution = tuple[Float[np.ndarray, " columns"], Int[np.ndarray, " columns"]]  # And its ids.


class Keystrokes(NamedTuple):
    """The keys that a text takes to type.

    Attributes:
        unaided: One for each letter, and one for the space or Enter after each word.
        aided: With suggestions. One key takes a word as soon as it is offered, space included.
    """

    unaided: int
    aided: int

    @property
    def saved(self) -> float:
        """The share of keystrokes that suggestions save."""
        return 1 - self.aided / max(self.unaided, 1)

    def to_dict(self) -> dict[str, float]:
        return self._asdict() | {"saved": self.saved}


def count_keystrokes(model: Model, corpora: Iterable[Corpus], suggestions: int) -> Keystrokes:
    """Type each word. Before each letter, the likeliest words that fit so far are offered."""
    unaided = aided = 0
    for corpus in corpora:
        at = np.flatnonzero(corpus.ids >= len(MARKS))
        spellings, distributions = _distributions(model, corpus, at)
        order = sorted(range(len(spellings)), key=spellings.__getitem__)
        alphabetical = [spellings[word] for word in order]
        places = np.argsort(order)
        for word, distribution in zip(corpus.ids[at].tolist(), distributions, strict=True):
            typed = spelling = spellings[word]
            if (ahead := _ranked_above(word, *distribution)) is not None:
                typed = _needed_prefix(spelling, places[ahead], alphabetical, suggestions)
            unaided += len(spelling) + 1
            aided += len(typed) + 1
    return Keystrokes(unaided, aided)


def _distributions(
    model: Model, corpus: Corpus, at: Int[np.ndarray, " tokens"]
) -> tuple[Sequence[str], Iterator[Distribution]]:
    """The spelling of every id, and the distribution before each of the tokens numbered `at`."""
    size = len(model.vocabulary)
    parts = (at[rows] for rows in row_blocks(len(at), size))
    if isinstance(model, Cached):
        contexts = Contexts.of_corpus(model.document, corpus)
        novel = contexts.novel
        blocks = chain.from_iterable(
            model.distributions(contexts.take(part), corpus.histories(model.window, part))
            for part in parts
        )
    else:
        scores = (model.next_log_probs(corpus.histories(model.window, part)) for part in parts)
        novel = corpus.novel
        blocks = chain((block, np.arange(size)) for block in scores)
    return (*model.vocabulary, *novel), ((row, ids) for rows, ids in blocks for row in rows)


def _ranked_above(
    word: int, log_probs: Float[np.ndarray, " columns"], ids: Int[np.ndarray, " columns"]
) -> Int[np.ndarray, " words"] | None:
    """The words that would be offered before this one; None if it cannot be offered at all."""
    column = np.searchsorted(ids, word)
    if column == len(ids) or ids[column] != word or log_probs[column] == -np.inf:
        return None
    is_above = log_probs > log_probs[column]
    is_above[:column] |= log_probs[:column] == log_probs[column]
    is_above[: len(MARKS)] = False
    return ids[is_above]


def _needed_prefix(
    word: str, rivals: Int[np.ndarray, " rivals"], alphabetical: Sequence[str], suggestions: int
) -> str:
    """The shortest prefix that leaves fewer than `suggestions` rivals, given by their places."""
    length = 0
    while len(rivals) >= suggestions and length < len(word):
        length += 1
        first, stop = (
            bisect(alphabetical, word[:length], key=lambda other, n=length: other[:n])  # type: ignore[misc]
            for bisect in (bisect_left, bisect_right)
        )
        rivals = rivals[(first <= rivals) & (rivals < stop)]
    return word[:length]
