import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import jlrlm
from jlrlm.core.counting import count_ngrams
from jlrlm.models.tree import training
from jlrlm.models.tree.fit import WordTries
from jlrlm.models.tree.likelihood import TextCounts, gradient, total_loss
from jlrlm.models.tree.settings import RULES, TreeSettings
from jlrlm.runtime.compilation import quick_jit
from tests.models.tree.reference import OPENINGS, ORDER, TEXT, Plain
from tests.optim.support import assert_runs_on_a_tpu
from tests.support import corpus_of, read_arpa_plainly

CORPUS = corpus_of(TEXT)
COUNTS = count_ngrams(CORPUS, ORDER)
TRIES = WordTries.of(COUNTS).tries
TIGHT = {"tolerance": 1e-13, "iterations": 5000}


def train(**settings):
    return jlrlm.train(TEXT, model="tree", order=ORDER, settings=settings)


def flat(word):
    return [("softmax", word)]


def spelled_features():
    """Those of TRIES, as `Plain` names them."""
    for depth, row, word in zip(TRIES.depths, TRIES.histories, TRIES.outcomes, strict=True):
        history = COUNTS.index.spell(depth - 1, row[None])[0] if depth else ()
        yield tuple(CORPUS.vocabulary[w] for w in history), "softmax", CORPUS.vocabulary[word]


