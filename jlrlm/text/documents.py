"""The text that came before a prediction, beyond the start of its sentence."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.vocabulary import BOS, EOS, MARKS, NOTHING, UNK, Vocabulary

MEMORY = 3_000  # Tokens that a document keeps.

Document = tuple[str, ...]  # The newest tokens of whole sentences, each closed by `</s>`.


def extended(document: Document, sentences: Iterable[Sequence[str]]) -> Document:
    """The document after some more sentences. Empty ones are skipped, as in training.

    >>> extended(("red", "</s>"), [[], ["fox"]])
    ('red', '</s>', 'fox', '</s>')
    """
    tokens = list(document)
    inner_marks = (MARKS[BOS], MARKS[EOS])
    for sentence in filter(None, sentences):
        tokens += [MARKS[UNK] if token in inner_marks else token for token in sentence[-MEMORY:]]
        tokens.append(MARKS[EOS])
        del tokens[:-MEMORY]
    return tuple(tokens)


class Contexts(NamedTuple):
    """For each of a batch of predictions, all that precedes it: `shared`, then its own tokens.

    Attributes:
        stream: Row i's own tokens are the `lengths[i]` that end just before `stream[stops[i]]`.
        novel: Spellings of the unknown words, which ids past the vocabulary index.
    """

    shared: Int[np.ndarray, " shared"]
    stream: Int[np.ndarray, " stream"]
    stops: Int[np.ndarray, " batch"]
    lengths: Int[np.ndarray, " batch"]
    novel: tuple[str, ...]

    @classmethod
    def of_histories(
        cls, document: Document, histories: Histories, vocabulary: Vocabulary
    ) -> "Contexts":
        """Each history follows the document, and sees no other."""
        shared, novel = _encode(document, vocabulary, histories.novel)
        words = histories.words
        stops = words.shape[1] * np.arange(1, len(words) + 1)
        lengths = np.sum((words != NOTHING) & (words != BOS), axis=1)
        return cls(shared, words.ravel(), stops, lengths, novel)

    @classmethod
    def of_corpus(cls, document: Document, corpus: Corpus) -> "Contexts":
        """Each token follows the earlier ones of its own document, and those follow `document`."""
        shared, novel = _encode(document, corpus.vocabulary, corpus.novel)
        earlier, novel = _encode(corpus.earlier, corpus.vocabulary, novel)
        sizes = np.diff(corpus.bounds)
        is_kept = np.repeat(sizes > 1, sizes)  # A blank line is scored, but not remembered.
        stops = len(earlier) + np.cumsum(is_kept) - is_kept
        numbers = np.arange(len(sizes)) if corpus.documents is None else corpus.documents
        is_first = np.diff(numbers, prepend=numbers[:1]) != 0
        starts = np.maximum.accumulate(np.where(is_first, stops[corpus.bounds[:-1]], 0))
        stream = np.concatenate([earlier, corpus.ids[is_kept]])
        return cls(shared, stream, stops, stops - starts.repeat(sizes), novel)

    def take(self, rows: Int[np.ndarray, " rows"] | slice) -> "Contexts":
        return self._replace(stops=self.stops[rows], lengths=self.lengths[rows])

    def newest(self) -> Int[np.ndarray, "batch width"]:
        """At most `MEMORY` tokens of each row, newest last, padded on the left with -1."""
        width = int(np.clip(len(self.shared) + self.lengths.max(), 1, MEMORY))
        tokens = np.full((len(self.stops), width), NOTHING)
        for row, stop, length in zip(tokens, self.stops, self.lengths.clip(max=width), strict=True):
            shared = min(len(self.shared), width - length)
            row[width - length :] = self.stream[stop - length : stop]
            row[width - length - shared : width - length] = self.shared[len(self.shared) - shared :]
        return tokens


def _encode(
    tokens: Document, vocabulary: Vocabulary, novel: tuple[str, ...]
) -> tuple[Int[np.ndarray, " tokens"], tuple[str, ...]]:
    """The tokens' ids, and `novel` with the unknown words that it lacked added at its end."""
    known = vocabulary.ids
    first = len(vocabulary)
    added: dict[str, int] = defaultdict(count(first + len(novel)).__next__)
    listed = dict(zip(novel, count(first)))
    ids = [known[t] if t in known else listed.get(t) or added[t] for t in tokens]
    return np.array(ids, np.int32), (*novel, *added)
