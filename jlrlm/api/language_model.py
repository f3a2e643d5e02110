"""A model joined to its tokenizer: the object that users hold."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jlrlm.analysis.bootstrap import Bootstrap, bootstrap
from jlrlm.analysis.components import Component, components
from jlrlm.api import exporting, prediction, scoring, storage
from jlrlm.api.prediction import Sentence
from jlrlm.api.scoring import HeldOutText, SentenceScore
from jlrlm.api.summary import Summary
from jlrlm.core import perplexity
from jlrlm.core.model import Model, scopes_of
from jlrlm.data.documents import FILES, Documents
from jlrlm.data.factors import Given, Labeller, check_factor
from jlrlm.decoding.prediction import Prediction
from jlrlm.errors import check_whole
from jlrlm.export.decoders import notice_if_not_binary
from jlrlm.formats import model_file
from jlrlm.formats.files import PathLike
from jlrlm.formats.model_file import State
from jlrlm.formats.records import Reader, Text
from jlrlm.models.cache.model import Cache, cached, notice_base_only
from jlrlm.models.mixture import Mixture
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.task import Progress, silent
from jlrlm.text.documents import Document, extended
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
        values: The factor values that `given` set. Only `mix` saves them.
        cache: What `train(cache=True)` fitted. It reads a text as one document, unless `documents`
            is "paragraphs", "lines", or a column that names them.
        document: The last 3,000 tokens that `after` was given. They are not saved.
    """

    family: str
    model: Model
    tokenizer: Tokenizer
    summary: Summary | None = None
    values: Given = field(default_factory=dict)
    cache: Cache | None = None
    document: Document = ()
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
        return {f: [value for own, value in scopes.labels if own == f] for f in scopes.factors}

    def given(self, values: Given | None = None, /, **more: Any) -> "LanguageModel":
        """The same model, taking all text to have these values, whatever a table's columns say.

        A factor may be given one value, a list of them, or None.
        """
        changes = {**(values or {}), **more}
        for factor in changes:
            check_factor(factor, list(self.factors))
        return replace(self, values={**self.values, **changes})

    def after(self, text: Text, *, encoding: str | None = None) -> "LanguageModel":
        """The same model, with some lines, or a `Path`'s, added to the document so far."""
        lines = text.split("\n") if isinstance(text, str) else text
        records = scoring.sentences_in(lines, Reader(encoding=encoding))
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
        return test.completed(perplexity.evaluate(self._model(open), test))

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
        check_whole("The number of resamples", resamples, 2, 1_000_000)
        check_whole("The seed", seed, 0)
        test = self._held_out(text, Reader(format, text_column, encoding), open, documents)
        drawn = bootstrap(self._model(open), test, resamples, np.random.default_rng(seed))
        return replace(drawn, evaluation=test.completed(drawn.evaluation))

    def score(
        self,
        sentences: Text,
        *,
        bos: bool = True,
        eos: bool = True,
        unknown_penalty: float = 0.0,
        open: bool = False,
        documents: str = FILES,
    ) -> Float[np.ndarray, " sentences"]:
        """The log10 probability of each sentence. A string is a sentence, and a `Path` a file.

        Args:
            bos: Whether a sentence is taken to start where its text does.
            eos: Whether `</s>` is predicted after it.
            unknown_penalty: Subtracted from the log10 probability of each unknown word.
            open: Whether an unknown word is scored by its spelling instead of as `<unk>`.
        """
        records = scoring.sentences_in(sentences, Reader())
        scored = scoring.score_chunks(self, records, documents, open, bos, eos, unknown_penalty)
        return np.concatenate([[], *(chunk.totals() for chunk in scored)])

    def score_tokens(
        self,
        sentences: Text,
        *,
        bos: bool = True,
        eos: bool = True,
        unknown_penalty: float = 0.0,
        open: bool = False,
        documents: str = FILES,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
    ) -> Iterator[SentenceScore]:
        """As `score`, but lazily, and with each sentence's record, tokens and unknown words."""
        records = scoring.sentences_in(sentences, Reader(format, text_column, encoding))
        scored = scoring.score_chunks(self, records, documents, open, bos, eos, unknown_penalty)
        return (sentence for chunk in scored for sentence in chunk.sentences(self.tokenizer))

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
        records = scoring.sentences_in(sentences, Reader(format, text_column, encoding))
        return scoring.score_each(self, records, factor)

    def next_log_probs(
        self, openings: Iterable[Sentence], *, bos: bool = True
    ) -> Float[np.ndarray, "openings vocabulary"]:
        """The natural log probability of every word of `vocabulary` after each opening."""
        return prediction.next_log_probs(self, openings, bos=bos)

    def scorer(self) -> "Scorer":
        """`next_log_probs` as a pure JAX function of word ids, for a decoder inside `jit`."""
        from jlrlm.models.scorer import Scorer  # Imports JAX.

        notice_base_only(self.cache, "The scorer is that of")
        return Scorer.of(self.model, self._labeller().values([None]))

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
        return prediction.predict(self, opening, top, starts_with, marks=marks, bos=bos)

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
        return prediction.sample(self, count, seed, temperature, opening, max_tokens, unknown)

    def components(self, count: int | None = None, *, top: int = 5) -> list[Component]:
        """The `count` heaviest components of an `lrlm` model, each with its likeliest n-grams."""
        check_whole("The number of components", 1 if count is None else count, 1)
        check_whole("The number of n-grams", top, 1, 1000)
        return components(self.model, count, top)

    def info(self) -> dict[str, Any]:
        """What the model is, how it reads text, its sizes and its training, as JSON values."""
        return {
            "model": self.family,
            "order": self.order,
            "vocabulary": len(self.vocabulary),
            "tokenizer": self.tokenizer.options(),
            **self.model.describe(),
            **({"cache": self.cache.describe()} if self.cache else {}),
            "training": self.summary and self.summary.to_dict(),
        }

    def save(self, path: PathLike) -> None:
        """Write a model file. If that fails, a file already at `path` is left as it was."""
        model_file.write_model(path, self._to_state())
        notice_if_not_binary(path, "a jlrlm model file")

    def export(
        self,
        path: PathLike,
        *,
        size: int | None = None,
        order: int | None = None,
        decoder: str | None = None,
        alphabet: PathLike | Iterable[str] | None = None,
        case: str | None = None,
        unk: str | None = None,
        lexicon: PathLike | None = None,
        dev: Text | None = None,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
        progress: Progress | None = None,
    ) -> exporting.Export:
        """Write an ARPA file, compressed if its name says so. A back-off model is written exactly.

        Args:
            size: The most entries, all orders together. By default a back-off model keeps all of
                its own, and any other gets as many as Kneser-Ney has on the same text.
            order: The highest order to write.
            decoder: Apply the rules of "kaldi", "k2", "nemo", "pyctcdecode", "pocketsphinx" or
                "flashlight".
            alphabet: The acoustic model's labels, or their file, to check the vocabulary against.
            case: Write the words in "lower" or "upper" case.
            unk: How to spell the unknown word.
            lexicon: Where flashlight's lexicon goes; by default `lm.lexicon` for `lm.arpa`.
            dev: Text on which to measure what the file loses.
        """
        return exporting.export(
            self,
            path,
            size=size,
            order=order,
            decoder=decoder,
            alphabet=alphabet,
            case=case,
            unk=unk,
            lexicon=lexicon,
            dev=dev,
            reader=Reader(format, text_column, encoding),
            progress=progress or silent,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_state, (self._to_state(), self.values, self.document)  # No derived tables.

    def __repr__(self) -> str:
        return f"<LanguageModel {self.family}, order {self.order}, {len(self.vocabulary):,} words>"

    def _model(self, is_open: bool = False) -> Model:
        """The base model under an open vocabulary, if asked for, and then under its cache."""
        model = self._opened(self.model) if is_open else self.model
        return cached(model, self.cache, self.document) if self.cache else model

    def _held_out(
        self, text: Text, reader: Reader, is_open: bool, documents: str = FILES
    ) -> HeldOutText:
        labeller = self._labeller(documents)
        return HeldOutText(text, reader, self.tokenizer, self.vocabulary, labeller, is_open)

    def _labeller(self, documents: str = FILES) -> Labeller:
        return Labeller(scopes_of(self.model), self.values, self.cache and Documents(documents))

    def _to_state(self) -> State:
        parts = self.family, self.model, self.tokenizer, self.summary, self.cache
        return storage.to_state(storage.Parts(*parts))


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
    parts = storage.read(path, tokens, unk, encoding)
    values = parts.model.values if isinstance(parts.model, Mixture) else {}
    return LanguageModel(**parts._asdict(), values=values)


def _from_state(state: State, values: Given, document: Document = ()) -> LanguageModel:
    return LanguageModel(**storage.from_state(state)._asdict(), values=values, document=document)
