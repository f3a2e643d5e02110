"""Keywords and classes, judged by how well they find each value's own documents."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

import jlrlm
from experiments.bench import Bench, Row
from experiments.factors import Table, rows_of
from jlrlm.analysis.rankings import METHODS

FACTORS = {"scotus": "case,speaker,role", "genres": "genre"}
TASKS = [("scotus", "role"), ("scotus", "speaker"), ("genres", "genre")]
KEYWORDS, ROWS = 10, 20
PENALTIES = (1, 10, 100, 1000)  # scikit-learn's C, the inverse of a ridge.


class Document(NamedTuple):
    value: str
    lines: list[str]

    @property
    def text(self) -> str:
        return " \n ".join(self.lines)


def documents(rows: Table, factor: str, size: int = ROWS) -> list[Document]:
    """Those of the column `document` or, without it, every `size` rows of a value."""
    groups, seen = defaultdict[tuple[str, object], list[str]](list), defaultdict[str, int](int)
    for row in rows:
        value = row[factor]
        groups[value, row.get("document", seen[value] // size)].append(row["text"])
        seen[value] += 1
    return [Document(value, lines) for (value, _), lines in groups.items()]


def mean_average_precision(keywords: Mapping[str, Sequence[str]], texts: list[Document]) -> float:
    """A document scores how many of a value's keywords it holds, over the root of its length."""
    precisions, padded = [], [f" {own.text} " for own in texts]
    roots = np.sqrt([len(text.split()) for text in padded])
    for value in sorted({own.value for own in texts} & set(keywords)):
        held = [sum(f" {ngram} " in text for ngram in keywords[value]) for text in padded]
        scores, is_own = held / roots, np.array([own.value == value for own in texts])
        is_found = scores[None, :] >= scores[is_own, None]  # Ties are found together.
        precisions.append(np.mean((is_found & is_own[None, :]).sum(1) / is_found.sum(1)))
    return float(np.mean(precisions))


def factored(bench: Bench, name: str) -> jlrlm.LanguageModel:
    data = bench.dataset(name)
    if not (path := bench.scratch / f"{name}.jlm").exists():
        jlrlm.train(data.path("train"), dev=data.path("dev"), factors=FACTORS[name]).save(path)
    return jlrlm.load(path)


def keywords(bench: Bench) -> Iterator[Row]:
    """The mean average precision with which a value's ten keywords find its test documents."""
    models = {name: factored(bench, name) for name in FACTORS}
    tests = {name: rows_of(bench.dataset(name).path("test")) for name in FACTORS}
    for method in METHODS:
        row = {"method": method}
        for name, factor in TASKS:
            found = defaultdict[str, list[str]](list)
            for keyword in jlrlm.keywords(models[name], KEYWORDS, method=method, factor=factor):
                found[keyword.value].append(keyword.ngram)
            score = mean_average_precision(found, documents(tests[name], factor))
            row[f"{name}: {factor}"] = f"{score:.2f}"
        yield row


def classes(bench: Bench) -> Iterator[Row]:
    """`score --each --classify` beside tf-idf and logistic regression, tuned on dev."""
    for factor, size in product(("role", "speaker"), (1, ROWS)):
        lm = factored(bench, "scotus")
        train, dev, test = (
            documents([row for row in rows if row[factor] in lm.factors[factor]], factor, size)
            for rows in (rows_of(bench.dataset("scotus").path(s)) for s in ("train", "dev", "test"))
        )
        test = test[:: max(ROWS // size // 4, 1)]
        rows = [
            {factor: own.value, "document": number, "text": line}
            for number, own in enumerate(test)
            for line in own.lines
        ]
        others = dict.fromkeys(set(lm.factors) - {factor})
        ours = jlrlm.classify(lm.given(others), rows, factor, documents="document").accuracy
        _, counts = np.unique([own.value for own in test], return_counts=True)
        yield {
            "factor": factor,
            "lines in a document": size,
            "documents": len(test),
            "commonest value": f"{counts.max() / len(test):.1%}",
            "tf-idf, logistic regression": f"{_regression(train, dev, test):.1%}",
            "slr": f"{ours:.1%}",
        }


def _regression(*splits: list[Document]) -> float:
    """Test accuracy, with the n-grams and the penalty that are best on dev."""
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.linear_model import LogisticRegression

    texts = [[own.text for own in split] for split in splits]
    values = [[own.value for own in split] for split in splits]
    scores = []
    for order in (1, 2):
        vectorizer = TfidfVectorizer(
            token_pattern=r"\S+", ngram_range=(1, order), min_df=2, sublinear_tf=True
        ).fit(texts[0])
        train, *held_out = map(vectorizer.transform, texts)
        for penalty in PENALTIES:
            model = LogisticRegression(C=penalty, max_iter=300).fit(train, values[0])
            scores.append(list(map(model.score, held_out, values[1:])))
    return float(max(scores, key=lambda own: own[0])[1])
