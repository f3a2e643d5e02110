from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jlrlm
from jlrlm.core import counting, kneser_ney
from jlrlm.core.ngrams import NgramCounts
from jlrlm.text.corpus import Corpus
from tests.support import corpus_of, ngrams_of, plain_kneser_ney, story

texts = st.lists(
    st.lists(st.sampled_from("abcd"), min_size=1, max_size=7).map(" ".join), min_size=1, max_size=12
)


@given(texts, st.integers(1, 9), st.sampled_from([1, 10, 1000]))
def test_counts_equal_a_counter_however_they_are_grouped(text, order, group_tokens):
    corpus = corpus_of(text)
    with mock.patch.object(counting, "GROUP_TOKENS", group_tokens):
        counts = NgramCounts.from_arrays(
            counting.count_ngrams(corpus, order).to_arrays(), len(corpus.vocabulary)
        )
    found = {
        tuple(corpus.vocabulary[word] for word in ngram): count
        for depth, level in enumerate(counts.counts)
        for ngram, count in zip(
            counts.index.spell(depth, np.arange(len(level))), level, strict=True
        )
        if count
    }
    assert found == ngrams_of(text, order)


def test_a_sample_estimates_how_many_ngrams_there_are(monkeypatch):
    text = story(3000, 0)
    monkeypatch.setattr(counting, "SAMPLED_TOKENS", 3000)
    estimate = counting.estimate_ngrams(corpus_of(text), 4)
    assert estimate == pytest.approx(len(ngrams_of(text, 4)), rel=0.05)


def assert_equals_the_definition(text, order, test):
    lm, probability = jlrlm.train(text, model="kn", order=order), plain_kneser_ney(text, order)
    for sentence, scored in zip(test, lm.score_tokens(test), strict=True):
        words = ["<s>", *sentence.split(), "</s>"]
        expected = [probability(words[at], words[:at]) for at in range(1, len(words))]
        assert 10**scored.log10_probabilities == pytest.approx(expected, rel=1e-5)


@given(texts, st.integers(1, 6))
def test_small_texts_follow_the_definition(text, order):
    assert_equals_the_definition(text, order, [*text[:2], "a b z a", "d d d"])


@pytest.mark.parametrize("order", [1, 3, 5, 20])
def test_estimated_discounts_follow_the_definition(order):
    assert_equals_the_definition(story(400, seed=0), order, story(20, seed=1))


def test_direct_draws_have_the_models_frequencies():
    corpus = corpus_of(story(100, seed=0))
    estimate = kneser_ney.estimate(counting.count_ngrams(corpus, 3))
    histories = Corpus.encode([["d0", "n0", "zzz"]], corpus.vocabulary).histories(2)
    contexts = estimate.counts.index.find_contexts(histories.last(2, len(corpus.vocabulary)))
    draws = estimate.draw(contexts, 100_000, np.random.default_rng(0))
    expected = np.exp(estimate.to_backoff(corpus.vocabulary).next_log_probs(histories))
    found = [np.bincount(row, minlength=len(corpus.vocabulary)) / len(row) for row in draws]
    assert np.abs(found - expected).max() < 0.005


def test_listed_words_that_training_lacks_share_the_uniform_mass():
    lm = jlrlm.train(
        ["red fox", "red hen"], model="kn", order=1, vocab=["red", "fox", "hen", "owl"]
    )
    probabilities = dict(lm.predict(marks=True))
    assert probabilities["owl"] == probabilities["<unk>"] == pytest.approx(3 / 6 / 6)
