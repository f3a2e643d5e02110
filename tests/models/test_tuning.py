"""Tuning spends no trial on a setting that the fit would ignore."""

import re

import pytest

import jlrlm
from jlrlm.api.families import family_named
from tests.support import story

TEXT, DEV = story(80, seed=0), story(40, seed=1)
FAST = {"epochs", "rank", "nuclear", "ridge", "samples", "kappa", "rate", "decay", "l1"}
POOL = {"components", "beta", "dimensions", "word_dimensions", "prior", "neighbors"}


@pytest.mark.parametrize(
    ("family", "order", "settings", "searched"),
    [
        ("slr", 3, {}, FAST),
        ("slr", 3, {"solver": "factored"}, {"nuclear", "l1", "ridge"}),
        ("slr", 3, {"recipe": "paper", "rank": 0}, {"l1", "ridge"}),
        ("slr", 3, {"solver": "cmle"}, FAST - {"decay"}),
        ("slr", 2, {"bag": 0, "stem_bag": 0}, FAST - {"decay"}),
        ("slr", 3, {"rank": 0}, FAST - {"rank", "nuclear", "rate", "decay"}),
        ("plre", 2, {}, {"rank", "beta"}),
        ("plre", 3, {"powers": "none/0.5"}, {"slice_beta", "slice_growth"}),
        ("plre", 3, {"recipe": "paper"}, {"beta", "slice_beta"}),
        ("gaussian", 3, {}, POOL),
        ("gaussian", 3, {"recipe": "paper"}, POOL - {"neighbors", "prior"}),
        ("tree", 1, {}, {"strength", "power"}),
        ("tree", 3, {"penalty": "tree-linf", "collapse": True}, {"strength"}),
    ],
)
def test_only_settings_that_matter_are_searched(family, order, settings, searched):
    start = family_named(family).settings().updated(settings).resolved(1000)
    assert set(start.moves(start.unused(order, has_factors=False))) == searched


def test_every_trial_of_an_exact_solver_gives_another_model(caplog):
    with caplog.at_level("INFO", "jlrlm"):
        jlrlm.train(TEXT, dev=DEV, order=2, budget=3, settings={"solver": "apg", "rank": 0})
    assert len(set(re.findall(r"Trial .* perplexity ([\d.]+)", caplog.text))) == 3


def test_a_search_with_nothing_to_move_says_so(caplog):
    jlrlm.train(TEXT, dev=DEV, model="additive", tune=True, settings={"delta": 0.1})
    assert "Nothing is left to tune" in caplog.text
