"""A word's forms share what was learned, and transcripts keep their capitals and marks."""

import string
from itertools import product

import numpy as np
import pytest

import jlrlm
from jlrlm.api.language_model import full_model
from jlrlm.models.open_vocabulary import OpenVocabulary
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import UNK
from tests.decoding.ctc import heard
from tests.support import articles

TEXT = [
    "We went to Paris today.",
    "They went to Paris by train, I think.",
    "We ate a pear, and 10 plums.",
    '"A pear is SWEET," said McCoy & I.',
    "I like pairs of plums",
] * 2
LABELS = ["<pad>", "|", *string.ascii_letters, *'01",.&?']


@pytest.fixture(scope="module")
def lm():
    return jlrlm.train(TEXT, model="kn", alphabet=LABELS)


def last_word(lm, line):
    (scored,) = lm.score_tokens([line], open=True)
    return scored.log10_probabilities[-2]


@pytest.mark.parametrize("form", ["paris", "Paris,", '"PARIS.'])
def test_an_unseen_form_is_likely_where_the_word_is(lm, form):
    assert form not in lm.vocabulary
    assert last_word(lm, f"We went to {form}") > last_word(lm, f"We ate a {form}") + 0.5
    stranger = form.replace("i", "u").replace("I", "U")
    assert last_word(lm, f"We went to {form}") > last_word(lm, f"We went to {stranger}") + 1


def test_an_unseen_form_predicts_as_the_word_does(lm):
    assert last_word(lm, "they went") > last_word(lm, "thy went") + 0.5


def test_probabilities_sum_to_one_over_all_forms(lm):
    """What the families give up is exactly what their unseen forms get."""
    model = OpenVocabulary.of(lm.model)
    cores = {word.strip('",.') for word in lm.vocabulary.words[3:]}
    bodies = {body for core in cores for body in (core, core.lower(), core.title(), core.upper())}
    forms = map("".join, product(["", '"'], sorted(bodies), ["", ",", ".", ',"']))
    novel = tuple(form for form in forms if form not in lm.vocabulary)
    histories = Corpus.encode([["went", "to", "paris"]], lm.vocabulary).histories(2)
    probs, size = np.exp(model.next_log_probs(histories, novel)), len(lm.vocabulary)
    np.testing.assert_allclose(probs[:, :size].sum(axis=1), 1, rtol=1e-6)
    spelled = np.exp(model.terms(histories, np.full(4, UNK))[1])
    listed = np.exp(model.spelling_log_probs([*lm.vocabulary.words[3:], *novel])).sum()
    total = probs[:, UNK + 1 :].sum(axis=1) + spelled * (1 - listed)
    np.testing.assert_allclose(total, 1, rtol=1e-6)
    for row, expected in enumerate(probs):
        same = histories.take(np.full(len(expected), row))
        same = same._replace(novel=(*same.novel, *novel))
        ids = np.append(np.arange(size), size + 1 + np.arange(len(novel)))
        np.testing.assert_allclose(np.exp(model.log_probs(same, ids)), expected, rtol=1e-5)


def test_a_cache_over_forms_sums_to_one():
    train, dev = ([f"{s.capitalize()}." for s in articles(n, seed=n)] for n in (20, 10))
    lm = jlrlm.train(train, model="kn", dev=dev, cache=True).after("D0 N1 v0 n1, V0.")
    model = full_model(lm, is_open=True)
    assert model.base.forms
    histories = Corpus.encode([["D0", "N1"]], lm.vocabulary).histories(2)
    np.testing.assert_allclose(np.exp(model.next_log_probs(histories)).sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("lines", [["'tis the cats' sea-side"] * 3, ["THE CAT SAT", "A CAT"]])
def test_text_in_one_case_without_punctuation_shares_nothing(lines):
    assert OpenVocabulary.of(jlrlm.train(lines, model="kn").model).forms is None


def test_the_search_finds_an_unseen_form_and_scores_it_as_the_model_does(lm):
    frames = heard('They went to "par', {"u": 0.8, "i": 0.2}, "s, today", labels=LABELS)
    best = jlrlm.Decoder(lm, LABELS, weight=0.7, surprisal_bonus=0).decode(frames).nbest[0]
    assert best.text == 'They went to "paris, today'
    expected = best.score + 0.7 * np.log(10) * lm.score([best.text], open=True)[0]
    assert best.total == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("tokens", "mark"), [("words", ""), ("words", " ,"), ("chars", "")])
def test_a_model_without_attached_marks_leaves_them_to_the_recogniser(tokens, mark):
    lm = jlrlm.train([f"we went to paris{mark} today"] * 3, model="kn", tokens=tokens)
    comma, stop = {",": 0.7, "<pad>": 0.3}, {"?": 0.7, "<pad>": 0.3}
    frames = heard(
        "We went to Par", {"u": 0.6, "i": 0.4}, "s", comma, " & today", stop, labels=LABELS
    )
    assert jlrlm.Decoder(lm, LABELS, weight=0.8).decode(frames).text == "We went to Paris, & today?"
