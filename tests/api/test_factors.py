import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.text.factors import Columns
from jlrlm.text.reading import read_corpus
from jlrlm.text.records import Reader
from jlrlm.text.tokenizer import Tokenizer
from tests.support import PHRASES, labelled_story, story

TEST = labelled_story(200, seed=2)
QUICK = {"rank": 4, "epochs": 1}


def test_values_lower_perplexity_and_the_general_model_still_works(factored):
    plain = jlrlm.train(
        labelled_story(1200, seed=0), dev=labelled_story(300, seed=1), settings={"rank": 8}
    )
    texts = [row["text"] for row in TEST]
    assert factored.evaluate(TEST).perplexity < 0.97 * plain.evaluate(TEST).perplexity
    assert factored.evaluate(texts).perplexity < 1.25 * plain.evaluate(texts).perplexity


def test_a_given_value_takes_the_place_of_its_column(factored):
    cats = [row | {"topic": "cats"} for row in TEST]
    np.testing.assert_array_equal(factored.given(topic="cats").score(TEST), factored.score(cats))
    assert pickle.loads(pickle.dumps(factored.given(topic="cats"))).values == {"topic": "cats"}
    chances = [
        dict(factored.given(topic=topic).predict("", 999))["warm"] for topic in ("cats", "ships")
    ]
    assert chances[0] > 5 * chances[1]
    assert " ".join(factored.given(topic="cats").sample(100, seed=0)).count("warm milk") > 8


def test_several_values_in_a_cell_all_count_and_sum_to_one(factored):
    both = factored.given(topic=["cats", "ships"])
    assert factored.score([{"text": "d0 n1", "topic": "ships | cats"}]) == pytest.approx(
        both.score("d0 n1")
    )
    assert both.score("high tide") > factored.given(topic="cats").score("high tide")
    assert both.score("warm milk") > factored.given(topic="ships").score("warm milk")
    np.testing.assert_allclose(
        np.exp(both.next_log_probs(["", "warm", "zzz"])).sum(axis=1), 1, atol=1e-5
    )


def test_an_unseen_value_falls_back_with_one_notice(factored, caplog):
    rows = [{"text": "d0 n1 v2", "topic": f"new{n}", "speaker": ""} for n in range(5)]
    np.testing.assert_allclose(factored.score(rows), factored.score(["d0 n1 v2"] * 5))
    assert caplog.text.count("never saw topic=new0") == len(caplog.records) == 1


def test_scoring_under_each_value_equals_a_loop_over_them(factored):
    expected = np.column_stack(
        [factored.given(topic=t).score(TEST[:30]) for t in factored.factors["topic"]]
    )
    np.testing.assert_allclose(factored.score_each(TEST[:30], "topic"), expected, atol=1e-4)


def test_factors_survive_saving_mixing_and_export(factored, tiny, tmp_path):
    factored.save(tmp_path / "lm.jlm")
    np.testing.assert_array_equal(jlrlm.load(tmp_path / "lm.jlm").score(TEST), factored.score(TEST))
    for lm in (factored, jlrlm.mix([tiny, factored])):
        scores = []
        for topic in ("cats", "ships"):
            lm.given(topic=topic).export(tmp_path / "a")
            scores.append(jlrlm.load(tmp_path / "a").score("warm milk")[0])
        assert scores[0] > scores[1] + 0.5


def test_a_low_rank_correction_learns_what_sparse_weights_may_not():
    """Each word leads to one successor under one value, and to another under the other."""
    rng = np.random.default_rng(0)
    rows = [
        {"kind": kind, "text": f"x{noise} a{n} b{(n + kind) % 4}"}
        for kind, n, noise in rng.integers([2, 4, 200], size=(2000, 3))
    ]
    settings = {"rank": 16, "factor_l1": 100, "calibrate": False, "epochs": 30, "nuclear": 1}
    settings |= {"samples": 32}
    without, corrected = (
        jlrlm.train(
            rows, dev=["b0 a0"], factors="kind", settings=settings | {"factor_rank.kind": rank}
        ).given(kind=1)
        for rank in (0, 4)
    )
    assert dict(without.predict("x1 a0"))["b1"] < 0.6
    assert dict(corrected.predict("x1 a0"))["b1"] > 0.8


