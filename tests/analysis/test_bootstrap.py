import json

import numpy as np
import pytest

import jlrlm
from tests.support import story

TEXT = [*story(400, seed=5), "d0 zzz"]


def test_two_sentences_can_be_drawn_in_three_ways(kn):
    first, second = "d0 n0 v0", "zzz n3"
    result = kn.bootstrap([first, second], resamples=400)
    ways = [kn.evaluate(way) for way in ([first] * 2, [first, second], [second] * 2)]
    for drawn, name in (
        (result.resampled, "perplexity"),
        (result.resampled_known, "perplexity_known"),
    ):
        matches = np.isclose(drawn[:, None], [getattr(way, name) for way in ways])
        assert matches.any(axis=1).all()
        np.testing.assert_allclose(matches.mean(axis=0), [0.25, 0.5, 0.25], atol=0.07)


def test_the_deviation_matches_the_delta_method(kn):
    result = kn.bootstrap(TEXT, resamples=2000)
    assert result.evaluation == kn.evaluate(TEXT)
    losses, lengths = -kn.score(TEXT) * np.log(10), np.array([len(s.split()) + 1 for s in TEXT])
    error = np.linalg.norm(losses - losses.sum() / lengths.sum() * lengths) / lengths.sum()
    interval, perplexity = result.perplexity, result.evaluation.perplexity
    assert interval.deviation == pytest.approx(perplexity * error, rel=0.06)
    assert interval.high - interval.low == pytest.approx(3.92 * interval.deviation, rel=0.06)
    assert interval.low < perplexity < interval.high


def test_eval_prints_intervals_that_a_seed_repeats(run, kn):
    kn.save("lm.jlm")
    command, text = ("eval", "lm.jlm", "-", "--bootstrap", 50), "\n".join(TEXT)
    printed = json.loads(run(*command, "--json", "--seed", 3, stdin=text).stdout)
    interval = kn.bootstrap(TEXT, resamples=50, seed=3).perplexity_known
    assert printed["bootstrap"]["perplexity_known"]["low"] == interval.low
    assert printed["tokens"] == kn.evaluate(TEXT).tokens
    assert f"{interval.high:.2f}" in run(*command, "--seed", 3, stdin=text).stdout


def test_too_few_resamples_and_no_text_are_refused(kn):
    with pytest.raises(jlrlm.SettingError, match="resamples is 1"):
        kn.bootstrap(TEXT, resamples=1)
    with pytest.raises(jlrlm.InputError, match="holds no text"):
        kn.bootstrap([""])


def test_a_text_on_one_line_has_no_interval(kn):
    assert kn.bootstrap(TEXT[:2], resamples=20).perplexity.deviation > 1e-9
    with pytest.raises(jlrlm.InputError, match="single line"):
        kn.bootstrap(TEXT[:1], resamples=20)
