"""In `score`, text is never cheap for being unknown to the model."""

import math
import string

import pytest

import jlrlm
from tests.support import CASES

RARE = [f"rare{n} odd{n} cat{n % 9} new{n}" for n in range(200)]
LINES = ["cat1 cat2 cat3 cat4", "bir iki uc dort"]
CRAWL = CASES / "recognisers/junk-scores-best/crawl.txt"
LABELS = ["<pad>", "|", "'", *string.ascii_uppercase]
ENGLISH = [
    "we could make the battery a little bigger",
    "the buttons should last for a year",
    "we should make the buttons for a year",
    "the battery could last a little",
]


@pytest.fixture(scope="module")
def learned():
    return jlrlm.train(RARE, model="kn", min_count=2)


def test_a_learned_unk_does_not_make_foreign_text_fluent(learned, tiny, tmp_path):
    learned.save(tmp_path / "lm.jlm")
    mixed = jlrlm.mix([learned, tiny], weights=[9, 1])
    for lm in (learned, jlrlm.load(tmp_path / "lm.jlm"), mixed):
        native, foreign = lm.score(LINES)
        assert native > foreign


def test_an_unknown_word_pays_for_being_one_of_the_training_tokens(learned):
    plain = learned.evaluate(LINES[1:]).log10_probability
    assert learned.score(LINES[1]) == pytest.approx([plain - 4 * math.log10(1000)])
    assert learned.score(LINES[1], unknown_penalty=0) == pytest.approx([plain])
    assert learned.score("<unk> <unk> <unk> <unk>") == pytest.approx([plain])


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("tokens", ["words", "chars"])
@pytest.mark.parametrize("stray", [[], ["1 2 3 4 5 6 7 8 9"]])
def test_what_the_alphabet_cannot_spell_scores_below_english(tokens, is_open, stray):
    lm = jlrlm.train(ENGLISH * 50 + stray, model="kn", order=5, tokens=tokens, alphabet=LABELS)
    scored = list(lm.score_tokens(CRAWL, open=is_open))
    english, junk = scored[:2], scored[2:]
    assert max(line.perplexity for line in english) < min(line.perplexity for line in junk)
    unknown = {"words": [0, 0, 7, 5, 3], "chars": [0, 0, 33, 12, 3]}
    assert [line.unknown for line in scored] == unknown[tokens]
    if is_open:
        totals = [line.log10_probability for line in scored]
        assert min(totals[:2]) > max(totals[2:])


def test_punctuation_and_tags_that_the_alphabet_lacks_cost_nothing():
    lm = jlrlm.train(ENGLISH, model="kn", alphabet=LABELS)
    plain, *others = lm.score(["a year", "A year!", "a , year", "[noise] [laugh] [noise] a year"])
    assert others == [plain] * 3