def test_each_factor_has_its_own_penalty():
    lm = jlrlm.train(
        TEST, dev=["d0 d0"], factors="topic,speaker", settings=QUICK | {"factor_l1.speaker": 1e4}
    )
    assert {keyword.factor for keyword in jlrlm.keywords(lm)} == {"topic"}
    with pytest.raises(jlrlm.SettingError, match="Did you mean 'speaker'"):
        jlrlm.train(TEST, factors="speaker", settings={"factor_l1.speakr": 1})


def test_weights_on_rows_and_on_values_agree_and_tip_the_model():
    rows = [
        {"side": side, "w": weight, "text": f"go {side}"}
        for side, weight in (("left", ""), ("right", "4"))
    ] * 200
    options = {
        "factors": "side",
        "dev": rows[:2],
        "settings": {"calibrate": False, "factor_l1": 99, "rank": 0, "epochs": 30},
    }
    by_row, by_value = (
        jlrlm.train(rows, **options, **how)
        for how in ({"weight_column": "w"}, {"weights": {"side=right": 4}})
    )
    assert by_row.predict("go") == by_value.predict("go")
    assert dict(by_row.predict("go"))["right"] == pytest.approx(
        0.75, abs=0.06
    )  # 0.8, less the penalties.
    with pytest.raises(jlrlm.InputError, match="line 2: the weight is '-1'"):
        jlrlm.train([rows[0], rows[1] | {"w": "-1"}], weight_column="w")


def test_a_data_frame_is_read_as_its_rows():
    class Frame:
        columns = ("id", "text")

        def to_dict(self, orient):
            return [
                {"id": 7.0, "text": "a b"},
                {"id": float("nan"), "text": "c"},
                {"id": 8.0, "text": "d"},
            ]

    assert jlrlm.train(Frame(), factors=["id"], settings=QUICK).factors == {"id": ["7", "8"]}


def test_a_spreadsheet_gives_the_same_model_as_a_clean_table(run):
    rows = [("NA", "a b"), ("007", "b c"), ("", "c a"), ("007", "")] * 5
    Path("a.tsv").write_text("topic\ttext\n" + "".join(f"{t}\t{x}\n" for t, x in rows))
    Path("b.csv").write_text(
        "Export\r\n\r\nTopic;text\r\n" + "".join(f"{t} ;{x}\r\n;\r\n" for t, x in rows), "utf-8-sig"
    )
    for name in ("a.tsv", "b.csv"):
        run("train", name, "-o", f"{name}.jlm", "--factors", "topic", "--set", "rank=2")
    assert Path("a.tsv.jlm").read_bytes() == Path("b.csv.jlm").read_bytes()
    assert jlrlm.load("a.tsv.jlm").factors == {"topic": ["007", "NA"]}
    assert "Did you mean 'topic'? Choose from: topic, text" in run.refusal(
        "train", "a.tsv", "-o", "x", "--factors", "tpic"
    )


def test_useless_columns_draw_a_warning(caplog):
    rows = [row | {"id": n, "copy": row["topic"].upper()} for n, row in enumerate(TEST[:12])]
    jlrlm.train(rows, factors="id,topic,copy", settings=QUICK)
    assert "'id' has a different value on nearly every row" in caplog.text
    assert "'topic' and 'copy' divide the rows in the same way" in caplog.text


def new_domain(seed):
    return [f"{line} solar wind" if n % 2 else line for n, line in enumerate(story(300, seed))]


