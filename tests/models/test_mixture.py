import numpy as np
import pytest
import scipy.optimize

import jlrlm
from jlrlm.models.mixture import fit_weights
from tests.support import CASES, assert_every_context_sums_to_one, story

CLEAN = CASES / "arpa" / "clean.arpa"


def test_a_component_shares_its_unknown_mass_with_the_words_it_lacks(tiny):
    predictions = dict(jlrlm.mix([tiny, CLEAN], weights=[3, 1]).predict("", marks=True))
    # The bigram lacks four words and gives <unk> 0.05; the ARPA file lacks three.
    assert predictions["red"] == pytest.approx(0.75 * 0.6 + 0.25 * (4 / 7 * 0.05) / 4)
    assert predictions["the"] == pytest.approx(0.75 * 0.5 * 0.1 / 5 + 0.25 * 0.6)
    assert sum(predictions.values()) == pytest.approx(1)


def test_em_reaches_the_likeliest_weight():
    log_probs = np.random.default_rng(0).normal([[0], [-0.3]], 1, (2, 500))
    best = scipy.optimize.minimize_scalar(
        lambda w: -np.log([w, 1 - w] @ np.exp(log_probs)).sum(), bounds=(0, 1)
    )
    assert fit_weights(log_probs)[0] == pytest.approx(best.x, abs=1e-3)


def test_a_nested_mixture_saves_and_exports(slr, tiny, tmp_path):
    mixed, test = (
        jlrlm.mix([jlrlm.mix([tiny, CLEAN]), slr], weights=[0.2, 0.8]),
        [*story(40, seed=4), "the red cat"],
    )
    mixed.save(tmp_path / "lm.jlm")
    np.testing.assert_array_equal(jlrlm.load(tmp_path / "lm.jlm").score(test), mixed.score(test))
    result = mixed.export(tmp_path / "lm.arpa", dev=test)
    assert result.table.perplexity < 1.1 * result.model.perplexity
    assert_every_context_sums_to_one(tmp_path / "lm.arpa")


def test_merged_tables_keep_the_mixtures_probability_for_every_listed_ngram(kn, tmp_path):
    text = story(100, seed=7)
    mixed = jlrlm.mix([kn, jlrlm.train(text, model="wb")], weights=[0.3, 0.7])
    mixed.export(tmp_path / "a")
    np.testing.assert_allclose(jlrlm.load(tmp_path / "a").score(text), mixed.score(text), atol=1e-4)


@pytest.mark.parametrize("weights", [[1], [1, -1], [0, 0], [1, float("nan")]], ids=str)
def test_bad_weights_are_refused(tiny, weights):
    with pytest.raises(jlrlm.SettingError, match="one for each model"):
        jlrlm.mix([tiny, tiny], weights=weights)


def test_different_tokenizers_are_refused_but_arpa_follows(tiny):
    lowered = jlrlm.train(["Red"], model="kn", lowercase=True)
    with pytest.raises(jlrlm.SettingError, match="Model 2 reads words, lower-cased"):
        jlrlm.mix([tiny, lowered])
    assert jlrlm.mix([CLEAN, lowered]).evaluate(["THE CAT"]).unknown == 0
