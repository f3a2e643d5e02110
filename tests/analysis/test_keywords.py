import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.analysis.rankings import METHODS, log_odds, mutual_information, tf_idf, weighted
from jlrlm.models.slr.layout import VALUE_SCALE
from jlrlm.models.slr.phrases import Phrases
from tests.support import PHRASES, labelled_story

ROWS = labelled_story(400, seed=0)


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
    assert tf_idf(phrases) == pytest.approx([8 * math.log(2), 0, 0])
    information = 0.4 * math.log(2) + 0.1 * math.log(1 / 3) + 0.5 * math.log(5 / 3)
    assert mutual_information(phrases) == pytest.approx([1000 * information, 0, 1000 * information])
    prior = 500 * 8 / 21
    odds = math.log((8 + prior) / (502 - prior)) - math.log(prior / (510 - prior))
    assert log_odds(phrases)[0] == pytest.approx(odds / math.sqrt(1 / (8 + prior) + 1 / prior))


def test_a_model_without_factors_has_no_keywords(slr):
    with pytest.raises(jlrlm.SettingError, match="--factors"):
        jlrlm.keywords(slr)


def test_the_default_ranking_equals_its_formula(factored):
    model, rows = factored.model, labelled_story(1200, seed=0)
    texts = {
        t: " ".join(f"{r['text']} </s>" for r in rows if r["topic"] == t).split() for t in PHRASES
    }
    sizes = np.array([len(texts[topic]) for topic in factored.factors["topic"]])
    count, overall = texts["cats"].count("milk"), sum(t.count("milk") for t in texts.values())
    ratio = math.log((count + 3) / (overall * len(texts["cats"]) / sizes.sum() + 3))
    vectors = VALUE_SCALE * model.parameters.history[-len(model.scopes) :][: len(sizes)]
    words, milk = model.parameters.word, model.vocabulary.ids["milk"]
    word = words[milk] - np.average(words, 0, model.counts.counts[0])
    low_rank = (vectors[0] - np.average(vectors, 0, sizes)) @ word
    phrases = Phrases(*(column[model.phrases.values < len(sizes)] for column in model.phrases))
    (at,) = np.flatnonzero((phrases.values == 0) & (phrases.previous < 0) & (phrases.words == milk))
    expected = (phrases.weights[at] + low_rank) * ratio * math.log(count)
    assert 0 < weighted(phrases, model)[at] == pytest.approx(expected, rel=1e-4)


def test_no_keyword_is_made_of_stop_words_alone(run, factored):
    factored.save("lm.jlm")
    Path("stop.txt").write_text("warm\nmilk\nof\nunknown\n")
    listed = json.loads(run("keywords", "lm.jlm", "--stop-words", "stop.txt", "--json").stdout)
    ngrams = {keyword["ngram"] for keyword in listed}
    assert "burden of proof" in ngrams
    assert not ngrams & {"warm", "milk", "warm milk", "of"}


def test_keywords_print_as_json_text_and_inert_csv(run):
    rows = (row | {"text": row["text"].replace("warm milk", "=cmd() <script>")} for row in ROWS)
    jlrlm.train(rows, dev=["d0 d0"], factors="topic", settings={"rank": 4}).save("lm.jlm")
    first = json.loads(run("keywords", "lm.jlm", "--top", 1, "--json").stdout)[0]
    assert list(first) == ["factor", "value", "ngram", "weight"]
    assert first["ngram"] == "=cmd() <script>"
    assert "topic=ships\n" in run("keywords", "lm.jlm").stdout
    rows = list(csv.reader(io.StringIO(run("keywords", "lm.jlm", "--csv").stdout)))
    assert rows[1][2] == "'=cmd() <script>"
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)
