"""Every family's `untrained`, `problem`, `start`, `step` and `finish`, against `train`."""

import re
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest

import jlrlm
from experiments.made_up_speech import babble
from jlrlm import acoustic as acoustic_models
from jlrlm import tagging
from jlrlm.errors import InputError, SettingError
from jlrlm.functional import acoustic, crf, gaussian, lrlm, plre, slr, tree
from jlrlm.models import validation
from jlrlm.models.slr import epochs
from tests.optim.support import assert_runs_on_a_tpu
from tests.support import labelled_story, story
from tests.tagging.spelling import pronounced

TEXT, TAGGED, SPEECH = story(60, seed=0), pronounced(12, 0), list(babble(2, 0))
NEW = [*story(9, seed=1), "d0 unheard v1"]
STEPS = 6
RAW = {"rank": 3, "epochs": 2, "batch_size": 64, "samples": 16, "calibrate": False}
RAW |= {"precision": "float32"}
POINTS = {"dimensions": 3, "word_dimensions": 4, "components": 4, "neighbors": 2}


class Case(NamedTuple):
    module: Any
    data: Any
    settings: dict
    options: dict = {}  # noqa: RUF012


CASES = {
    "slr": Case(slr, TEXT, RAW),
    "slr with factors and affixes": Case(
        slr,
        labelled_story(60, 0),
        RAW | {"affixes": True, "factor_rank": 1, "tensor": 2},
        {"factors": "topic"},
    ),
    "lrlm": Case(lrlm, TEXT, {"rank": 3, "alpha": 2}),
    "plre": Case(plre, TEXT, {"rank": 3, "slice_growth": 1, "slice_iterations": 3}),
    "gaussian pool": Case(gaussian, TEXT, POINTS),
    "gaussian words": Case(gaussian, TEXT, POINTS | {"recipe": "paper"}),
    "tree": Case(tree, TEXT, {}),
    "tree collapsed": Case(tree, TEXT, {"penalty": "tree-linf", "collapse": True}),
    "crf": Case(crf, TAGGED, {}),
    "crf slr": Case(crf, TAGGED, {"nuclear": 0.3}, {"model": "slr"}),
    "acoustic": Case(
        acoustic, SPEECH, {"components": 3, "strength": 2, "classes": 2}, {"factored": True}
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


def options_of(name, **more):
    module, _, settings, options = CASES[name]
    length = {} if module is slr else {"iterations": STEPS}
    seed = {} if module in (crf, acoustic) else {"seed": 3}
    return options | seed | {"settings": length | settings | more}


@cache
def prepared(name, **more):
    module, data, *_ = CASES[name]
    model = module.untrained(data, **options_of(name, **more))
    return module, model, module.problem(model, data)


def descend(module, params, problem, steps):
    def run(params, problem):
        state, losses = jax.lax.scan(
            lambda state, number: module.step(state, problem, number),
            module.start(params, problem),
            jnp.arange(steps),
        )
        return module.finish(state, problem), losses

    return jax.jit(run)(params, problem)


def trained(name):
    module, data, *_ = CASES[name]
    if module in (crf, acoustic):
        return (tagging if module is crf else acoustic_models).train(data, **options_of(name))
    return jlrlm.train(data, model=name.split()[0], **options_of(name))


@pytest.fixture(autouse=True)
def _nothing_is_set_aside(monkeypatch):
    monkeypatch.setattr(validation, "set_aside", lambda *_: None)


@every_case
def test_the_public_steps_give_the_model_that_train_gives(name, tmp_path):
    module, model, problem = prepared(name)
    params, losses = descend(
        module, module.params(model), problem, getattr(problem, "steps", STEPS)
    )
    assert np.isfinite(losses).all()
    ours, theirs = module.with_params(model, params), trained(name)
    ours.save(tmp_path / "model.jlm")
    if module is crf:  # `train` drops the weights that are zero, so compare what they compute.
        words = [word for word, _ in TAGGED]
        ours = tagging.load(tmp_path / "model.jlm")
        pair = [np.vstack(tagger.marginals(words)) for tagger in (ours, theirs)]
        np.testing.assert_allclose(*pair, atol=1e-4)
        assert losses[-1] == pytest.approx(theirs.summary["loss"], rel=1e-4)
    elif module is acoustic:
        for pair in zip(params, module.params(theirs), strict=True):
            np.testing.assert_allclose(*pair, atol=1e-4)
    else:
        ours = jlrlm.load(tmp_path / "model.jlm")
        np.testing.assert_allclose(ours.score(TEXT + NEW), theirs.score(TEXT + NEW), atol=2e-4)
        assert np.abs(ours.score(TEXT) - model.score(TEXT)).max() > 0.05
    if module is slr:
        expected = slr.params(theirs)
        params = params._replace(sparse=params.sparse[params.sparse != 0])
        for pair in zip(params, expected, strict=True):
            np.testing.assert_allclose(*pair, atol=1e-5)
    if module in (lrlm, gaussian):
        for pair in zip(*map(module.params, (ours, theirs)), strict=True):
            np.testing.assert_allclose(*pair, atol=2e-3)


def test_the_steps_of_slr_are_trains_when_the_text_is_in_shards(monkeypatch):
    monkeypatch.setattr(epochs, "SHARD_BYTES", 8000)
    _, model, _ = prepared("slr")
    problem = slr.problem(model, TEXT)
    assert problem.passes.order.shape[1] > RAW["epochs"]
    params, _ = descend(slr, slr.params(model), problem, problem.steps)
    np.testing.assert_allclose(params.word, slr.params(trained("slr")).word, atol=1e-5)


@every_case
def test_a_step_suits_an_accelerator(name):
    """The state keeps its types, and the program for a TPU has static shapes and stays there."""
    module, model, problem = prepared(name)
    start = jax.jit(module.start).trace(module.params(model), problem)
    state = start.out_info
    step = jax.jit(module.step).trace(state, problem, 0)
    described = [
        jax.tree.map(lambda x: (x.shape, x.dtype, x.weak_type), each)
        for each in (state, step.out_info[0])
    ]
    assert described[0] == described[1]
    assert_runs_on_a_tpu(module.step, state, problem, 0)
    program = step.lower(lowering_platforms=("tpu",)).as_text()
    assert "f32>" in program
    for sign in ("f64>", "callback", "infeed", "outfeed", "<?", "x?"):
        assert sign not in program


def test_a_step_of_slr_copies_no_table():
    """So its cost follows the batch, however large the model is."""
    _, model, problem = prepared("slr")
    state = slr.start(slr.params(model), problem)
    program = jax.jit(slr.step, donate_argnums=0).lower(state, problem, 0).compile().as_text()
    copied = {int(rows) for rows in re.findall(r"= f32\[(\d+)\S* copy\(", program)}
    assert not copied & {len(table) for table in state.params if table.size}


@pytest.mark.parametrize("name", [name for name in CASES if name != "plre"])
def test_the_penaltys_gradient_matches_finite_differences(name):
    module, model, problem = prepared(name)
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        params = jax.tree.map(lambda x: rng.normal(size=x.shape), module.params(model))
        jax.test_util.check_grads(
            jax.jit(lambda params: module.penalty(params, problem)),
            (params,),
            order=1,
            modes=["rev"],
            eps=1e-7,
            rtol=1e-4,
        )


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("lrlm", {"recipe": "paper"}),
        ("lrlm", {"leave_one_out": False}),
        ("gaussian pool", {"prior": 5}),
        ("gaussian words", {}),
    ],
)
def test_em_never_lowers_the_penalised_likelihood(name, more):
    module, model, problem = prepared(name, **more)

    def advance(state, number):
        penalty = module.penalty(module.finish(state, problem), problem)
        state, loss = module.step(state, problem, number)
        return state, loss + penalty

    start = module.start(module.params(model), problem)
    objectives = np.asarray(jax.lax.scan(advance, start, jnp.arange(25))[1])
    assert np.diff(objectives).max() < 1e-6 * abs(objectives[0])
    assert objectives[-1] < objectives[0] - 5


