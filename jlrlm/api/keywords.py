"""`keywords` and `report`: what a model learned about each factor value."""

import heapq
from collections.abc import Iterable, Iterator
from itertools import cycle, islice

from jlrlm.analysis import keywords as ranking
from jlrlm.analysis.keywords import METHODS, Keyword
from jlrlm.analysis.report import Explainer, Passage, page
from jlrlm.api.language_model import LanguageModel
from jlrlm.data.factors import check_factor, labels_in
from jlrlm.data.reading import no_text
from jlrlm.errors import SettingError, check_whole, suggest
from jlrlm.formats.files import PathLike, check_writable, writing_text
from jlrlm.formats.records import Reader, Text
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.scopes import Label

PASSAGES = 12
LONGEST_PASSAGE = 120  # Tokens.


def keywords(
    lm: LanguageModel, top: int = 20, *, method: str = "sparse", factor: str | None = None
) -> list[Keyword]:
    """The phrases that set each value apart, best first, as (factor, value, ngram, weight).

    Args:
        top: The most for each value.
        method: "sparse" ranks by the model's weights; "tfidf", "mi" and "logodds" by counts alone.
        factor: List only this factor's values.
    """
    return [keyword for keyword, _ in _keywords(lm, top, method, factor)]


def _keywords(
    lm: LanguageModel, top: int, method: str, factor: str | None
) -> Iterator[tuple[Keyword, list[str]]]:
    check_whole("The number of keywords", top, 1)
    if method not in METHODS:
        raise SettingError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    if not (isinstance(lm.model, SlrModel) and lm.factors):
        raise SettingError(
            "Keywords need an slr model with factors. Train with --factors, or adapt."
        )
    if factor is not None:
        check_factor(factor, list(lm.factors))
    for name in lm.factors if factor is None else [factor]:
        for value, words, weight in ranking.keywords(lm.model, name, method, top):
            tokens = [lm.vocabulary[word] for word in words]
            yield Keyword(*lm.model.scopes.labels[value], lm.tokenizer.join(tokens), weight), tokens


def report(
    lm: LanguageModel,
    path: PathLike,
    text: Text | None = None,
    *,
    top: int = 20,
    format: str | None = None,
    text_column: str | None = None,
    encoding: str | None = None,
) -> None:
    """Write an HTML page of keywords, with sentences coloured by the factor behind each word.

    Args:
        text: A table with the factors' columns to take sentences from; by default they are drawn.
    """
    check_writable(path)
    found = list(_keywords(lm, top, "sparse", None))
    explainer = Explainer(found)
    sentences: Iterable[tuple[tuple[Label, ...], list[str]]]
    if text is None:
        sentences = _drawn(lm)
    else:
        sentences = (
            (
                labels_in({**(record.row or {}), **lm.values}, lm.factors),
                lm.tokenizer.split(record.text),
            )
            for record in Reader(format, text_column, encoding).records(text)
        )
    best: dict[tuple[Label, ...], Passage] = {}  # One for each combination of values.
    for labels, tokens in sentences:
        if tokens:
            passage = explainer.explain(labels, tokens[:LONGEST_PASSAGE])
            best[labels] = max(best.get(labels, passage), passage, key=_interest)
    if text is not None and not best:
        raise no_text(text)
    shown = heapq.nlargest(PASSAGES, best.values(), key=_interest)
    html = page(
        lm.factors, [keyword for keyword, _ in found], shown, lm.tokenizer, is_drawn=text is None
    )
    with writing_text(path) as stream:
        stream.write(html.encode())


def _drawn(lm: LanguageModel) -> Iterator[tuple[tuple[Label, ...], list[str]]]:
    count = min(PASSAGES, max(map(len, lm.factors.values())))
    for seed, values in enumerate(
        islice(zip(*map(cycle, lm.factors.values()), strict=True), count)
    ):
        given = lm.given(
            dict(zip(lm.factors, ([value] for value in values), strict=True)) | dict(lm.values)
        )
        for sentence in given.sample(8, seed=seed, max_tokens=30):
            yield labels_in(given.values, lm.factors), lm.tokenizer.split(sentence)


def _interest(passage: Passage) -> tuple[int, float]:
    """The factors that it shows, and then how thick with different keywords it is."""
    causes = set(filter(None, passage.causes))
    return len({cause.factor for cause in causes}), len(causes) / (len(passage.tokens) + 20)
