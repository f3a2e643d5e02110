"""What the families that are built on `CountedModel` share."""

import subprocess
import sys

import numpy as np
import pytest

import jlrlm
from jlrlm.models.counted import DevSet
from jlrlm.models.task import Task
from tests.models.test_every_family import trained
from tests.support import corpus_of, story

COUNTED = ["plre", "class", "lrlm", "gaussian"]
TEXT = story(100, seed=0)


def test_unseen_words_get_kneser_neys_unigram_after_any_history():
    listed = [*sorted(set(" ".join(TEXT).split())), "listed"]
    lm, kn = (jlrlm.train(TEXT, model=model, vocab=listed) for model in ("class", "kn"))
    unseen = [lm.vocabulary.ids[word] for word in ("<unk>", "listed")]
    log_probs = lm.next_log_probs(["", "d0", "d0 listed"])
    np.testing.assert_allclose(log_probs[:, unseen], kn.model.listed[0][unseen[0]], rtol=1e-6)
    np.testing.assert_allclose(np.exp(log_probs).sum(axis=1), 1, atol=1e-5)


def dev_set_of(dev):
    corpus = corpus_of(TEXT)
    return DevSet.of(Task(corpus, 2, corpus_of(dev).with_vocabulary(corpus.vocabulary)), 10_000)


def test_choices_are_not_made_on_unknown_words_or_on_too_few():
    assert len(dev_set_of(["d0 d0 zzz"] * 20).words) == 60
    assert dev_set_of(["d0 d0 zzz"] * 10) is None


def test_loading_and_scoring_never_import_jax(tmp_path):
    for family in COUNTED:
        trained(family, 3).save(tmp_path / family)
    script = (
        "import sys, jlrlm\n"
        "for lm in map(jlrlm.load, sys.argv[1:]): lm.score(['d0 n1']), lm.predict('d0')\n"
        "assert 'jax' not in sys.modules and 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, *(tmp_path / f for f in COUNTED)], check=True)


@pytest.mark.parametrize("family", COUNTED)
def test_a_model_can_be_mixed_and_exported(family, tmp_path):
    lm, dev = trained(family, 3), story(60, seed=3)
    own, baseline = (m.evaluate(dev).perplexity_known for m in (lm, trained("kn", 3)))
    mixed = jlrlm.mix([lm, trained("kn", 3)], dev=dev).evaluate(dev).perplexity_known
    assert mixed <= min(own, baseline) * 1.001
    lm.export(tmp_path / "lm.arpa")
    assert jlrlm.load(tmp_path / "lm.arpa").evaluate(dev).perplexity_known < max(
        1.15 * own, baseline
    )