def test_the_loss_of_lrlm_is_that_of_the_dense_tensor():
    _, model, problem = prepared("lrlm", recipe="paper")
    joint = np.einsum("r,ir,jr,kr->ijk", model.model.weights, *model.model.factors)
    expected = 0
    for line in TEXT:
        ids = [model.vocabulary.words.index(w) for w in f"<s> <s> {line} </s>".split()]
        expected -= np.log(joint[ids[:-2], ids[1:-1], ids[2:]]).sum()
    _, losses = descend(lrlm, lrlm.params(model), problem, 1)
    assert losses[0] == pytest.approx(expected, rel=1e-5)


def test_plain_factoring_never_raises_the_divergence():
    _, model, problem = prepared("plre", beta=1, slice_beta=1, iterations=20)
    _, losses = descend(plre, plre.params(model), problem, problem.steps)
    assert np.diff(losses).max() < 1e-3
    assert losses[-1] < losses[0] - 5


@pytest.mark.parametrize("name", ["tree", "crf", "crf slr", "acoustic"])
def test_proximal_steps_lower_the_penalised_loss(name):
    module, model, problem = prepared(name)
    objectives = []
    for steps in (1, 20):
        params, losses = descend(module, module.params(model), problem, steps)
        objectives.append(losses[-1] + module.penalty(params, problem))
    assert objectives[1] < objectives[0]
    if module is not tree:  # Its loss in training leaves out the words that the text lacks.
        mean_loss = acoustic.state_loss if module is acoustic else crf.loss
        (batch,) = module.batches(model, CASES[name].data, 4096 if module is acoustic else 16)
        total = jax.jit(mean_loss)(params, batch) * batch.mask.sum()
        assert losses[-1] == pytest.approx(float(total), rel=1e-4)