@pytest.mark.parametrize("base", ["slr", "factored"])
def test_adapting_learns_the_new_value_and_changes_nothing_else(request, base, tmp_path):
    lm, text = request.getfixturevalue(base), [f"{line} n70 n71" for line in story(300, seed=3)]
    result = jlrlm.adapt(lm, text, "topic", "new")
    assert result.after.perplexity < 0.7 * result.before.perplexity
    result.model.save(tmp_path / "lm.jlm")
    adapted = jlrlm.load(tmp_path / "lm.jlm")
    np.testing.assert_array_equal(adapted.score(text), result.model.score(text))
    np.testing.assert_allclose(adapted.without_values().score(TEST), lm.score(TEST), atol=1e-4)
    assert adapted.given(topic="new").predict("d0 n1 v0 n70")[0].word == "n71"
    assert "n70 n71" in next(k.ngram for k in jlrlm.keywords(adapted) if k.value == "new")
    again = jlrlm.adapt(adapted, story(30, seed=4), "style", "plain").model.given(
        style=None, topic="new"
    )
    np.testing.assert_allclose(again.score(text), result.model.score(text), atol=1e-4)


def test_adapting_counts_new_words_and_can_add_them(run, slr):
    slr.save("lm.jlm")
    Path("new.txt").write_text("\n".join(new_domain(3)))
    command = ["adapt", "lm.jlm", "new.txt", "--as", "topic=space", "-o", "out.jlm"]
    assert "such as 'solar', 'wind'" in run(*command).stderr
    assert "solar" not in jlrlm.load("out.jlm").vocabulary
    run(*command, "--add-words")
    best = json.loads(run("predict", "out.jlm", "d0 n1 v0 solar", "--json").stdout)
    assert best[0]["word"] == "wind"
    log_probs = jlrlm.load("out.jlm").given(topic="space").next_log_probs(["solar", ""])
    np.testing.assert_allclose(np.exp(log_probs).sum(axis=1), 1, atol=1e-5)
    assert "in the model already" in run.refusal("adapt", "out.jlm", *command[2:])


def test_the_command_line_scores_under_each_value(run, factored):
    factored.save("lm.jlm")
    header, line = run(
        "score", "lm.jlm", "--each", "topic", stdin=PHRASES["ships"]
    ).stdout.splitlines()
    assert header.split("\t")[np.argmax(list(map(float, line.split())))] == "ships"
    assert "no factor 'topc'" in run.refusal("predict", "lm.jlm", "--value", "topc=cats")


def test_rows_of_weight_zero_are_not_learned():
    rows = [row | {"w": 1} for row in TEST] + [{"text": "cheap pills", "w": 0}] * 50
    assert "pills" not in jlrlm.train(rows, weight_column="w", dev=TEST, settings=QUICK).vocabulary


def test_a_mixture_keeps_the_values_that_its_models_were_given(factored, kn):
    cats = factored.given(topic="cats")
    np.testing.assert_allclose(
        jlrlm.mix([cats, kn], weights=[1, 0]).score("warm milk"), cats.score("warm milk")
    )


def test_text_with_factors_weights_and_documents_is_tokenised_once(monkeypatch):
    seen, normalise = [], Tokenizer.normalise
    monkeypatch.setattr(Tokenizer, "normalise", lambda *a: seen.append(a[1]) or normalise(*a))
    rows = [
        {"text": "red fox", "topic": "b", "times": 2, "talk": "x"},
        {"text": " ", "topic": "blank", "times": "unread", "talk": "y"},
        {"text": "old hen", "topic": "a", "times": 0, "talk": "x"},
        {"text": "owl", "topic": "a", "times": 3, "talk": "z"},
    ]
    columns = Columns(("topic",), "times", {})
    records = Reader().records(rows)
    corpus = read_corpus(records, Tokenizer(), columns, "talk", source=rows, memory=1e9)
    assert "".join(seen).count("red fox") == 1
    assert [corpus.vocabulary[word] for word in corpus.ids] == ["red", "fox", "</s>", "owl", "</s>"]
    assert [corpus.scopes.labels[value].value for (value,) in corpus.values] == ["b", "a"]
    assert (corpus.weights.tolist(), corpus.documents.tolist()) == ([2, 3], [1, 2])
