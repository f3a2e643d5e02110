"""Every file in cases/text gives its stated result."""

import json
from pathlib import Path

import pytest

import jlrlm
from tests.support import CASES

TEXT = CASES / "text"


def trained_bytes(run, name, *options):
    run("train", TEXT / name, "-o", "lm.jlm", "--model", "kn", *options)
    return Path("lm.jlm").read_bytes()


def test_clean_text_has_the_stated_counts():
    lm = jlrlm.train(TEXT / "clean.txt", model="kn")
    assert (lm.summary.sentences, lm.summary.words, len(lm.vocabulary) - 3) == (6, 28, 16)


SAME_AS_CLEAN = "bom crlf lone-cr no-final-newline utf16-notepad unicode-spaces blank-lines markers"


@pytest.mark.parametrize("tokens", ["words", "chars"])
@pytest.mark.parametrize("name", SAME_AS_CLEAN.split())
def test_oddly_saved_text_gives_the_same_model_and_scores(run, name, tokens):
    clean = trained_bytes(run, "clean.txt", "--tokens", tokens)
    assert trained_bytes(run, f"{name}.txt", "--tokens", tokens) == clean
    odd, plain = (run("eval", "lm.jlm", TEXT / f"{n}.txt", "--json") for n in (name, "clean"))
    assert json.loads(odd.stdout) == json.loads(plain.stdout)


def test_an_unterminated_file_given_twice_keeps_its_sentences_apart():
    lm = jlrlm.train([str(TEXT / "no-final-newline.txt")] * 2, model="kn")
    assert lm.summary.sentences == 12


def test_another_encoding_is_refused_until_it_is_named(run):
    message = run.refusal("train", TEXT / "cp1252.txt", "-o", "lm.jlm")
    assert all(part in message for part in ("cp1252.txt, line 1", "UTF-8", "--encoding"))
    assert not list(Path().iterdir())
    assert trained_bytes(run, "cp1252.txt", "--encoding", "cp1252") == trained_bytes(
        run, "clean.txt"
    )


def test_mixed_unicode_forms_are_one_word_unless_kept_apart(run):
    assert trained_bytes(run, "mixed-nfd.txt") == trained_bytes(run, "clean.txt")
    trained_bytes(run, "mixed-nfd.txt", "--no-nfc")
    assert len(jlrlm.load("lm.jlm").vocabulary) - 3 == 17


@pytest.mark.parametrize("tokens", ["words", "chars"])
@pytest.mark.parametrize("nfc", [True, False])
def test_an_arpa_file_knows_the_decomposed_text_that_it_was_trained_on(tmp_path, tokens, nfc):
    text = ["the cafe\u0301 opens"]
    jlrlm.train(text, model="kn", tokens=tokens, nfc=nfc).export(tmp_path / "lm.arpa")
    assert jlrlm.load(tmp_path / "lm.arpa").evaluate(text).unknown == 0


def test_a_list_of_characters_with_a_separate_accent_is_respected():
    lm = jlrlm.train(["e\u0301 e"], model="kn", tokens="chars", vocab=["e", "\u0301"])
    assert lm.evaluate(["e\u0301 e"]).unknown == 0


def test_a_model_that_does_not_compose_mixes_with_one_that_does_if_its_words_are_composed():
    new = jlrlm.train(["the caf\xe9"], model="kn")
    composed, decomposed = (jlrlm.train([w], model="kn", nfc=False) for w in ("\xe9", "e\u0301"))
    assert jlrlm.mix([composed, new]).evaluate(["e\u0301 cafe\u0301"]).unknown == 0
    with pytest.raises(jlrlm.SettingError, match="--no-nfc"):
        jlrlm.mix([decomposed, new])


def test_scores_stay_aligned_with_blank_lines(run):
    trained_bytes(run, "clean.txt")
    assert len(run("score", "lm.jlm", TEXT / "blank-lines.txt").stdout.splitlines()) == 10


def test_a_file_without_words_is_refused(run):
    assert "only-blank.txt holds no text" in run.refusal(
        "train", TEXT / "only-blank.txt", "-o", "x"
    )
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("name", "order", "sentence", "expected"),
    [
        ("tiny", 2, "red fox", -0.864867),
        ("tiny", 2, "red owl", -2.045757),
        ("duplicated", 2, "red fox", -0.545106),
        ("negative-discount", 1, "f", -1.740739),
        ("literal-unk", 2, "red owl", -0.832400),
    ],
)
def test_scores_equal_arithmetic_by_hand(name, order, sentence, expected, caplog):
    lm = jlrlm.train(TEXT / f"{name}.txt", model="kn", order=order)
    assert lm.score([sentence]) == pytest.approx([expected], abs=1e-5)
    assert "fallback discounts" in caplog.text
    assert list(lm.vocabulary).count("<unk>") == 1


def test_a_space_is_not_confused_with_its_stand_ins():
    lm = jlrlm.train(TEXT / "chars.txt", model="kn", order=2, tokens="chars")
    assert len(lm.vocabulary) - 3 == 6
    assert lm.score(TEXT / "chars.txt") == pytest.approx([-1.288840] * 4, abs=1e-5)


@pytest.mark.parametrize("model", ["kn", "slr"])
def test_a_giant_line_is_one_whole_sentence(model):
    settings = {"epochs": 1, "rank": 2} if model == "slr" else {}
    lm = jlrlm.train(TEXT / "giant-line.txt.gz", model=model, settings=settings)
    assert (lm.summary.sentences, lm.summary.words) == (1, 300_000)
    result = lm.evaluate(TEXT / "giant-line.txt.gz")
    assert result.tokens == 300_001
    assert result.perplexity < 1.01