def test_the_penalty_of_tree_is_the_sum_of_the_subtrees_norms():
    settings = {"strength": 0.7, "alpha": 0.5, "power": 0}
    model = tree.untrained(["a b", "b"], order=2, settings=settings)
    problem = tree.problem(model, ["a b", "b"])
    params = jax.tree.map(lambda x: jnp.where(x < 0, x, 1.0), tree.params(model))
    # Each of the four bigrams has weight 1 / alpha. A word's is its log count.
    subtrees = [2] * 4 + [2, np.hypot(np.log(2), 8**0.5), np.hypot(np.log(2), 2)]
    assert tree.penalty(params, problem) == pytest.approx(0.7 * sum(subtrees), rel=1e-5)


def test_the_penalty_of_slr_is_the_one_in_the_manual():
    settings = RAW | {"nuclear": 2, "l1": 0.3, "ridge": 5}
    model = slr.untrained(TEXT, order=2, settings=settings)
    problem = slr.problem(model, TEXT)
    params = slr.params(model)
    params = params._replace(history=0 * params.history, word=30 * params.word)
    ridges = 2 * (model.model.counts.counts[0] / 27) ** 0.25
    of_word = ridges @ np.sum(np.square(params.word), axis=1) / 2
    of_sparse = 0.3 * params.sparse.sum() + 5 * np.sum(np.square(params.sparse)) / 2
    assert slr.penalty(params, problem) == pytest.approx(float(of_word + of_sparse), rel=1e-5)
    scaled = problem.scaled(nuclear=3, l1=0, ridge=0)
    assert slr.penalty(params, scaled) == pytest.approx(3 * of_word, rel=1e-5)


