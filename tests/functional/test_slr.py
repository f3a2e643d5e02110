import chex
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import optax
import pytest
import scipy.special

import jlrlm
from jlrlm.functional import slr as functions
from jlrlm.text.vocabulary import BOS
from tests.support import labelled_story, story

TEXT, DEV, TEST = labelled_story(500, 0), labelled_story(200, 1), labelled_story(40, 2)
TEST[0]["text"] += " zebra n1"
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def everything():
    """Calibrated, so that some of S is negative."""
    settings = {"rank": 4, "bag": 5, "tensor": 2, "factor_rank": 2, "features_of": "both"}
    lm = jlrlm.train(TEXT, dev=DEV, factors="topic,speaker", features="affixes", settings=settings)
    assert all(table.any() for table in lm.model.parameters)
    assert lm.model.parameters.sparse.min() < 0
    return lm


@pytest.fixture(scope="module")
def kneser_ney():
    """With too little text for a low-rank part, and at order 1 no sparse one either."""
    return jlrlm.train(story(10, 0), order=1)


@pytest.mark.parametrize("name", ["everything", "slr", "kneser_ney"])
def test_log_probs_add_up_to_what_evaluate_gives_with_one_trace(name, request):
    lm = request.getfixturevalue(name)
    params, batches = functions.params(lm), list(functions.batches(lm, TEST, 100))
    chex.assert_tree_all_finite(params)
    chex.clear_trace_counter()
    log_probs = jax.jit(chex.assert_max_traces(functions.log_probs, 1))
    found = np.concatenate([log_probs(params, batch) for batch in batches])
    expected = lm.evaluate(TEST)
    assert found.sum() / np.log(10) == pytest.approx(expected.log10_probability, 1e-6)
    assert np.count_nonzero(found) == expected.tokens < len(found)


def test_logits_in_jax_equal_their_numpy_twin(everything):
    lm, words = everything.given(topic=["law", "cats"]), ["d0", "zebra", "n1", "v2", "d1"]
    (batch,) = functions.batches(lm, [words], 6)
    logits = jax.jit(functions.logits)(functions.params(lm), batch)
    expected = lm.next_log_probs([words[:n] for n in range(6)])
    np.testing.assert_allclose(scipy.special.log_softmax(logits, axis=1), expected, atol=1e-5)


@pytest.mark.parametrize(
    "loss",
    [functions.loss, lambda *given: functions.sampled_loss(*given, KEY)],
    ids=["exact", "sampled"],
)
def test_gradients_match_finite_differences(everything, loss):
    with jax.enable_x64(True):
        batch = next(functions.batches(everything, TEST, 16, samples=32))
        params = jax.tree.map(lambda table: table.astype(float), functions.params(everything))
        jitted = jax.jit(loss)
        jax.test_util.check_grads(lambda p: jitted(p, batch), (params,), 1, ["rev"], eps=1e-6)


def test_drawing_every_word_gives_the_exact_loss_and_batches_can_be_mapped_over(everything):
    params, batches = (
        functions.params(everything),
        functions.batches(everything, TEST, 128, samples=999),
    )
    stack = jax.tree.map(lambda *arrays: jnp.stack(arrays), *batches)

    def both(batch):
        return functions.loss(params, batch), functions.sampled_loss(params, batch, KEY)

    exact, sampled = jax.jit(jax.vmap(both))(stack)
    np.testing.assert_allclose(sampled, exact, rtol=1e-5)
    total = -exact @ stack.mask.sum(axis=1) / np.log(10)
    assert total == pytest.approx(everything.evaluate(TEST).log10_probability, 1e-5)


def test_optax_trains_fresh_parameters_into_a_whole_model(everything, tmp_path):
    optimiser = optax.adam(0.03)

    @jax.jit
    def step(params, state, batch):
        updates, state = optimiser.update(jax.grad(functions.loss)(params, batch), state)
        return optax.apply_updates(params, updates), state

    params = functions.init(KEY, everything)
    before, state = functions.with_params(everything, params), optimiser.init(params)
    for batch in functions.batches(everything, TEXT, 128, seed=0):
        params, state = step(params, state, batch)
    lm = functions.with_params(everything, params)
    assert lm.evaluate(TEST).perplexity < 0.6 * before.evaluate(TEST).perplexity
    assert lm.next_log_probs([""])[0, BOS] == -np.inf
    assert lm.summary.comparison is None

    lm.save(tmp_path / "lm.jlm")
    assert np.array_equal(jlrlm.load(tmp_path / "lm.jlm").score(TEST), lm.score(TEST))
    assert lm.export(tmp_path / "lm.arpa").ngrams
    assert not jlrlm.keywords(before, method="sparse")
    assert "tide" in str([found for found in jlrlm.keywords(lm, 3) if found.value == "ships"])


def test_unchanged_parameters_give_the_same_model(everything):
    again = functions.with_params(everything, functions.params(everything))
    assert np.array_equal(again.score(TEST), everything.score(TEST))
    assert jlrlm.keywords(again) == jlrlm.keywords(everything)


def test_parameters_that_do_not_fit_are_refused(slr, everything, kn):
    params = functions.params(slr)
    with pytest.raises(jlrlm.SettingError, match=r"params\.word has shape"):
        functions.with_params(slr, params._replace(word=params.word[:, :2]))
    with pytest.raises(jlrlm.SettingError, match=r"params\.sparse is not finite"):
        functions.with_params(slr, params._replace(sparse=params.sparse / 0))
    with pytest.raises(AssertionError, match="must come from one model"):
        functions.loss(params, next(functions.batches(everything, TEST)))
    with pytest.raises(jlrlm.SettingError, match="this one is 'kn'"):
        functions.params(kn)