def test_the_loss_is_that_of_a_full_softmax_and_the_gradient_its_finite_differences():
    plain = Plain(flat, 0.8)
    assert dict(zip(spelled_features(), TRIES.counts, strict=True)) == plain.counts
    plain.features = list(spelled_features())
    sentences = [("<s>", *line.split(), "</s>") for line in TEXT]
    tokens = [(s[:end][1 - ORDER :], s[end]) for s in sentences for end in range(1, len(s))]
    own, options = map(np.array, zip(*(next(plain.choices(*t)) for t in tokens), strict=True))

    def loss(weights):
        return np.sum(logsumexp(options @ weights, axis=1) - own @ weights)

    def ours(weights, problem):
        return total_loss(weights, problem), gradient(weights, problem)

    weights = np.random.default_rng(0).uniform(0, 2, len(TRIES.counts))
    with jax.enable_x64(True):
        value, slopes = jax.device_get(
            quick_jit(ours, 0)(weights, TextCounts.of(TRIES, 0.8**TRIES.depths))
        )
    assert value == pytest.approx(loss(weights), rel=1e-12)
    steps = 1e-5 * np.eye(len(weights))
    differences = [(loss(weights + step) - loss(weights - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(slopes, differences, atol=1e-7)


@pytest.mark.parametrize("penalty", RULES)
def test_the_back_off_table_is_the_optimum_that_cvxpy_finds(penalty):
    plain, lm = (
        Plain(flat, 0.9),
        train(penalty=penalty, strength=0.4, alpha=0.9, power=0.2, **TIGHT),
    )
    plain.assert_is(lm, plain.solve(penalty, lambda _, count: 0.4 * count**0.2))


@pytest.mark.parametrize("penalty", RULES)
def test_a_round_of_default_training_holds_no_float64(penalty):
    settings = TreeSettings(penalty=penalty).resolved(len(CORPUS))
    scales, strengths = training.scales_and_strengths(TRIES, settings)
    assert not training._needs_float64(settings, np.array([1, settings.alpha**19]))
    objective = training.Objective.of(TRIES, scales, strengths, settings)
    state = training.start(training.first_weights(objective), objective)
    assert_runs_on_a_tpu(training.step, state, objective)


def test_float32_agrees_with_float64_and_x64_mode_changes_nothing():
    single, double = train(tolerance=1e-5), train(**TIGHT)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(train(tolerance=1e-5).score(TEXT), single.score(TEXT))
    np.testing.assert_allclose(single.score(TEXT), double.score(TEXT), atol=5e-3)


def test_collapsed_tries_give_the_same_model():
    whole, collapsed = (
        train(penalty="tree-linf", alpha=1, strength=0.3, collapse=collapse, **TIGHT)
        for collapse in (False, True)
    )
    np.testing.assert_allclose(
        collapsed.next_log_probs(OPENINGS), whole.next_log_probs(OPENINGS), atol=1e-5
    )


def test_a_run_collapses_only_if_its_contexts_always_occur_together():
    node = dict(zip(spelled_features(), TRIES.collapsed()[1], strict=True))
    assert node[("f",), "softmax", "g"] == node[("e", "f"), "softmax", "g"]
    # Both features fire once, but "c" also occurs without "c" before it.
    assert node[("c",), "softmax", "e"] != node[("b", "c"), "softmax", "e"]
    assert node[(), "softmax", "g"] != node[("f",), "softmax", "g"]


@pytest.mark.parametrize("solver", training.SCALINGS)
def test_iterative_scaling_descends_to_the_proximal_solvers_optimum(solver):
    def rounds(solver):
        settings = TreeSettings(penalty="squared-l2", solver=solver, iterations=1500)
        settings = settings.updated({"strength": 0.5, "alpha": 0.8}).resolved(len(CORPUS))
        with jax.enable_x64(True):
            objective = training.Objective.of(
                TRIES, *training.scales_and_strengths(TRIES, settings), settings
            )
            return zip(*jax.device_get(list(training.rounds(objective, settings))), strict=True)

    (weights, values), (best_weights, best_values) = rounds(solver), rounds("apg")
    assert np.diff(values).max() < 1e-10
    assert values[-1] == pytest.approx(best_values[-1], rel=1e-12)
    np.testing.assert_allclose(weights[-1], best_weights[-1], atol=1e-6)


def test_an_arpa_file_loses_nothing_and_leaves_out_what_has_no_weight(tmp_path):
    lm = train(penalty="l1", strength=0.9)
    assert lm.export(tmp_path / "lm.arpa").exact
    table = read_arpa_plainly(tmp_path / "lm.arpa")
    assert ("e", "f") in table
    assert ("b", "c", "e") not in table
    text = [*TEXT, *OPENINGS]
    np.testing.assert_allclose(
        jlrlm.load(tmp_path / "lm.arpa").score(text), lm.score(text), atol=1e-5
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"alpha": 2, "strength": 0.001}, {"alpha": 0.1}, {"penalty": "tree-linf", "collapse": 1}],
    ids=str,
)
def test_a_long_repeated_passage_at_order_twenty_is_learned_without_overflow(settings):
    passage = " ".join(f"w{number % 7}" for number in range(20_000))
    lm = jlrlm.train([passage], model="tree", order=20, settings=settings)
    assert lm.evaluate([passage]).perplexity < 1.05
    probs = np.exp(lm.next_log_probs(["", passage[:89], "w3 w3"]))
    np.testing.assert_allclose(probs.sum(axis=1), 1, atol=1e-5)


def test_training_that_is_cut_short_says_so(caplog):
    train(iterations=3)
    assert "short of its tolerance after 3 iterations" in caplog.text


def test_tuning_finds_a_gain_and_leaves_a_collapsed_models_alpha_alone():
    settings = {"penalty": "tree-linf", "collapse": True}
    plain, tuned = (
        jlrlm.train(TEXT, model="tree", dev=TEXT, budget=budget, settings=settings).summary
        for budget in (1, 40)
    )
    assert tuned.comparison.ratio < plain.comparison.ratio
    assert tuned.settings["alpha"] == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"collapse": True}, "only with penalty=tree-linf and alpha=1"),
        ({"collapse": True, "penalty": "tree-linf", "alpha": 0.9}, "only with penalty=tree-linf"),
        ({"solver": "gis"}, "Set penalty=squared-l2"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(jlrlm.SettingError, match=message):
        train(**settings)