@pytest.mark.parametrize("name", ["slr", "slr with factors and affixes"])
def test_the_row_sparse_step_follows_the_gradient_of_the_penalised_loss(name, monkeypatch):
    """One batch holds the whole text, and every word is drawn."""
    monkeypatch.setattr("jlrlm.models.slr.layout.HIDDEN_SHARE", 0)
    _, model, problem = prepared(name, batch_size=1024, samples=256, epochs=1)
    (batch,) = slr.batches(model, CASES[name].data, 1024)
    rng = np.random.default_rng(0)
    before = slr.start(slr.params(model), problem)
    moved = jax.tree.map(lambda x: rng.uniform(0.1, 0.5, x.shape).astype("f"), before.params)
    before = before._replace(params=moved)

    def objective(params):
        folded = slr.finish(before._replace(params=params), problem)
        return -slr.log_probs(folded, batch).sum() + slr.penalty(params, problem)

    gradients = jax.device_get(jax.jit(jax.grad(objective))(moved))
    after, _ = jax.device_get(jax.jit(slr.step)(before, problem, 0))
    steps = slr.Params(
        *(r / np.sqrt(sums) for r, sums in zip(problem.setup.rates, after[1], strict=True))
    )
    # U's ridge takes an implicit step.
    first = problem.setup.rates.history / np.sqrt(before.accumulators.history)
    damping = 1 + first * problem.setup.penalties.history_ridge
    steps = steps._replace(history=steps.history / damping)
    for old, new, gradient, step in zip(moved, after.params, gradients, steps, strict=True):
        np.testing.assert_allclose(old - new, np.einsum("r,r...->r...", step, gradient), atol=2e-5)


def test_a_path_of_slr_is_one_call():
    _, model, problem = prepared("slr")

    def fit(weight):
        return descend(slr, slr.params(model), problem.scaled(l1=weight), problem.steps)[0].sparse

    path = jax.vmap(fit)(jnp.array([1.0, 10.0]))
    np.testing.assert_allclose(path[0], fit(1.0), atol=1e-5)
    assert np.count_nonzero(path[1]) < np.count_nonzero(path[0])


def test_a_trained_slr_has_a_penalty_though_it_lost_pairs():
    _, model, problem = prepared("slr", l1=5)
    params, _ = descend(slr, slr.params(model), problem, problem.steps)
    pruned = jlrlm.train(TEXT, **options_of("slr", l1=5))
    assert len(slr.params(pruned).sparse) < len(params.sparse)
    penalty = slr.penalty(slr.params(pruned), slr.problem(pruned, TEXT))
    assert penalty == pytest.approx(float(slr.penalty(params, problem)), rel=1e-4)


@pytest.mark.parametrize(
    "name", ["slr", "lrlm", "plre", "gaussian pool", "tree", "crf", "acoustic"]
)
def test_what_does_not_fit_is_refused(name):
    module, model, problem = prepared(name)
    other = {crf: pronounced(5, 1), acoustic: list(babble(1, 5))}.get(module, NEW)
    with pytest.raises(InputError, match="Give `problem` the same"):
        module.problem(model, other)
    params = module.params(module.untrained(other, **options_of(name)))
    with pytest.raises(SettingError, match="Take both from the same model"):
        module.start(params, problem)
    with pytest.raises(SettingError, match="takes no 'tune'"):
        module.untrained(other, tune=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: slr.untrained(TEXT, model="kn"), "Leave 'model' out"),
        (lambda: slr.untrained(TEXT, settings={"solver": "cmle"}), "starts from a trained model"),
        (lambda: lrlm.untrained(TEXT, settings={"restarts": 2}), "not steps of EM"),
        (lambda: gaussian.untrained(TEXT, settings={"start": "split"}), "Set start=direct"),
        (lambda: slr.problem(slr.untrained(TEXT, settings={"solver": "apg"}), TEXT), "convex"),
        (lambda: slr.problem(prepared("slr")[1], [line[::-1] for line in TEXT]), "other n-grams"),
        (lambda: tree.problem(trained("tree"), TEXT), "make the model with `untrained`"),
        (lambda: lrlm.problem(prepared("slr")[1], TEXT), "but this one is 'slr'"),
    ],
)
def test_a_refusal_names_the_cause(call, message):
    with pytest.raises(jlrlm.JlrlmError, match=message):
        call()


def test_slr_refuses_to_start_from_negative_sparse_weights():
    _, model, problem = prepared("slr")
    params = slr.params(model)
    with pytest.raises(SettingError, match="negative weights"):
        slr.start(params._replace(sparse=-params.sparse), problem)
