import json
import os
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.inference.components import likeliest
from tests.models.test_every_family import DEV, TRAIN, trained
from tests.support import PATTERNS


def test_the_likeliest_ngrams_are_those_of_full_enumeration():
    factors = np.random.default_rng(0).dirichlet(np.ones(7), size=3)
    joint = np.einsum("i,j,k->ijk", *factors)
    ngrams, probs = likeliest(factors, 10)
    np.testing.assert_allclose(probs, np.sort(joint.ravel())[::-1][:10])
    np.testing.assert_allclose(joint[tuple(ngrams.T)], probs)


def test_components_show_the_patterns_that_made_the_text(run):
    trained("lrlm", 3).save("lm.jlm")
    found = json.loads(run("components", "lm.jlm", "--top", 3, "--json").stdout)
    weights = [component["weight"] for component in found]
    assert weights == sorted(weights, reverse=True)
    assert sum(weights) == pytest.approx(1, abs=1e-5)
    patterns = {"".join(word[0] for word in component["ngrams"][0]) for component in found}
    assert "<<d" in patterns
    sentences = [f"<<{pattern.lower()}<" for pattern in PATTERNS]
    # With only eight components, a few must blend two patterns.
    assert sum(any(pattern in sentence for sentence in sentences) for pattern in patterns) >= 5
    lines = run("components", "lm.jlm", "-n", 2).stdout.splitlines()
    assert len(lines) == 3
    assert " ".join(found[1]["ngrams"][0]) in lines[2]


def test_only_lrlm_has_components(kn):
    with pytest.raises(jlrlm.SettingError, match="--model lrlm"):
        kn.components()


def test_a_sweep_lists_each_rank_and_draws_them(run):
    Path("train.txt").write_text("\n".join(TRAIN))
    Path("dev.txt").write_text("\n".join(DEV))
    options = ["--dev", "dev.txt", "--order", 3, "--plot", "ranks.svg", "--json"]
    low, high = json.loads(run("sweep", "train.txt", "--ranks", "8,1", *options).stdout)
    assert (low["rank"], high["rank"]) == (1, 8)
    assert high["perplexity"] == pytest.approx(trained("lrlm", 3).evaluate(DEV).perplexity_known)
    assert high["kneser_ney"] == pytest.approx(trained("kn", 3).evaluate(DEV).perplexity_known)
    assert low["perplexity"] > 1.5 * high["perplexity"]
    assert "lrlm, order 3" in Path("ranks.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.txt", "--model", "kn"], "has no rank"),
        (["a.txt", "--ranks", "5,x"], "A rank is 'x'"),
        (["a.txt", "--ranks", ","], "no ranks"),
        (["a.txt", "--set", "rank=5"], "sets the rank itself"),
        (["a.txt", "--plot", "ranks.txt"], ".png, .svg, .pdf"),
        (["-"], "Give a file"),
    ],
)
def test_a_sweep_is_refused_before_any_training(run, arguments, message):
    assert message in run.refusal("sweep", *arguments, "--dev", "b.txt")


@pytest.mark.parametrize(("ranks", "meant"), [("12", [12]), (12, [12]), ("12, 3", [3, 12])])
def test_every_rank_of_a_sweep_is_read_whole_and_gets_the_whole_input(ranks, meant):
    words = sorted({word for line in TRAIN[:20] for word in line.split()})
    options = {"model": "plre", "order": 1}
    trials = jlrlm.sweep_ranks(iter(TRAIN), iter(DEV), ranks, vocab=iter(words), **options)
    alone = jlrlm.train(TRAIN, vocab=words, **options).evaluate(DEV).perplexity
    assert [trial.rank for trial in trials] == meant
    np.testing.assert_allclose([trial.perplexity for trial in trials], alone)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="This system has no named pipes.")
def test_a_sweep_refuses_a_pipe_instead_of_waiting_to_read_it_again(run):
    os.mkfifo("pipe")
    assert "pipe can be read only once" in run.refusal("sweep", "a.txt", "--dev", "pipe")
