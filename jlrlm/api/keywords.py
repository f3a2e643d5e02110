"""`keywords` and `report`: what a model learned about each factor value."""

from collections.abc import Iterable, Iterator

from jlrlm.analysis import keywords as ranking
from jlrlm.analysis.keywords import Keyword
from jlrlm.analysis.rankings import DEFAULT_METHOD, METHODS
from jlrlm.analysis.report.contents import Sentence, factors_of, thinned
from jlrlm.analysis.report.page import page
from jlrlm.api.language_model import LanguageModel
from jlrlm.data.factors import check_factor, labels_in
from jlrlm.data.reading import no_text
from jlrlm.data.word_lists import read_word_list
from jlrlm.errors import SettingError, check_whole, suggest
from jlrlm.formats.files import PathLike, check_writable, writing_text
from jlrlm.formats.records import Reader, Text
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.tokenizer import SPACE

StopWords = PathLike | Iterable[str] | None

DRAWN, MOST_DRAWN_A_VALUE = 400, 40  # Sentences, for a report without text.
SPACES = {"words": " ", "chars": SPACE, "pieces": "\u2581"}  # What stands for a gap.


def keywords(
    lm: LanguageModel,
    top: int = 20,
    *,
    method: str = DEFAULT_METHOD,
    factor: str | None = None,
    stop_words: StopWords = None,
    encoding: str | None = None,
) -> list[Keyword]:
    """The phrases that set each value apart, best first, as (factor, value, ngram, weight).

    Args:
        top: The most for each value.
        method: "weighted" ranks by the model's weights and the counts together; "sparse" by its
            sparse weights alone; "tfidf", "mi" and "logodds" by counts alone.
        factor: List only this factor's values.
        stop_words: A list, or a file with one on each line. No keyword is made of these alone.
        encoding: Of that file, if it is not UTF-8.
    """
    stop = _stop_ids(lm, stop_words, encoding)
    return [keyword for keyword, _ in _keywords(lm, top, method, factor, stop)]


def _model(lm: LanguageModel) -> SlrModel:
    if not (isinstance(lm.model, SlrModel) and lm.factors):
        raise SettingError(
            "Keywords need an slr model with factors. Train with --factors, or adapt."
        )
    return lm.model


def _stop_ids(lm: LanguageModel, words: StopWords, encoding: str | None) -> list[int]:
    listed = read_word_list(words, lm.tokenizer, encoding) if words else ()
    return [lm.vocabulary.ids[word] for word in listed if word in lm.vocabulary]


def _keywords(
    lm: LanguageModel, top: int, method: str, factor: str | None, stop: list[int]
) -> Iterator[tuple[Keyword, list[str]]]:
    check_whole("The number of keywords", top, 1)
    if method not in METHODS:
        raise SettingError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    model = _model(lm)
    if factor is not None:
        check_factor(factor, list(lm.factors))
    for name in lm.factors if factor is None else [factor]:
        for value, words, weight in ranking.keywords(model, name, method, top, stop):
            tokens = [lm.vocabulary[word] for word in words]
            yield Keyword(*model.scopes.labels[value], lm.tokenizer.join(tokens), weight), tokens


def report(
    lm: LanguageModel,
    path: PathLike,
    text: Text | None = None,
    *,
    top: int = 20,
    stop_words: StopWords = None,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> None:
    """Write an HTML page that plots each value against the rest, and finds any word's sentences.

    Args:
        text: A table with the factors' columns to take sentences from; by default they are drawn.
        stop_words: As for `keywords`.
    """
    check_writable(path)
    found = list(_keywords(lm, top, DEFAULT_METHOD, None, _stop_ids(lm, stop_words, encoding)))
    model, unit = _model(lm), lm.tokenizer.unit
    read = _drawn(lm) if text is None else _read(lm, text, Reader(format, text_column, encoding))
    sentences, stride = thinned(sentence for sentence in read if sentence.tokens)
    if text is not None and not sentences:
        raise no_text(text)
    source = "Sentences of the text" + f", one in every {stride}" * (stride > 1) + "."
    ids = model.scopes.ids
    data = {
        "factors": factors_of(model, found),
        "names": [label.value for label in model.scopes.labels],
        "sentences": [
            [[ids[label] for label in labels if label in ids], " ".join(tokens)]
            for labels, tokens in sentences
        ],
        "source": source if text is not None else "No text was given, so the model drew these.",
        "gap": " " * (unit == "words"),
        "space": SPACES[unit],
        "isChars": unit == "chars",
    }
    with writing_text(path) as stream:
        stream.write(page(data).encode(errors="replace"))


def _read(lm: LanguageModel, text: Text, reader: Reader) -> Iterator[Sentence]:
    for record in reader.records(text):
        labels = labels_in({**(record.row or {}), **lm.values}, lm.factors)
        yield Sentence(labels, lm.tokenizer.split(record.text))


def _drawn(lm: LanguageModel) -> Iterator[Sentence]:
    labels = _model(lm).scopes.labels[:DRAWN]
    for seed, (factor, value) in enumerate(labels):
        given = lm.without_cache().given({factor: [value]} | dict(lm.values))
        count = min(DRAWN // len(labels), MOST_DRAWN_A_VALUE)
        for sentence in given.sample(count, seed=seed, max_tokens=30):
            yield Sentence(labels_in(given.values, lm.factors), lm.tokenizer.split(sentence))
