"""Every model that uses JAX, with XLA's optimisations on as users have them, and with x64 on."""

import jax
import numpy as np
import pytest

import jlrlm
from tests.release import record
from tests.support import story

LANGUAGE = ["slr", "lrlm", "plre", "gaussian", "tree", "taxonomy"]  # The others never import JAX.
TEST = story(20, seed=3)


def assert_works(lm, tmp_path):
    unigram = jlrlm.train(story(60, seed=0), model="kn", order=1, vocab=lm.vocabulary.words[3:])
    assert lm.evaluate(TEST).perplexity < 0.8 * unigram.evaluate(TEST).perplexity
    np.testing.assert_allclose(np.exp(lm.next_log_probs(TEST)).sum(axis=1), 1, atol=2e-5)
    lm.save(tmp_path / "lm.jlm")
    np.testing.assert_array_equal(jlrlm.load(tmp_path / "lm.jlm").score(TEST), lm.score(TEST))


@pytest.mark.parametrize("name", [*LANGUAGE, "class", "kn", "slr-x64-cmle"])
def test_it_trains_with_x64_on_and_scores_alike_with_it_off(name, tmp_path):
    with jax.enable_x64(True):
        assert_works(lm := record.recipes()[name](), tmp_path)
        scores = lm.score(TEST)
    np.testing.assert_allclose(jlrlm.load(tmp_path / "lm.jlm").score(TEST), scores, rtol=1e-6)


@pytest.mark.usefixtures("optimised")
class TestOptimised:
    @pytest.mark.parametrize("name", LANGUAGE)
    def test_a_language_model_trains_and_scores(self, name, tmp_path):
        assert_works(record.recipes()[name](), tmp_path)

    def test_the_tagger_learns_its_training_text(self):
        sentences = record.tagged(story(20, seed=0))
        assert record.recipes()["tagger"]().evaluate(sentences).accuracy > 0.99

    def test_the_acoustic_model_learns_its_training_speech(self):
        model, (utterance,) = record.recipes()["acoustic"](), record.speech(1)
        ((_, posteriors),) = model.posteriors([utterance])
        said = [model.phones.index(phone) for _, _, phone in utterance.phones]
        assert posteriors[4::10].argmax(axis=1).tolist() == said
