import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlrlm
from jlrlm.text.corpus import Corpus
from tests.support import CASES, labelled_story, story

TEXT, DEV = labelled_story(600, 0), labelled_story(200, 1)
RAW = {"rank": 6, "epochs": 2, "calibrate": False}
MODELS = {
    "unigram": {"model": "kn", "order": 1},
    "kn": {"model": "kn", "order": 5},
    "pruned": {"model": "katz", "order": 4, "settings": {"prune": "0,1"}},
    "slr": {"order": 4, "settings": RAW | {"bag": 6, "tensor": 3}},
    "sparse only": {"settings": RAW | {"rank": 0}},
    "affixes": {"features": "affixes", "settings": RAW | {"stem_bag": 4}},
    "factors": {"factors": "topic,speaker", "settings": RAW | {"factor_rank": 2}},
    "convex": {"order": 2, "settings": {"solver": "factored", "iterations": 20}},
}


def assert_agrees_with_the_host(lm, lines):
    corpus = Corpus.encode([line.split() for line in lines], lm.vocabulary)
    openings = [line.split()[:n] for line in lines for n in range(len(line.split()) + 1)]
    found = jax.jit(lambda scorer, ids: scorer(ids))(lm.scorer(), corpus.histories(7).words)
    np.testing.assert_allclose(found, lm.next_log_probs(openings), atol=2e-5)


@pytest.mark.parametrize("options", MODELS.values(), ids=MODELS)
def test_whole_distributions_equal_the_hosts(options):
    lm = jlrlm.train(TEXT, dev=DEV, **options)
    lm = lm.given(topic=["law", "cats"], speaker="ann") if lm.factors else lm
    assert_agrees_with_the_host(lm, [*story(150, 2), "d0 ? v0 ?"])


@pytest.mark.parametrize("name", ["clean", "missing-context", "minus-inf", "positive-backoff"])
def test_awkward_arpa_files_too(name):
    lines = (CASES / "arpa" / "sentences.txt").read_text("utf-8").splitlines()
    assert_agrees_with_the_host(jlrlm.load(CASES / "arpa" / f"{name}.arpa"), lines)


@pytest.mark.parametrize("name", ["kn", "slr"])
def test_a_scan_over_a_text_adds_up_to_its_score_without_calling_the_host(name, request):
    lm, lines = request.getfixturevalue(name), story(5, 3)

    def total(scorer, words):
        def step(history, word):
            return scorer.advance(history, word[None]), scorer(history)[0, word]

        return jax.lax.scan(step, scorer.start(1), words)[1].sum()

    words = Corpus.encode([line.split() for line in lines], lm.vocabulary).targets
    assert "callback" not in jax.jit(total).lower(lm.scorer(), words).as_text()
    expected = lm.score(lines).sum() * np.log(10)
    assert jax.jit(total)(lm.scorer(), words) == pytest.approx(expected, 1e-5)


def test_histories_may_have_any_shape_and_be_mapped_over(kn):
    scorer, ids = kn.scorer(), jnp.arange(3, 15).reshape(2, 3, 2)
    np.testing.assert_array_equal(jax.vmap(scorer)(ids), scorer(ids))
    short = scorer([kn.vocabulary.ids["d0"]])
    np.testing.assert_allclose(short, kn.next_log_probs(["d0"], bos=False)[0], atol=1e-6)
    np.testing.assert_array_equal(scorer(kn.vocabulary.ids["d0"]), short)


def test_other_families_are_pointed_to_export(kn):
    with pytest.raises(jlrlm.SettingError, match="Export this one"):
        jlrlm.mix([kn, kn], weights=[0.5, 0.5]).scorer()
