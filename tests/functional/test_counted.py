"""One contract for the pure functions of `lrlm`, `plre` and `gaussian`."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads

import jlrlm
from jlrlm import functional
from jlrlm.functional import gaussian, lrlm, plre
from tests.support import assert_every_context_sums_to_one, story

TRAIN, DEV = story(120, seed=0), story(40, seed=1)
TEST = [*story(6, seed=2), *TRAIN[:3], "never seen words", "d0 zzz v1", "listed d0"]
WORDS = [*sorted(set(" ".join(TRAIN).split())), "listed"]
SMALL = {"dimensions": 3, "word_dimensions": 5, "components": 4, "calibrate": False}
FEW = {"iterations": 3, "slice_iterations": 2, "calibrate": False}
CASES = {
    "lrlm": (lrlm, 3, {"rank": 4, "iterations": 5, "sparse": True, "threshold": 0.6}),
    "plre": (plre, 3, FEW | {"rank": 3, "slice_growth": 1, "powers": "0.7,0.3/0.5"}),
    "gaussian": (gaussian, 3, SMALL | {"neighbors": 3}),
    "gaussian-words": (gaussian, 3, SMALL | {"recipe": "paper", "variances": "word"}),
    "lrlm-paper": (lrlm, 2, {"recipe": "paper", "rank": 3, "iterations": 3, "restarts": 2}),
    "lrlm-unigram": (lrlm, 1, {"rank": 2, "iterations": 2, "sparse": True}),
    "plre-paper": (plre, 4, FEW | {"recipe": "paper", "rank": 2, "powers": "0.5/none"}),
    "plre-unigram": (plre, 1, {}),
    "gaussian-variances": (gaussian, 2, SMALL | {"variances": "component"}),
    "gaussian-unigram": (gaussian, 1, SMALL),
}
MAIN = list(CASES)[:4]


@functools.cache
def case(name):
    family, order, settings = CASES[name]
    lm = jlrlm.train(
        TRAIN, model=name.split("-")[0], order=order, dev=DEV, vocab=WORDS, settings=settings
    )
    (batch,) = family.batches(lm, TEST, 96)
    assert not batch.mask.all()
    return family, lm, batch


@jax.jit
def scores(params, batch):
    return lrlm.logits(params, batch), lrlm.log_probs(params, batch)


def noisy(params, scale, dtype=np.float32):
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: np.array(np.asarray(x) + scale * rng.normal(size=x.shape), dtype), params
    )


def assert_agrees(lm, params, batch):
    """JAX under `params` against NumPy under `lm`."""
    logits, log_probs = map(np.asarray, scores(params, batch))
    openings = [words[:end] for words in map(str.split, TEST) for end in range(len(words) + 1)]
    expected = np.exp(lm.next_log_probs(openings))
    np.testing.assert_allclose(expected.sum(axis=1), 1, atol=2e-5)
    np.testing.assert_allclose(np.exp(logits[: len(openings)]), expected, rtol=2e-3, atol=1e-12)
    assert log_probs.sum() == pytest.approx(
        lm.evaluate(TEST).log10_probability * np.log(10), rel=1e-4
    )
    assert not log_probs[len(openings) :].any()


@pytest.mark.parametrize("name", CASES)
def test_the_functions_give_the_models_own_probabilities(name):
    family, lm, batch = case(name)
    params = family.params(lm)
    assert {leaf.dtype for leaf in jax.tree.leaves(params)} == {jnp.dtype("float32")}
    assert_agrees(lm, params, batch)


@pytest.mark.parametrize("name", MAIN)
def test_any_parameters_make_a_normalised_model_that_agrees_with_them(name):
    family, lm, batch = case(name)
    params = noisy(family.params(lm), 0.5)
    changed = family.with_params(lm, params)
    assert changed.evaluate(TEST) != lm.evaluate(TEST)
    assert_agrees(changed, params, batch)


@pytest.mark.parametrize("name", MAIN)
def test_extreme_parameters_still_give_finite_scores(name):
    family, lm, _ = case(name)
    assert np.isfinite(family.with_params(lm, noisy(family.params(lm), 100)).score(TEST)).all()


@pytest.mark.parametrize("name", MAIN)
def test_gradients_match_finite_differences(name):
    family, lm, batch = case(name)
    loss = jax.jit(functools.partial(family.loss, batch=batch))
    with jax.enable_x64(True):
        point = noisy(family.params(lm), 0.1, np.float64)
        check_grads(loss, (point,), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize("name", MAIN[:3])
def test_optax_trains_several_starts_at_once_and_the_result_saves_and_exports(name, tmp_path):
    family, lm, _ = case(name)
    optimiser = optax.adam(0.1)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None))
    @chex.assert_max_traces(1)
    def step(params, state, batch):
        updates, state = optimiser.update(jax.grad(family.loss)(params, batch), state)
        return optax.apply_updates(params, updates), state

    chex.clear_trace_counter()
    params = jax.vmap(lambda key: family.init(key, lm))(jax.random.split(jax.random.key(0), 2))
    state = jax.jit(jax.vmap(optimiser.init))(params)
    for batch in [*family.batches(lm, TRAIN, 256, seed=0)] * 10:
        params, state = step(params, state, batch)
    trained = family.with_params(lm, jax.tree.map(lambda x: np.asarray(x)[1], params))
    unigram = jlrlm.train(TRAIN, model="kn", order=1)
    assert trained.evaluate(TRAIN).perplexity < 0.7 * unigram.evaluate(TRAIN).perplexity
    trained.save(tmp_path / "lm.jlm")
    np.testing.assert_array_equal(jlrlm.load(tmp_path / "lm.jlm").score(TEST), trained.score(TEST))
    trained.export(tmp_path / "lm.arpa")
    assert_every_context_sums_to_one(tmp_path / "lm.arpa")


@pytest.mark.parametrize("name", MAIN[:3])
def test_wrong_parameters_are_refused_by_name(name):
    family, lm, batch = case(name)
    params = family.params(lm)
    field, array = params._fields[0], np.asarray(params[0])
    with pytest.raises(jlrlm.SettingError, match=rf"params\.{field} has shape"):
        family.with_params(lm, params._replace(**{field: array[1:]}))
    with pytest.raises(jlrlm.SettingError, match=rf"params\.{field} is not finite"):
        family.with_params(lm, params._replace(**{field: array * np.nan}))
    with pytest.raises(jlrlm.SettingError, match="Take both from the same model"):
        family.loss(params._replace(**{field: array[1:]}), batch)


def test_a_model_of_another_family_is_refused(tiny):
    with pytest.raises(jlrlm.SettingError, match=r"model='plre', but this one is 'kn'"):
        functional.plre.params(tiny)
