"""Every file in cases/arpa gives its stated result."""

import numpy as np
import pytest

import jlrlm
from tests.support import CASES

ARPA = CASES / "arpa"
S1, S2 = 0.6 * 0.5 * 0.7 * 0.8, 0.6 * 0.5 * 0.7 * (0.2 / 2) * 0.3 * (2 / 3 * 3 / 4 * 0.2)
S3 = (4 / 7 * 0.1) * (3 / 4 * 0.05) * 0.15 * (5 / 8 * 0.2)
SAME = "clean preamble spaces padded-header crlf upper-unk no-backoff-column exponent bos-zero"
EXPECTED = {f"{name}.arpa": [S1, S2, S3] for name in [*SAME.split(), "missing-context"]} | {
    "clean.arpa.gz": [S1, S2, S3],
    "number-words.arpa": [S1, S2, S3],
    "no-unk.arpa": [S1, S2, (8 / 13 * 0.1) * (3 / 4 * 1e-100) * 0.15 * 0.125],
    "minus-99.arpa": [0.21, 0.21 * (1e-99 * 0.2) * 0.3 * 0.1, S3],
    "minus-inf.arpa": [0.21, 0, S3],
    "positive-backoff.arpa": [S1, S2, (4 / 7 * 0.1) * (1.2 * 0.05) * 0.15 * 0.125],
    "unigram-only.arpa": [
        0.3 * 0.15 * 0.2 * 0.2,
        0.3 * 0.15 * 0.2 * 0.3 * 0.1 * 0.2,
        0.1 * 0.05 * 0.15 * 0.2,
    ],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_scores_equal_arithmetic_by_hand_also_after_rewriting(name, tmp_path):
    sentences = ARPA / ("sentences-numbers.txt" if "number" in name else "sentences.txt")
    lm, tolerance = jlrlm.load(ARPA / name), 1e-4 if min(EXPECTED[name]) < 1e-90 else 1e-5
    with np.errstate(divide="ignore"):
        assert lm.score(sentences) == pytest.approx(np.log10(EXPECTED[name]), abs=tolerance)
    lm.export(tmp_path / "again.arpa")
    again = jlrlm.load(tmp_path / "again.arpa").score(sentences)
    assert np.maximum(again, -90) == pytest.approx(np.maximum(lm.score(sentences), -90), abs=1e-5)


def test_perplexity_and_the_empty_sentence():
    lm = jlrlm.load(ARPA / "clean.arpa")
    result = lm.evaluate(ARPA / "sentences.txt")
    assert (result.tokens, result.unknown) == (14, 1)
    assert (result.perplexity, result.perplexity_known) == pytest.approx(
        (3.96236, 3.42185), abs=1e-5
    )
    assert lm.score([""]) == pytest.approx([-0.942008], abs=1e-5)


def test_the_start_mark_is_never_predicted():
    log_probs = jlrlm.load(ARPA / "bos-zero.arpa").next_log_probs(["", "the cat", "owl"])
    np.testing.assert_allclose(np.exp(log_probs).sum(axis=1), 1, atol=1e-6)


def test_a_missing_unknown_word_draws_a_warning(caplog):
    assert jlrlm.load(ARPA / "no-unk.arpa").evaluate(ARPA / "sentences.txt").unknown == 1
    assert "-100" in caplog.text


def test_a_giant_line_is_summed_in_double_precision():
    (score,) = jlrlm.load(ARPA / "clean.arpa").score(CASES / "text" / "giant-line.txt.gz")
    assert score == pytest.approx(-155283.42, abs=0.05)


def test_a_character_model_survives_the_round_trip(tmp_path):
    text = CASES / "text" / "chars.txt"
    assert (
        jlrlm.train(text, model="kn", order=2, tokens="chars").export(tmp_path / "a").ngrams[0] == 9
    )
    assert jlrlm.load(tmp_path / "a").score(text) == pytest.approx([-1.288840] * 4, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("count-mismatch", "declares 9 2-grams but the section holds 7"),
        ("truncated", "ends early, at line 27 in the 3-gram"),
    ],
)
def test_a_broken_file_is_refused(run, name, message):
    refusal = run.refusal("eval", ARPA / f"{name}.arpa", ARPA / "sentences.txt")
    assert f"{name}.arpa" in refusal
    assert message in refusal


def test_a_table_of_subwords_is_refused_until_its_tokens_are_named(tmp_path):
    jlrlm.train(["\u2581red \u2581f ox"], model="kn").export(path := tmp_path / "lm.arpa")
    with pytest.raises(jlrlm.InputError, match="--arpa-tokens words"):
        jlrlm.load(path)
    assert jlrlm.load(path, tokens="words").evaluate(["\u2581f ox"]).unknown == 0
