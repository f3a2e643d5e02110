"""What is loaded scores as what was saved, and what could not be loaded is not saved."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.errors import InputError, SettingError
from tests.support import articles, labelled_story


def reloaded(lm):
    lm.save("lm.jlm")
    return jlrlm.load("lm.jlm")


@pytest.mark.parametrize("values", [{"topic": "cats"}, {"topic": "cats|law", "speaker": None}])
def test_given_values_are_saved(run, factored, values):
    rows = labelled_story(20, seed=5)
    lm = factored.given(values)
    np.testing.assert_array_equal(reloaded(lm).score(rows), lm.score(rows))
    np.testing.assert_array_equal(reloaded(lm).without_values().score(rows), factored.score(rows))


def test_the_command_line_uses_saved_values_unless_told_otherwise(run, factored):
    factored.given(topic="cats").save("lm.jlm")
    for options, topic in [("", "cats"), ("--value topic=law", "law"), ("--no-value", None)]:
        printed = run("score", "lm.jlm", *options.split(), stdin="warm milk").stdout
        expected = factored.given(topic=topic).score("warm milk")
        assert [float(printed.split()[0])] == pytest.approx(expected, abs=1e-5)
    assert "topic (cats)" in run("info", "lm.jlm").stdout


def test_a_misspelt_value_is_refused_with_the_nearest(run, factored):
    with pytest.raises(SettingError, match=r"topic=catz\. Did you mean 'cats'"):
        factored.given(topic=["law", "catz"])
    factored.save("lm.jlm")
    assert "Did you mean 'ships'" in run.refusal("predict", "lm.jlm", "--value", "topic=ship")


def test_the_verdict_says_that_kneser_ney_had_no_factors(run, factored, slr):
    for lm, has_factors in [(factored, True), (slr, False)]:
        lm.save("lm.jlm")
        assert ("not given the factors" in run("info", "lm.jlm").stdout) == has_factors


def test_the_document_that_a_cache_has_read_is_saved(run):
    base = jlrlm.train(articles(20, seed=0), dev=articles(10, seed=1), model="kn", cache=True)
    text = articles(1, seed=2)
    lm = base.after(text)
    assert reloaded(lm).score(text).sum() == lm.score(text).sum() > base.score(text).sum()


def test_a_model_that_loading_would_refuse_is_not_written(run, tiny, slr):
    parameters = slr.model.parameters
    diverged = replace(slr.model, parameters=parameters._replace(word=parameters.word * np.nan))
    odd_tokenizer = replace(tiny.tokenizer, lowercase=None)
    Path("lm.jlm").write_text("older")
    for lm in (replace(tiny, tokenizer=odd_tokenizer), replace(slr, model=diverged)):
        with pytest.raises(InputError, match="not written, since it could not be loaded"):
            lm.save("lm.jlm")
    assert Path("lm.jlm").read_text() == "older"


def test_export_replaces_no_lexicon_that_was_not_named(run, tiny):
    tiny.save("lm.jlm")
    Path("labels.txt").write_text("\n".join("|defhnorx"))
    command = ["export", "lm.jlm", "-o", "lm.arpa", "--for", "flashlight"]
    command += ["--alphabet", "labels.txt"]
    Path("lm.lexicon").write_text("mine")
    assert "give --lexicon lm.lexicon" in run.refusal(*command)
    assert (Path("lm.lexicon").read_text(), Path("lm.arpa").exists()) == ("mine", False)
    run(*command, "--lexicon", "lm.lexicon")
    run(*command)  # It would not change.
    assert "fox\tf o x |" in Path("lm.lexicon").read_text()
