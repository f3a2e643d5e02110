import json
import math
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.models.novelty import novelty_of
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.models.speller import Speller
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import EOS, UNK
from tests.support import CASES, plain_kneser_ney, story

RELEASED = Path(__file__).parents[1] / "release" / "format-1"
TEXT = ["a b", "b a ab", "a a", "b b", "ba a"]
STRANGER = "\u4e00"  # Stands for each of the letters that are neither a nor b.


def spellings(longest):
    """Every string up to a length, and how many strings each one stands for."""
    words = [
        "".join(letters)
        for length in range(1, longest + 1)
        for letters in product(f"ab{STRANGER}", repeat=length)
    ]
    return words, np.array([float(sys.maxunicode - 1) ** w.count(STRANGER) for w in words])


def test_the_speller_is_kneser_ney_on_letters_without_the_empty_word():
    words = ["red", "reed", "deer", "dr"]
    plain = plain_kneser_ney([" ".join(word) for word in words], 6)
    letters = ["<s>", *"dere", "</s>"]
    expected = math.prod(plain(letters[n], letters[:n]) for n in range(1, len(letters)))
    (found,) = np.exp(Speller.of([*words, "red"]).log_probs(["dere"]))
    assert found == pytest.approx(expected / (1 - plain("</s>", ["<s>"])), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"min_count": 2}], ids=["all words", "learned unk"])
def test_probabilities_sum_to_one_over_all_spellings(options):
    lm, (words, copies) = jlrlm.train(TEXT, model="kn", **options), spellings(8)
    scored = lm.score_tokens([f"a {word}" for word in words] + ["a"], open=True)
    *spelled, end = (10 ** sentence.log10_probabilities[1] for sentence in scored)
    assert 0.995 < np.dot(spelled, copies) + end < 1 + 1e-6


@pytest.mark.parametrize("name", ["slr-everything", "kn", "plre", "tree", "mixture", "kn-chars"])
def test_released_models_open_with_distributions_that_sum_to_one(name):
    model = OpenVocabulary.of(jlrlm.load(RELEASED / f"{name}.jlm").model)
    corpus = Corpus.encode([["d0", "zebra", "n1"], ["v0"]], model.vocabulary)
    histories = corpus.histories(model.window)
    whole = model.next_log_probs(histories)
    np.testing.assert_allclose(np.exp(whole).sum(axis=1), 1, rtol=1e-5)
    picked = whole[np.arange(len(corpus)), corpus.targets]
    np.testing.assert_allclose(model.log_probs(histories, corpus.targets), picked, atol=1e-5)
    is_unknown = corpus.targets == UNK
    assert (model.log_probs(histories, corpus.ids)[is_unknown] < picked[is_unknown]).all()


def test_the_odds_of_a_new_word_follow_the_mass_of_the_words_seen_once():
    model = jlrlm.train(story(100, seed=0), model="plre").model
    counts = model.counts.counts[0]
    table = jlrlm.train(story(100, seed=0), model="kn").model
    histories = Corpus.encode([s.split() for s in story(9, 1)], model.vocabulary).histories(2)
    mass = np.exp(table.next_log_probs(histories))[:, counts == 1].sum(axis=1)
    expected = mass / (1 - (counts == 1).sum() / counts.sum())
    np.testing.assert_allclose(novelty_of(model).odds(histories), expected, rtol=1e-4)


def test_a_model_that_learned_unk_keeps_its_own_rate():
    model = jlrlm.train(story(100, seed=0), model="kn", min_count=3).model
    histories = Corpus.encode([["d0", "n0"]], model.vocabulary).histories(2)
    closed, opened = model.next_log_probs(histories), OpenVocabulary.of(model)
    np.testing.assert_allclose(opened.next_log_probs(histories)[:, EOS], closed[:, EOS], atol=1e-3)


def test_a_word_like_the_known_ones_is_likelier_than_noise(kn):
    like, noise, foreign = kn.score(["d0 n123", "d0 3n2a", f"d0 {STRANGER}"], open=True)
    assert like > max(noise, foreign) > min(noise, foreign) > -math.inf


def test_eval_counts_letters_gaps_and_ends_for_any_tokens(run, kn):
    kn.save("words.jlm")
    jlrlm.train(story(50, 0), model="kn", tokens="chars").save("chars.jlm")
    Path("test.txt").write_text("d0  zebra\n\nn1\n")
    for model in ("words.jlm", "chars.jlm", CASES / "arpa" / "no-unk.arpa"):
        result = json.loads(run("eval", model, "test.txt", "--open", "--json").stdout)
        lines = run("score", model, "-", "--open", stdin="d0 zebra\nn1\n").stdout.splitlines()
        bits = -sum(float(line.split("\t")[0]) for line in lines) * math.log2(10)
        assert result["bits_per_character"] == pytest.approx(bits / 12, rel=1e-5)
        assert bits < 330
    assert "bits per character" in run("eval", "words.jlm", "test.txt", "--open").stdout
    assert "bits" not in run("eval", "words.jlm", "test.txt", "--json").stdout
