"""A model joined to its tokenizer: the object that users hold."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from jlrlm.api import storage
from jlrlm.api.storage import Summary
from jlrlm.core import model_file, perplexity
from jlrlm.core.model import Model, scopes_of
from jlrlm.core.model_file import State
from jlrlm.export.arpa_file import Export, Request, export
from jlrlm.export.decoders import notice_if_not_binary
from jlrlm.inference import completion, scoring
from jlrlm.inference.bootstrap import Bootstrap, bootstrap
from jlrlm.inference.completion import Prediction, Sentence
from jlrlm.inference.components import Component, components
from jlrlm.inference.sampling import Sampler
from jlrlm.inference.scoring import HeldOutText, Penalties, SentenceScore
from jlrlm.models.cache.model import Cache, cached, notice_base_only
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.task import Progress, silent
from jlrlm.runtime.memory import memory_limit
from jlrlm.runtime.workers import check_jobs
from jlrlm.text.alphabet_files import Labels
from jlrlm.text.corpus import Corpus
from jlrlm.text.documents import Document, extended
from jlrlm.text.factors import Given, Labeller, check_values, values_in
from jlrlm.text.files import PathLike
from jlrlm.text.reading import FILES, Chunk, Encoder, read_corpus
from jlrlm.text.records import Reader, Record, Text
from jlrlm.text.tokenizer import Tokenizer
from jlrlm.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    from jlrlm.models.scorer import Scorer


@dataclass(frozen=True, eq=False, repr=False)
class LanguageModel:
    """A trained model, made by `train` or `load`. It is immutable, and it pickles.

    Attributes:
        family: Its name in `jlrlm models`.
        model: The distribution itself, over word ids, without any cache.
        summary: How it was trained, and how it compared with Kneser-Ney.
        values: The factor values that `given` set.
        cache: What `train(cache=True)` fitted. It reads a text as one document, unless `documents`
            is "paragraphs", "lines", or a column that names them.
        document: The last 3,000 tokens that `after` was given.
        unknown_penalty: What `score` takes off the log10 probability of `<unk>` for an unknown
            word. It is 0 unless training learned `<unk>` as a frequent word.
    """

    family: str
    model: Model
    tokenizer: Tokenizer
    summary: Summary | None = None
    values: Given = field(default_factory=dict)
    cache: Cache | None = None
    document: Document = ()
    unknown_penalty: float = 0.0
    # Shared with the copies that `after` and `given` make, so that one speller serves them all.
    _opened: Callable[..., OpenVocabulary] = field(
        default_factory=lambda: lru_cache(1)(OpenVocabulary.of), kw_only=True
    )

    @property
    def vocabulary(self) -> Vocabulary:
        return self.model.vocabulary

    @property
    def order(self) -> int:
        return self.model.order

    @property
    def factors(self) -> dict[str, list[str]]:
        """The values of each factor."""
        scopes = scopes_of(self.model)
        return {f: [value for name, value in scopes.labels if name == f] for f in scopes.factors}

    def given(self, values: Given | None = None, /, **more: Any) -> "LanguageModel":
        """The same model, taking all text to have these values, whatever a table's columns say.

        A factor may be given one value, a list of them, or None for the general model.
        """
        changes = {**(values or {}), **more}
        check_values(values_in(changes), self.factors)
        return replace(self, values={**self.values, **changes})

    def without_values(self) -> "LanguageModel":
        """The same model without what `given` set, so that values come from a table's columns."""
        return replace(self, values={})

    def after(
        self, text: Text, *, format: str | None = None, encoding: str | None = None
    ) -> "LanguageModel":
        """The same model, with some lines, or a `Path`'s, added to the document so far."""
        lines = text.split("\n") if isinstance(text, str) else text
        records = Reader(format, encoding=encoding).sentences(lines)
        sentences = (self.tokenizer.split(record.text) for record in records)
        return replace(self, document=extended(self.document, sentences))

    def without_cache(self) -> "LanguageModel":
        """The base model, which scores every sentence alone."""
        return replace(self, cache=None, document=())

    def evaluate(
        self,
        text: Text,
        *,
        open: bool = False,
        documents: str = FILES,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
    ) -> perplexity.Evaluation:
        """Perplexity on a text given as to `train`. Blank lines are skipped, as in training.

        With `open`, an unknown word is scored by its spelling instead of as `<unk>`, and the
        result has `bits_per_character` too.
        """
        test = self._held_out(text, Reader(format, text_column, encoding), open, documents)
        return test.completed(perplexity.evaluate(full_model(self, open), test))

    def bootstrap(
        self,
        text: Text,
        resamples: int = 1000,
        *,
        seed: int = 0,
        open: bool = False,
        documents: str = FILES,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
    ) -> Bootstrap:
        """As `evaluate`, with intervals from texts drawn from its sentences with replacement."""
        test = self._held_out(text, Reader(format, text_column, encoding), open, documents)
        drawn = bootstrap(full_model(self, open), test, resamples, seed)
        return replace(drawn, evaluation=test.completed(drawn.evaluation))

    def score(
        self,
        sentences: Text,
        *,
        bos: bool = True,
        eos: bool = True,
        unknown_penalty: float | None = None,
        open: bool = False,
        documents: str = FILES,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
        jobs: int = 1,
    ) -> Float[np.ndarray, " sentences"]:
        """The log10 probability of each sentence. A string is a sentence, and a `Path` a file.

        Args:
            bos: Whether a sentence is taken to start where its text does.
            eos: Whether `</s>` is predicted after it.
            unknown_penalty: Subtracted from the log10 probability of each unknown word. By
                default it is the model's own, or with `open` 0.
            open: Whether an unknown word is scored by its spelling instead of as `<unk>`.
            jobs: How many processes share the work, as for `Decoder.decode_batch`.
        """
        records = Reader(format, text_column, encoding).sentences(sentences)
        scored = self._scored(records, bos, eos, unknown_penalty, open, documents, jobs)
        totals = (np.add.reduceat(scores, chunk.corpus.bounds[:-1]) for chunk, scores in scored)
        return np.concatenate([[], *totals])

    def score_tokens(
        self,
        sentences: Text,
        *,
        bos: bool = True,
        eos: bool = True,
        unknown_penalty: float | None = None,
        open: bool = False,
        documents: str = FILES,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
        jobs: int = 1,
    ) -> Iterator[SentenceScore]:
        """As `score`, but lazily, and with each sentence's record, tokens and unknown words."""
        records = Reader(format, text_column, encoding).sentences(sentences)
        scored = self._scored(records, bos, eos, unknown_penalty, open, documents, jobs)
        each = (scoring.sentence_scores(*pair, self.tokenizer, eos) for pair in scored)
        return chain.from_iterable(each)

    def score_each(
        self,
        sentences: Text,
        factor: str,
        *,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
    ) -> Float[np.ndarray, "sentences values"]:
        """The log10 probability of each sentence under each value in `factors[factor]`."""
        records = Reader(format, text_column, encoding).sentences(sentences)
        encoder = encoder_for(self.without_cache().given({factor: None}), keeps_unspelled=True)
        chunks = encoder.chunks(records, blanks=True)
        notice_base_only(self.cache, "Each value is scored by")
        penalties = Penalties.of(None, self.unknown_penalty)
        totals = (
            scoring.totals_by_value(self.model, chunk.corpus, factor)
            - np.add.reduceat(penalties.of_tokens(chunk.corpus), chunk.corpus.bounds[:-1])[:, None]
            for chunk in chunks
        )
        return np.vstack([np.empty((0, len(self.factors[factor]))), *totals])

    def next_log_probs(
        self, openings: Iterable[Sentence], *, bos: bool = True
    ) -> Float[np.ndarray, "openings vocabulary"]:
        """The natural log probability of every word of `vocabulary` after each opening."""
        openings = [openings] if isinstance(openings, str) else openings
        tokens = list(map(self.tokenizer.split_opening, openings))
        model, histories = completion.after(full_model(self), tokens, value_ids(self), bos=bos)
        return model.next_log_probs(histories)

    def scorer(self) -> "Scorer":
        """`next_log_probs` as a pure JAX function of word ids, for a decoder inside `jit`."""
        from jlrlm.models.scorer import Scorer  # Imports JAX.

        notice_base_only(self.cache, "The scorer is that of")
        return Scorer.of(self.model, value_ids(self))

    def predict(
        self,
        opening: Sentence = "",
        top: int = 10,
        *,
        starts_with: str = "",
        marks: bool = False,
        bos: bool = True,
    ) -> list[Prediction]:
        """The likeliest next words, as (word, probability).

        Args:
            starts_with: The letters of the next word that are already typed.
            marks: Whether `</s>` and `<unk>` may be among the results.
            bos: Whether the opening is the start of a sentence.
        """
        tokens = self.tokenizer.split_opening(opening)
        has_unknown = any(token not in self.vocabulary for token in (*self.document, *tokens))
        # A cache can offer an unknown word that it has seen, if the vocabulary is open.
        is_open = has_unknown and self.cache is not None and self.tokenizer.unit == "words"
        model, history = completion.after(full_model(self, is_open), [tokens], value_ids(self), bos)
        return completion.predict(model, self.tokenizer, history, top, starts_with, marks)

    def sample(
        self,
        count: int = 1,
        *,
        seed: int | None = None,
        temperature: float = 1.0,
        opening: Sentence = "",
        max_tokens: int = 200,
        unknown: bool = False,
    ) -> list[str]:
        """Draw sentences that begin with `opening`.

        Args:
            temperature: Below 1 favours likely words, and 0 always takes the likeliest.
            max_tokens: A sentence is cut off after this many drawn tokens.
            unknown: Whether `<unk>` may be drawn.
        """
        sampler = Sampler(count, seed, temperature, max_tokens, unknown)
        return sampler.sentences(full_model(self), self.tokenizer, opening, value_ids(self))

    def components(self, count: int | None = None, *, top: int = 5) -> list[Component]:
        """The `count` heaviest components of an `lrlm` model, each with its likeliest n-grams."""
        return components(self.model, count, top)

    def info(self) -> dict[str, Any]:
        """What the model is, how it reads text, its sizes and its training, as JSON values."""
        return {
            "model": self.family,
            "order": self.order,
            "vocabulary": len(self.vocabulary),
            "tokenizer": self.tokenizer.options(),
            **self.model.describe(),
            **({"values": values_in(self.values)} if self.values else {}),
            **({"cache": self.cache.describe()} if self.cache else {}),
            "training": self.summary and self.summary.to_dict(),
        }

    def save(self, path: PathLike) -> None:
        """Write a model file. If that fails, a file already at `path` is left as it was."""
        model_file.write_model(path, to_state(self), storage.from_state)
        notice_if_not_binary(path, "a jlrlm model file")

    def export(
        self,
        path: PathLike,
        *,
        size: int | None = None,
        order: int | None = None,
        decoder: str | None = None,
        alphabet: Labels | None = None,
        blank: int | str | None = None,
        gap: str | None = None,
        case: str | None = None,
        unk: str | None = None,
        lexicon: PathLike | None = None,
        dev: Text | None = None,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
        progress: Progress | None = None,
    ) -> Export:
        """Write an ARPA file, compressed if its name says so. A back-off model is written exactly.

        Args:
            size: The most entries, all orders together. By default a back-off model keeps all of
                its own, and any other gets as many as Kneser-Ney has on the same text.
            order: The highest order to write.
            decoder: Apply the rules of "kaldi", "k2", "nemo", "pyctcdecode", "pocketsphinx" or
                "flashlight".
            alphabet: The acoustic model's labels, or their file, to check the vocabulary against.
            blank: That of the `alphabet`, as for `Decoder`.
            gap: Its label between words, as for `Decoder`.
            case: Write the words in "lower" or "upper" case.
            unk: How to spell the unknown word.
            lexicon: Where flashlight's lexicon goes; by default `lm.lexicon` for `lm.arpa`, which
                is never written over another file.
            dev: Text on which to measure what the file loses.
        """
        corpus = None
        if dev is not None:  # The file holds only the given values, so dev's columns are not read.
            as_exported = self.given(dict.fromkeys(self.factors) | dict(self.values))
            corpus = corpus_for(as_exported, dev, Reader(format, text_column, encoding))
        notice_base_only(self.cache, "An ARPA file cannot remember a document, so this one holds")
        request = Request(path, size, order, decoder, alphabet, blank, gap, case, unk, lexicon)
        return export(self.model, self.tokenizer, self.values, request, corpus, progress or silent)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_state, (to_state(self), self.values, self.document)  # No derived tables.

    def __repr__(self) -> str:
        return f"<LanguageModel {self.family}, order {self.order}, {len(self.vocabulary):,} words>"

    def _held_out(
        self, text: Text, reader: Reader, is_open: bool, documents: str = FILES
    ) -> HeldOutText:
        encoder = encoder_for(self, documents, keeps_unspelled=is_open)
        return HeldOutText(reader.records(text), text, encoder, is_open)

    def _scored(
        self,
        records: Iterable[Record],
        bos: bool,
        eos: bool,
        unknown_penalty: float | None,
        is_open: bool,
        documents: str,
        jobs: int,
    ) -> Iterator[tuple[Chunk, Float[np.ndarray, " _"]]]:
        check_jobs(jobs)
        penalties = Penalties.of(unknown_penalty, 0.0 if is_open else self.unknown_penalty)
        encoder = encoder_for(self, documents, keeps_unspelled=True)
        return scoring.score_chunks(
            full_model(self, is_open), encoder, records, bos, eos, penalties, jobs
        )


