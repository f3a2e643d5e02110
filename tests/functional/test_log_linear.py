"""The pure functions of the tree model, the CRF and the acoustic model."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import optax
import pytest

import jlrlm
from experiments.made_up_speech import babble
from jlrlm import acoustic as acoustic_models
from jlrlm import tagging
from jlrlm.functional import acoustic, crf, tree
from tests.support import story
from tests.tagging.spelling import pronounced

TEXT, TAGGED, SPEECH = [*story(9, seed=1), "d0 unheard v1"], pronounced(9, 0), list(babble(1, 1))
FAMILIES = {"tree": (tree, TEXT), "crf": (crf, TAGGED), "acoustic": (acoustic, SPEECH)}


@cache
def trained(family):
    if family == "tree":
        return jlrlm.train(story(40, seed=0), model="tree", settings={"penalty": "l1"})
    if family == "crf":
        settings = {"nuclear": 0.1, "tensor_features": 3, "iterations": 5}
        return tagging.train(TAGGED, model="sparse-tensor", settings=settings)
    settings = {"components": 3, "classes": 2, "iterations": 5}
    return acoustic_models.train(babble(2, 0), model="linear", factored=True, settings=settings)


def log_likelihood(model, data):
    """By the model's own methods. A one-letter word's probability is its tag's marginal."""
    if isinstance(model, jlrlm.LanguageModel):
        return model.evaluate(data).log10_probability * np.log(10)
    if isinstance(model, tagging.Tagger):
        marginals = model.marginals([word for word, _ in data])
        places = [model.labels.index(tag) for _, (tag,) in data]
        return sum(np.log(own[0, at]) for own, at in zip(marginals, places, strict=True))
    scores = model.evaluate(data)
    return -scores.frames * np.log(scores.frame_perplexity)


def total(module, params, batches):
    return sum(float(jax.jit(module.log_probs)(params, batch).sum()) for batch in batches)


@pytest.mark.parametrize("family", FAMILIES)
def test_optax_trains_parameters_that_go_back_into_a_model_which_saves(family, tmp_path):
    (module, data), model = FAMILIES[family], trained(family)
    batch, optimiser = next(module.batches(model, data, 128, seed=0)), optax.adam(0.05)

    @jax.jit
    def step(params, state):
        value, gradients = jax.value_and_grad(module.loss)(params, batch)
        updates, state = optimiser.update(gradients, state)
        return optax.apply_updates(params, updates), state, value

    params = module.init(jax.random.key(0), model)
    state, losses = optimiser.init(params), []
    for _ in range(10):
        params, state, value = step(params, state)
        losses.append(value)
    assert losses[-1] < 0.9 * losses[0]

    module.with_params(model, params).save(tmp_path / "changed.jlm")
    changed = {"tree": jlrlm, "crf": tagging, "acoustic": acoustic_models}[family].load(
        tmp_path / "changed.jlm"
    )
    if family == "crf":
        data = [(word[:1], tags[:1]) for word, tags in data]
    batches = list(module.batches(model, data, 128))
    for own, scorer in ((params, changed), (module.params(model), model)):
        assert total(module, own, batches) == pytest.approx(log_likelihood(scorer, data), rel=1e-4)


@pytest.mark.parametrize(
    ("family", "name"), [*((family, "loss") for family in FAMILIES), ("acoustic", "state_loss")]
)
def test_gradients_equal_finite_differences(family, name):
    (module, data), model = FAMILIES[family], trained(family)
    with jax.enable_x64(True):
        loss = partial(getattr(module, name), batch=next(module.batches(model, data, 16)))
        params = optax.tree.cast(module.params(model), jnp.float64)
        jax.test_util.check_grads(jax.jit(loss), (params,), order=1, modes=["rev"])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_loss_is_the_mean_without_padding_and_maps_over_parameters(family):
    (module, data), model = FAMILIES[family], trained(family)
    *_, batch = module.batches(model, data, 128)
    both = module.params(model), module.init(jax.random.key(0), model)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)
    each = jax.vmap(lambda params: (module.loss(params, batch), module.log_probs(params, batch)))
    losses, log_probs = jax.device_get(jax.jit(each)(stacked))
    mask = np.asarray(batch.mask)
    assert 0 < mask.sum() < 128
    assert not log_probs[:, ~mask].any()
    np.testing.assert_allclose(losses, -log_probs[:, mask].mean(axis=1), rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_wrong_parameters_and_models_are_refused(family, tiny):
    (module, _), model = FAMILIES[family], trained(family)
    params = jax.device_get(module.params(model))
    name, first = params._fields[0], params[0]
    for wrong, fault in ((first[1:], "has shape"), (first * np.nan, "is not finite")):
        with pytest.raises(jlrlm.SettingError, match=f"params.{name} {fault}"):
            module.with_params(model, params._replace(**{name: wrong}))
    with pytest.raises(jlrlm.SettingError, match=r"is 'kn'|got a LanguageModel"):
        module.params(tiny)


def test_a_changed_tree_is_normalised_and_exports_without_loss(tmp_path):
    lm = trained("tree")
    changed = tree.with_params(lm, optax.tree.scale(200, tree.init(jax.random.key(0), lm)))
    np.testing.assert_allclose(np.exp(changed.next_log_probs(TEXT)).sum(axis=1), 1, atol=1e-5)
    assert changed.export(tmp_path / "lm.arpa").exact
    exported = jlrlm.load(tmp_path / "lm.arpa")
    np.testing.assert_allclose(exported.score(TEXT), changed.score(TEXT), rtol=1e-5)
    with pytest.raises(jlrlm.SettingError, match=r"params\.weights reach"):
        tree.with_params(lm, optax.tree.scale(1e6, tree.init(jax.random.key(0), lm)))


def test_whole_sentences_add_up_to_the_loss_that_training_reported():
    tagger = trained("crf")
    found = total(crf, crf.params(tagger), crf.batches(tagger, TAGGED, 128))
    assert -found == pytest.approx(tagger.summary["loss"], rel=1e-4)
    with pytest.raises(jlrlm.InputError, match="no label 'Q'"):
        crf.batches(tagger, [("a", "Q")])
