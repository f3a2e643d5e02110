"""Rows with one name are one document, wherever they stand in a file."""

import numpy as np
import pytest

import jlrlm
from jlrlm.text import reading
from jlrlm.text.factors import Columns
from jlrlm.text.records import Reader
from jlrlm.text.tokenizer import Tokenizer
from tests.support import CASES, articles, labelled_story


def test_classifying_joins_rows_that_are_apart(factored):
    rows = [row | {"thread": "AB"[n % 2]} for n, row in enumerate(labelled_story(6, seed=7))]
    apart, together = (
        jlrlm.classify(factored, text, "topic", documents="thread")
        for text in (rows, rows[::2] + rows[1::2])
    )
    assert apart.openings == [rows[0]["text"], rows[1]["text"]]
    assert apart.truths == together.truths
    np.testing.assert_allclose(apart.posteriors, together.posteriors, rtol=1e-4)


def test_training_text_is_gathered_by_document():
    records = Reader().records(CASES / "recognisers/classify-documents/chat.tsv")
    columns = Columns(("intent",), None, {})
    corpus = reading.read_corpus(records, Tokenizer(), columns, "thread", source="", memory=1e9)
    text = " ".join(corpus.vocabulary[word] for word in corpus.ids)
    assert text == "play some jazz </s> in the kitchen </s> make the hall warmer </s> please </s>"
    assert corpus.documents.tolist() == [1, 1, 2, 2]
    assert [corpus.scopes.labels[v].value for (v,) in corpus.values] == ["music"] * 2 + ["heat"] * 2


@pytest.mark.parametrize("chunk", [40, 150, 1 << 18])
def test_a_cache_remembers_each_of_interleaved_documents(monkeypatch, chunk):
    lm = jlrlm.train(articles(20, seed=0), dev=articles(10, seed=1), model="kn", cache=True)
    lines = articles(1, seed=2)
    threads = np.random.default_rng(0).choice(list("ABC"), len(lines))
    expected = np.empty(len(lines))
    for name in "ABC":
        expected[threads == name] = lm.score(np.array(lines)[threads == name].tolist())
    monkeypatch.setattr(reading, "CHUNK_CHARACTERS", chunk)
    rows = [{"text": line, "thread": name} for line, name in zip(lines, threads, strict=True)]
    np.testing.assert_allclose(lm.score(rows, documents="thread"), expected, rtol=1e-5)