def to_state(lm: LanguageModel) -> State:
    """All that a model's file holds."""
    parts = {part.name: getattr(lm, part.name) for part in fields(storage.Parts)}
    return storage.to_state(storage.Parts(**parts))


def full_model(lm: LanguageModel, is_open: bool = False) -> Model:
    """The base model under an open vocabulary, if asked for, and then under its cache."""
    model = lm._opened(lm.model) if is_open else lm.model
    return cached(model, lm.cache, lm.document) if lm.cache else model


def encoder_for(
    lm: LanguageModel, documents: str = FILES, *, keeps_unspelled: bool = False
) -> Encoder:
    """The reader of text for `full_model`, which knows the values that `given` set."""
    labeller = Labeller(scopes_of(lm.model), lm.values)
    rule = documents if lm.cache else None
    return Encoder(lm.tokenizer, lm.vocabulary, labeller, rule, keeps_unspelled)


def value_ids(lm: LanguageModel) -> Int[np.ndarray, "1 active"]:
    """The values that `given` set, as a row of `Histories.values`."""
    return encoder_for(lm).labeller.values([None])


def corpus_for(lm: LanguageModel, text: Text, reader: Reader) -> Corpus:
    """All of a text in memory, with its factor values, and every word in its vocabulary."""
    records = reader.records(text)
    labeller = encoder_for(lm).labeller
    return read_corpus(records, lm.tokenizer, labeller, source=text, memory=memory_limit())


def load(
    path: PathLike,
    *,
    tokens: PathLike | None = None,
    unk: str | None = None,
    encoding: str | None = None,
) -> LanguageModel:
    """Open a model file, written by this release or any earlier one, or an ARPA file.

    The options say what an ARPA file cannot; a model file has no use for them.

    Args:
        tokens: "words", "chars", or the SentencePiece file or alphabet whose labels it lists, by
            name or by NeMo's ids.
        unk: Its unknown word, if that is not `<unk>`, `<UNK>` or `[UNK]`.
        encoding: Its encoding, if that is not UTF-8.
    """
    return LanguageModel(**vars(storage.read(path, tokens, unk, encoding)))


def _from_state(state: State, values: Given, document: Document) -> LanguageModel:
    parts = replace(storage.from_state(state), values=values, document=document)
    return LanguageModel(**vars(parts))
