import json
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from tests.support import labelled_story

TEST = sorted(labelled_story(150, seed=2), key=lambda row: row["topic"])


def test_posteriors_follow_bayes_rule(factored):
    lines, train = ["warm milk d0 n1", "d1 n0 v2"], labelled_story(1200, seed=0)
    priors = [sum(row["topic"] == value for row in train) for value in factored.factors["topic"]]
    likelihoods = [10 ** factored.given(topic=v).score(lines) for v in factored.factors["topic"]]
    for documents, terms in (("lines", likelihoods), ("files", np.prod(likelihoods, 1)[:, None])):
        joint = np.transpose(terms) * np.array(priors)[None, :]
        found = jlrlm.classify(factored, lines, "topic", documents=documents)
        np.testing.assert_allclose(found.posteriors, joint / joint.sum(1)[:, None], atol=1e-4)
        assert (found.likeliest[0], found.accuracy) == ("cats", None)


def test_the_command_reports_accuracy_for_lines_and_for_documents(run, factored):
    factored.save("lm.jlm")
    rows = (row | {"page": row["topic"]} for row in TEST)
    Path("test.jsonl").write_text("\n".join(map(json.dumps, rows)))
    command = "score", "lm.jlm", "test.jsonl", "--each", "topic", "--classify"
    by_line = run(*command, "--json")
    found = [json.loads(line) for line in by_line.stdout.splitlines()]
    right = sum(own["value"] == row["topic"] for own, row in zip(found, TEST, strict=True))
    assert by_line.stderr == f"Accuracy {right / 150:.1%}, on 150 with a true value\n"
    by_page = run(*command, "--documents", "page")
    assert by_page.stderr == "Accuracy 100.0%, on 3 with a true value\n"
    assert by_page.stdout.splitlines()[1].split("\t") == ["cats", "1.0000", "cats", TEST[0]["text"]]


def test_it_needs_a_factor_and_some_text(factored, slr):
    with pytest.raises(jlrlm.SettingError, match="no factor 'topic'"):
        jlrlm.classify(slr, ["d0"], "topic")
    with pytest.raises(jlrlm.InputError, match="holds no text"):
        jlrlm.classify(factored, ["", " "], "topic")
