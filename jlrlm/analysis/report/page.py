"""`report`: an HTML page with each value's terms and counts, and the sentences that hold them."""

import base64
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from itertools import pairwise
from string import Template
from typing import Any, NamedTuple

import numpy as np

from jlrlm.analysis.keywords import Keyword, StopWords, factored_model, spelled_keywords
from jlrlm.analysis.rankings import DEFAULT_METHOD
from jlrlm.api.language_model import LanguageModel
from jlrlm.models.slr.model import SlrModel
from jlrlm.text.factors import labels_in
from jlrlm.text.files import PathLike, check_writable, writing_text
from jlrlm.text.reading import no_text
from jlrlm.text.records import Reader, Text
from jlrlm.text.scopes import Label
from jlrlm.text.tokenizer import SPACE
from jlrlm.text.vocabulary import MARKS, NOTHING

MOST_PLOTTED, FEWEST_PLOTTED = 2_000, 50  # Words for one value: the commonest, there or elsewhere.
ALL_PLOTTED = 200_000  # Values share this many, so that the page stays small.
MOST_TOKENS = 2_000_000  # Of the sentences. A longer text is thinned evenly.
DRAWN, MOST_DRAWN_A_VALUE = 400, 40  # Sentences, for a report without text.
SPACES = {"words": " ", "chars": SPACE, "pieces": "\u2581"}  # What stands for a gap.


class Sentence(NamedTuple):
    labels: tuple[Label, ...]
    tokens: list[str]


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
    ranked = list(spelled_keywords(lm, top, DEFAULT_METHOD, None, stop_words, encoding))
    model = factored_model(lm)
    unit = lm.tokenizer.unit
    read = _drawn(lm) if text is None else _read(lm, text, Reader(format, text_column, encoding))
    sentences, stride = thinned(sentence for sentence in read if sentence.tokens)
    if text is not None and not sentences:
        raise no_text(text)
    source = "Sentences of the text" + f", one in every {stride}" * (stride > 1) + "."
    ids = model.scopes.ids
    data = {
        "factors": _factors(model, ranked),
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
        stream.write(_page(data).encode(errors="replace"))


def _read(lm: LanguageModel, text: Text, reader: Reader) -> Iterator[Sentence]:
    for record in reader.records(text):
        labels = labels_in({**(record.row or {}), **lm.values}, lm.factors)
        yield Sentence(labels, lm.tokenizer.split(record.text))


def _drawn(lm: LanguageModel) -> Iterator[Sentence]:
    labels = factored_model(lm).scopes.labels[:DRAWN]
    for seed, (factor, value) in enumerate(labels):
        drawing = lm.without_cache().given({factor: [value]} | dict(lm.values))
        count = min(DRAWN // len(labels), MOST_DRAWN_A_VALUE)
        for sentence in drawing.sample(count, seed=seed, max_tokens=30):
            yield Sentence(labels_in(drawing.values, lm.factors), lm.tokenizer.split(sentence))


class _Counts:
    """How often training saw an n-gram inside a value and outside it."""

    def __init__(self, model: SlrModel) -> None:
        self._model = model
        phrases = model.phrases
        keys = self._key(phrases.previous.astype(np.int64), phrases.words)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _key(self, previous: Any, word: Any) -> Any:
        return (previous + 1) * len(self._model.vocabulary) + word

    def of_words(self, value: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts of each word inside the value and outside it. The marks have none."""
        values, previous, words, counts, _ = self._model.phrases
        totals = self._model.counts.counts[0]
        at = (values == value) & (previous == NOTHING)
        inside = np.bincount(words[at], counts[at], len(totals))
        is_word = np.arange(len(totals)) >= len(MARKS)
        return inside * is_word, (totals - inside).clip(min=0) * is_word

    def of(self, value: int, tokens: Sequence[str]) -> list[int]:
        """Values count only words and pairs, so a longer phrase gets its pairs' least counts."""
        model = self._model
        bounds = []
        ids = [model.vocabulary.ids[token] for token in tokens]
        for previous, word in list(pairwise(ids)) or [(NOTHING, ids[0])]:
            key = self._key(previous, word)
            rows = self._order[slice(*np.searchsorted(self._keys, [key, key + 1]))]
            inside = model.phrases.counts[rows] @ (model.phrases.values[rows] == value)
            ngram = [word] if previous == NOTHING else [previous, word]
            (row,) = model.counts.index.find_ngrams(np.array([ngram]))
            total = model.counts.counts[len(ngram) - 1][row] if row >= 0 else 0
            bounds.append((inside, max(total - inside, 0)))
        return np.min(bounds, axis=0).tolist()


def _factors(
    model: SlrModel, keywords: Iterable[tuple[Keyword, Sequence[str]]]
) -> list[dict[str, Any]]:
    """Each factor's values, with words and keywords that are counted inside and outside each."""
    by_value = defaultdict(list)
    for keyword, tokens in keywords:
        by_value[Label(keyword.factor, keyword.value)].append((keyword.weight, list(tokens)))
    counts = _Counts(model)
    most = int(np.clip(ALL_PLOTTED // len(model.scopes), FEWEST_PLOTTED, MOST_PLOTTED))

    def value(label: Label, number: int) -> dict[str, Any]:
        inside, outside = counts.of_words(number)
        rates = inside / max(inside.sum(), 1) + outside / max(outside.sum(), 1)
        words = np.argsort(-rates, kind="stable")[: min(most, np.count_nonzero(rates))]
        return {
            "id": number,
            "name": label.value,
            "tokens": int(inside.sum()),
            "others": int(outside.sum()),
            "words": [[model.vocabulary[w], int(inside[w]), int(outside[w])] for w in words],
            "keywords": [  # The last item says whether the counts are only bounds.
                [" ".join(tokens), *counts.of(number, tokens), round(weight, 2), len(tokens) > 2]
                for weight, tokens in by_value[label]
            ],
        }

    numbered = model.scopes.ids.items()
    return [
        {"name": name, "values": [value(label, n) for label, n in numbered if label.factor == name]}
        for name in model.scopes.factors
    ]


def thinned(sentences: Iterable[Sentence]) -> tuple[list[Sentence], int]:
    """Every n-th sentence, for the least power of two n that keeps within the limit; and n."""
    kept: list[Sentence] = []
    tokens = 0
    stride = 1
    for number, sentence in enumerate(sentences):
        if number % stride == 0:
            kept.append(sentence)
            tokens += len(sentence.tokens)
        if tokens > MOST_TOKENS and len(kept) > 1:
            kept = kept[::2]
            stride = 2 * stride
            tokens = sum(len(sentence.tokens) for sentence in kept)
    return kept, stride


def _page(data: Mapping[str, Any]) -> str:
    """One self-contained HTML page.

    Users' text reaches it only as JSON, in which `<` is escaped, and the script writes that text
    only into text nodes. The page's policy lets no other script run, and lets nothing be fetched.
    """
    html, style, script = (
        (files(__package__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace("<", "\\u003c")
    return Template(html).substitute(style=style, script=script, digest=digest, data=text)
