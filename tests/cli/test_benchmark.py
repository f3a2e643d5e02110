import json

import pytest


def test_it_needs_no_data_and_its_rates_are_consistent(run):
    rates = json.loads(run("benchmark", "--tokens", 20_000, "--set", "rank=4", "--json").stdout)
    assert rates["device"] == "cpu"
    flops = rates["training_tokens_a_second"] * 3 * 2 * 256 * 4
    assert 0 < flops == pytest.approx(1e9 * rates["training_gflops"])


def test_a_run_that_is_too_short_to_time_is_refused(run):
    message = run.refusal("benchmark", "--tokens", 10_000, "--set", "rank=4", "--set", "epochs=1")
    assert "Raise --tokens" in message
