import csv
import io
import json
import math
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.analysis.keywords import METHODS
from jlrlm.models.slr.phrases import Phrases
from tests.support import PHRASES, labelled_story


@pytest.mark.parametrize("method", METHODS)
def test_each_topics_phrase_comes_whole_and_near_the_top(factored, method):
    found = jlrlm.keywords(factored, 2, method=method, factor="topic")
    assert {(k.value, k.ngram) for k in found} >= {
        (t, PHRASES[t]) for t in factored.factors["topic"]
    }


def test_sparse_weights_tell_overlapping_factors_apart_better_than_counts(factored):
    def anns(method):
        return {
            k.ngram: k.weight
            for k in jlrlm.keywords(factored, 50, method=method)
            if k.value == "ann"
        }

    ours, theirs = (own["warm milk"] / own["you see"] for own in map(anns, ("sparse", "logodds")))
    assert ours < 0.75 * theirs


def test_count_methods_equal_arithmetic_by_hand():
    # Value 0 has word 3 eight times and word 4 twice; value 1 has word 4 ten times.
    phrases = Phrases(*np.array([[0, 0, 1], [-1, -1, -1], [3, 4, 4], [8, 2, 10], [0, 0, 0]]))
    assert METHODS["tfidf"](phrases) == pytest.approx([8 * math.log(2), 0, 0])
    information = 0.4 * math.log(2) + 0.1 * math.log(1 / 3) + 0.5 * math.log(5 / 3)
    assert METHODS["mi"](phrases) == pytest.approx([1000 * information, 0, 1000 * information])
    prior = 500 * 8 / 21
    odds = math.log((8 + prior) / (502 - prior)) - math.log(prior / (510 - prior))
    assert METHODS["logodds"](phrases)[0] == pytest.approx(
        odds / math.sqrt(1 / (8 + prior) + 1 / prior)
    )


def test_a_model_without_factors_has_no_keywords(slr):
    with pytest.raises(jlrlm.SettingError, match="--factors"):
        jlrlm.keywords(slr)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.titles, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *dict(attributes)}
        self.titles += [value for name, value in attributes if name == "title"]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def hostile():
    def spoil(text):
        return text.replace("warm milk", "=cmd() <script>").replace("cats", '@x" onclick="<img>')

    rows = [{key: spoil(cell) for key, cell in row.items()} for row in labelled_story(400, seed=0)]
    return jlrlm.train(rows, factors="topic,speaker", settings={"rank": 4}), rows


@pytest.mark.parametrize("with_text", [True, False])
def test_the_report_colours_keywords_and_keeps_text_as_text(run, hostile, with_text):
    hostile[0].save("lm.jlm")
    Path("rows.jsonl").write_text("\n".join(map(json.dumps, hostile[1])))
    run("report", "lm.jlm", *["rows.jsonl"] * with_text, "-o", "page.html")
    page = Page(Path("page.html").read_text("utf-8"))
    assert not page.tags & {"script", "img", "onclick", "src", "link"}
    assert "=cmd() <script>" in page.text
    assert '@x" onclick="<img>' in page.text
    assert {title.split(":")[0] for title in page.titles} == {"topic", "speaker"}


def test_keywords_print_as_json_text_and_inert_csv(run, hostile):
    hostile[0].save("lm.jlm")
    first = json.loads(run("keywords", "lm.jlm", "--top", 1, "--json").stdout)[0]
    assert list(first) == ["factor", "value", "ngram", "weight"]
    assert first["ngram"] == "=cmd() <script>"
    assert "topic=ships\n" in run("keywords", "lm.jlm").stdout
    rows = list(csv.reader(io.StringIO(run("keywords", "lm.jlm", "--csv").stdout)))
    assert rows[1][2] == "'=cmd() <script>"
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)
