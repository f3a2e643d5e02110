"""What every family must do. A new row in the table of families joins these tests by itself."""

import functools
import pickle

import numpy as np
import pytest

import jlrlm
from jlrlm.api.families import FAMILIES
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import BOS, UNK
from tests.support import assert_every_context_sums_to_one, story

TRAIN, DEV = story(400, seed=0), story(150, seed=1)
TEST = [*TRAIN[:3], *story(10, seed=2), "n3 n3 n3 d0", "never seen words", "d0 zzz v1", ""]
QUICK = {
    "lrlm": {"rank": 8},
    "plre": {"rank": 8},
    "slr": {"rank": 8},
    "additive": {"base": "lower", "delta": 0.1},
}  # Settings that keep a family's tests short.


def train(family, order=3, seed=0):
    return jlrlm.train(
        TRAIN, model=family, order=order, dev=DEV, seed=seed, settings=QUICK.get(family)
    )


trained = functools.cache(train)


@pytest.fixture(params=[(family, order) for family in FAMILIES for order in (1, 3)], ids=str)
def lm(request):
    return trained(*request.param)


def histories_and_words(lm, bos=True):
    corpus = Corpus.encode([line.split() for line in TEST], lm.vocabulary)
    return corpus.histories(lm.model.window, bos=bos), corpus.targets


@pytest.mark.parametrize("bos", [True, False])
def test_distributions_sum_to_one_after_seen_and_unseen_histories(lm, bos):
    log_probs = lm.model.next_log_probs(histories_and_words(lm, bos)[0])
    np.testing.assert_allclose(np.exp(log_probs).sum(axis=1), 1, atol=2e-5)
    assert np.isneginf(log_probs[:, BOS]).all()
    assert np.isfinite(log_probs[:, UNK]).all()


def test_token_scores_agree_with_whole_distributions(lm):
    histories, words = histories_and_words(lm)
    whole = lm.model.next_log_probs(histories)[np.arange(len(words)), words]
    np.testing.assert_allclose(lm.model.log_probs(histories, words), whole, atol=5e-5)


def test_a_sentence_scores_alike_alone_and_in_a_batch(lm):
    np.testing.assert_allclose(lm.score(TEST), [lm.score([line])[0] for line in TEST], atol=1e-4)


def test_an_empty_batch_has_no_scores(lm):
    assert lm.score([]).shape == (0,)
    assert lm.next_log_probs([]).shape == (0, len(lm.vocabulary))


def test_saving_and_pickling_lose_nothing(lm, tmp_path):
    lm.save(tmp_path / "lm.jlm")
    for copy in (jlrlm.load(tmp_path / "lm.jlm"), pickle.loads(pickle.dumps(lm))):
        np.testing.assert_array_equal(copy.score(TEST), lm.score(TEST))
        assert copy.info() == lm.info()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_same_seed_gives_the_same_file(family, tmp_path):
    trained(family, 3).save(tmp_path / "first")
    train(family, 3).save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


@pytest.mark.parametrize("family", FAMILIES)
def test_history_helps(family):
    unigram = trained("kn", 1).evaluate(DEV).perplexity_known
    assert trained(family, 3).evaluate(DEV).perplexity_known < 0.7 * unigram


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "text", [["a"], ["a a a a a a a a"] * 20, TRAIN[:10]], ids=["word", "repeats", "ten"]
)
def test_hardly_any_text_gives_a_valid_model(family, text):
    lm = jlrlm.train(text, model=family, settings=QUICK.get(family))
    assert np.isfinite(lm.score([*text, "b a"])).all()
    np.testing.assert_allclose(np.exp(lm.next_log_probs(["", "a b"])).sum(axis=1), 1, atol=2e-5)


def test_it_exports_to_a_normalised_table_of_the_named_size(lm, tmp_path):
    size = len(lm.vocabulary) + 600
    result = lm.export(tmp_path / "lm.arpa", size=size, dev=DEV)
    assert sum(result.ngrams) <= size
    assert result.table.perplexity_known < 1.3 * result.model.perplexity_known
    assert_every_context_sums_to_one(tmp_path / "lm.arpa")


def test_it_mixes_with_kneser_ney_and_loses_to_neither(lm, kn):
    mixed = jlrlm.mix([lm, trained("kn", 3)], dev=DEV)
    best = min(model.evaluate(DEV).perplexity_known for model in (lm, trained("kn", 3)))
    assert mixed.evaluate(DEV).perplexity_known < 1.0001 * best
    np.testing.assert_allclose(
        np.exp(jlrlm.mix([lm, kn]).next_log_probs(TEST)).sum(axis=1), 1, atol=2e-5
    )
