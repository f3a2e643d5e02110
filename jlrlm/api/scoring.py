"""Scores for each sentence and token of a text, as corpus filters and rescorers want them."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jlrlm.core.model import Model, Spelling
from jlrlm.core.perplexity import LN_10, Evaluation, OpenEvaluation, perplexity, token_log_probs
from jlrlm.data.factors import Labeller
from jlrlm.data.reading import Chunk, chunks, no_text
from jlrlm.errors import SettingError, notice
from jlrlm.formats.records import Reader, Record, Text
from jlrlm.models.cache.model import notice_base_only
from jlrlm.models.slr.model import SlrModel
from jlrlm.runtime import forks
from jlrlm.text.corpus import Corpus
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.unknown_words import UnknownWords
from jlrlm.text.vocabulary import EOS, MARKS, UNK, Vocabulary

if TYPE_CHECKING:
    from jlrlm.api.language_model import LanguageModel


@dataclass(frozen=True, eq=False)
class SentenceScore:
    """One sentence, token by token.

    Attributes:
        record: The table's row, or else `{"text": sentence}`.
        tokens: What was predicted: the sentence's tokens and, unless left out, `</s>`.
    """

    record: Mapping[str, Any]
    text: str
    tokens: list[str]
    log10_probabilities: Float[np.ndarray, " tokens"]
    is_unknown: Bool[np.ndarray, " tokens"]

    @property
    def log10_probability(self) -> float:
        return float(self.log10_probabilities.sum())

    @property
    def unknown(self) -> int:
        return int(self.is_unknown.sum())

    @property
    def perplexity(self) -> float:
        return perplexity(self.log10_probability, len(self.tokens))


class ScoredChunk(NamedTuple):
    chunk: Chunk
    corpus: Corpus
    log10_probabilities: Float[np.ndarray, " tokens"]  # Zero for a `</s>` that is left out.
    eos: bool

    def totals(self) -> Float[np.ndarray, " sentences"]:
        return np.add.reduceat(self.log10_probabilities, self.corpus.bounds[:-1])

    def sentences(self, tokenizer: Tokenizer) -> Iterator[SentenceScore]:
        is_unknown, ending = self.corpus.targets == UNK, [MARKS[EOS]] * self.eos
        spans = pairwise(self.corpus.bounds.tolist())
        for record, tokens, (start, stop) in zip(*self.chunk, spans, strict=True):
            text = record.text if isinstance(record.text, str) else tokenizer.join(record.text)
            span = slice(start, stop if self.eos else stop - 1)
            row = record.row or {"text": text}
            yield SentenceScore(
                row, text, tokens + ending, self.log10_probabilities[span], is_unknown[span]
            )


@dataclass
class HeldOutText:
    """A text to evaluate, read a piece at a time. At its end come the checks on the whole of it."""

    text: Text
    reader: Reader
    tokenizer: Tokenizer
    vocabulary: Vocabulary
    labeller: Labeller
    is_open: bool
    characters: int = 0

    def __iter__(self) -> Iterator[Corpus]:
        tally = UnknownWords(self.vocabulary)
        for chunk in chunks(self.reader.records(self.text), self.tokenizer, blanks=False):
            yield (corpus := self.labeller.encode(chunk, self.vocabulary))
            tally.add(corpus)
            if self.is_open:
                self.characters += sum(len(self.tokenizer.join(s)) + 1 for s in chunk.sentences)
        if not tally.words:
            raise no_text(self.text)
        advice = "Compare only models that share a vocabulary, or add --open."
        tally.give_notice(None if self.is_open else advice)

    def completed(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation of the whole text, with its characters if the vocabulary is open."""
        if not self.is_open:
            return evaluation
        return OpenEvaluation(**asdict(evaluation), characters=self.characters)


def sentences_in(text: Text, reader: Reader) -> Iterator[Record]:
    """Where a string is always a sentence, and only a `Path` is a file."""
    if isinstance(text, str) and os.path.isfile(text):  # noqa: PTH113
        notice(f"Scoring {text!r} as a sentence. To score that file, pass it as a Path.")
    return reader.items([text] if isinstance(text, str | os.PathLike) else text)


def score_chunks(
    lm: "LanguageModel",
    records: Iterable[Record],
    documents: str,
    is_open: bool,
    bos: bool,
    eos: bool,
    unknown_penalty: float,
) -> Iterator[ScoredChunk]:
    if not 0 <= unknown_penalty < math.inf:
        raise SettingError(
            f"The penalty for unknown words is {unknown_penalty}. It is subtracted from their "
            f"log10 probability, so give a number of at least 0, such as 5."
        )
    model, labeller = lm._model(is_open), lm._labeller(documents)
    tally = UnknownWords(model.vocabulary)
    for chunk in chunks(records, lm.tokenizer, blanks=True):
        corpus = labeller.encode(chunk, model.vocabulary)
        scores = token_log_probs(model, corpus, bos=bos) / LN_10
        scores[corpus.targets == UNK] -= unknown_penalty
        if not eos:
            scores[corpus.ids == EOS] = 0
        tally.add(corpus)
        yield ScoredChunk(chunk, corpus, scores, eos)
    advice = "To rank or filter text, add --open or --unknown-penalty 5."
    tally.give_notice(None if unknown_penalty or isinstance(model, Spelling) else advice)


def score_each(
    lm: "LanguageModel", records: Iterable[Record], factor: str
) -> Float[np.ndarray, "sentences values"]:
    labeller = lm.without_cache().given({factor: None})._labeller()
    notice_base_only(lm.cache, "Each value is scored by")
    values = np.flatnonzero([label.factor == factor for label in labeller.scopes.labels])
    pieces = chunks(records, lm.tokenizer, blanks=True)
    totals = (totals_under(lm.model, labeller.encode(c, lm.vocabulary), values) for c in pieces)
    return np.vstack([np.empty((0, len(values))), *totals])


def totals_under(
    model: Model, corpus: Corpus, values: Int[np.ndarray, " values"]
) -> Float[np.ndarray, "sentences values"]:
    """Each sentence's log10 probability with each of `values` added to its own."""
    histories = corpus.histories(model.window)
    if isinstance(model, SlrModel) and forks.jax_is_usable():
        from jlrlm.models.slr.every_value import log_probs_under

        log_probs = log_probs_under(model, histories, corpus.targets, values)
    else:
        each = (np.pad(histories.values, ((0, 0), (0, 1)), constant_values=v) for v in values)
        log_probs = np.stack(
            [model.log_probs(histories._replace(values=v), corpus.targets) for v in each]
        )
    return np.add.reduceat(log_probs.T, corpus.bounds[:-1]) / LN_10
