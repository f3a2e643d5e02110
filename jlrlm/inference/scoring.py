"""Scores for each sentence and token of a text, and a notice if many of its words are unknown."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jlrlm.core.model import Model, Spelling
from jlrlm.core.perplexity import LN_10, Evaluation, OpenEvaluation, perplexity, token_log_probs
from jlrlm.errors import SettingError, notice
from jlrlm.runtime.workers import ordered_map
from jlrlm.text.casing import advice_on_case, case_that_matches
from jlrlm.text.corpus import Corpus
from jlrlm.text.reading import Chunk, Encoder, no_text
from jlrlm.text.records import Record
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import EOS, MARKS, UNK, Vocabulary

HIGH_UNKNOWN_RATE = 0.3
FEWEST_TO_JUDGE = 20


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


def sentence_scores(
    chunk: Chunk, scores: Float[np.ndarray, " tokens"], tokenizer: Tokenizer, eos: bool
) -> Iterator[SentenceScore]:
    """What `score_chunks` gave for a chunk, a sentence at a time."""
    is_unknown = chunk.corpus.targets == UNK
    spans = pairwise(chunk.corpus.bounds.tolist())
    for record, tokens, (start, stop) in zip(chunk.records, chunk.sentences, spans, strict=True):
        text = record.text if isinstance(record.text, str) else tokenizer.join(record.text)
        span = slice(start, stop if eos else stop - 1)
        predicted = tokens + [MARKS[EOS]] * eos
        record_or_text = record.row or {"text": text}
        yield SentenceScore(record_or_text, text, predicted, scores[span], is_unknown[span])


@dataclass
class HeldOutText:
    """A text to evaluate, read a piece at a time. At its end come the checks on the whole of it."""

    records: Iterable[Record]
    source: object
    encoder: Encoder
    is_open: bool
    characters: int = 0

    def __iter__(self) -> Iterator[Corpus]:
        tally = UnknownWords(self.encoder.vocabulary)
        for _, sentences, corpus in self.encoder.chunks(self.records, blanks=False):
            yield corpus
            tally.add(corpus)
            if self.is_open:
                self.characters += sum(len(self.encoder.tokenizer.join(s)) + 1 for s in sentences)
        if not tally.words:
            raise no_text(self.source)
        advice = "Compare only models that share a vocabulary, or add --open."
        tally.give_notice(None if self.is_open else advice)

    def completed(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation of the whole text, with its characters if the vocabulary is open."""
        if not self.is_open:
            return evaluation
        return OpenEvaluation(**asdict(evaluation), characters=self.characters)


def learned_unknown_penalty(training: Corpus) -> float:
    """The log10 penalty that makes an unknown word no likelier than a word seen once.

    A learned `<unk>` is all the rare words together, and may be nearly certain after another.
    Seen at most once, it is a rare word already.
    """
    is_learned = np.count_nonzero(training.targets == UNK) > 1
    return math.log10(len(training)) if is_learned else 0.0


class Penalties(NamedTuple):
    """What is taken off the log10 probability of an unknown word, and of a literal `<unk>`."""

    word: float
    literal: float

    @classmethod
    def of(cls, given: float | None, own: float) -> "Penalties":
        """By default the model's `own`, which spares `<unk>`: that names the class, not a word."""
        if given is None:
            return cls(own, 0.0)
        if not 0 <= given < math.inf:
            raise SettingError(
                f"The penalty for unknown words is {given}. It is subtracted from their "
                f"log10 probability, so give a number of at least 0, such as 5."
            )
        return cls(given, given)

    def of_tokens(self, corpus: Corpus) -> Float[np.ndarray, " tokens"]:
        is_novel = corpus.ids >= len(corpus.vocabulary)
        return self.word * is_novel + self.literal * (corpus.ids == UNK)


def score_chunks(
    model: Model,
    encoder: Encoder,
    records: Iterable[Record],
    bos: bool,
    eos: bool,
    penalties: Penalties,
    jobs: int,
) -> Iterator[tuple[Chunk, Float[np.ndarray, " _"]]]:
    """Each chunk, with the log10 probability of its tokens. A `</s>` that is left out has 0."""
    tally = UnknownWords(model.vocabulary)
    waiting: deque[Chunk] = deque()

    def corpora() -> Iterator[Corpus]:
        for chunk in encoder.chunks(records, blanks=True):
            waiting.append(chunk)
            yield chunk.corpus

    for log_probs in ordered_map(partial(token_log_probs, model, bos=bos), corpora(), jobs):
        chunk = waiting.popleft()
        corpus = chunk.corpus
        scores = log_probs / LN_10 - penalties.of_tokens(corpus)
        if not eos:
            scores[corpus.ids == EOS] = 0
        tally.add(corpus)
        yield chunk, scores
    is_priced = penalties.word or isinstance(model, Spelling)
    tally.give_notice(None if is_priced else "To tell them apart by their spelling, add --open.")


def totals_by_value(
    model: Model, corpus: Corpus, factor: str
) -> Float[np.ndarray, "sentences values"]:
    """Each sentence's log10 probability, with each of a factor's values added to those it has."""
    values = np.flatnonzero([label.factor == factor for label in corpus.scopes.labels])
    histories = corpus.histories(model.window)
    each = (np.pad(histories.values, ((0, 0), (0, 1)), constant_values=v) for v in values)
    log_probs = np.stack(
        [model.log_probs(histories._replace(values=v), corpus.targets) for v in each]
    )
    return np.add.reduceat(log_probs.T, corpus.bounds[:-1]) / LN_10


@dataclass
class UnknownWords:
    """A tally over the pieces of a text. Its first piece with any words tells the letter case."""

    vocabulary: Vocabulary
    words: int = 0
    unknown: int = 0
    case: str | None = None

    def add(self, corpus: Corpus) -> None:
        words = len(corpus) - corpus.num_sentences
        unknown = int((corpus.targets == UNK).sum())
        if not self.words and unknown > HIGH_UNKNOWN_RATE * words:
            ids, counts = np.unique(corpus.ids[corpus.ids != EOS], return_counts=True)
            spellings = (*self.vocabulary, *corpus.novel)
            counted = {spellings[n]: int(count) for n, count in zip(ids, counts, strict=True)}
            self.case = case_that_matches(counted, self.vocabulary)
        self.words += words
        self.unknown += unknown

    def give_notice(self, advice: str | None) -> None:
        """Without `advice`, unknown words have a fair price, and only their case is noted."""
        if self.unknown <= HIGH_UNKNOWN_RATE * self.words:
            return
        rate = f"{self.unknown / self.words:.0%} of the words are unknown to the model."
        if self.case:
            notice(f"{rate} {advice_on_case(self.case, 'the model', 'the text')}")
        elif advice and self.words >= FEWEST_TO_JUDGE:
            notice(f"{rate} Each is scored as <unk>. {advice}")
