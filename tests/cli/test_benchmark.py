import json
import time

import jax
import numpy as np
import pytest

from jlrlm.api.benchmark import Stopwatch
from jlrlm.models.task import silent


def flops_that_xla_counts(tokens, samples, rank):
    """For the scores of tokens against sampled words, and the gradients of both factors."""

    def scores_and_gradients(histories, words, residuals):
        scores, pull_back = jax.vjp(lambda h, w: h @ w.T, histories, words)
        return scores, pull_back(residuals)

    shapes = (tokens, rank), (samples, rank), (tokens, samples)
    arrays = (np.ones(shape, np.float32) for shape in shapes)
    return jax.jit(scores_and_gradients).lower(*arrays).cost_analysis()["flops"]


def test_its_rates_agree_with_the_clock_and_with_xlas_count_of_operations(run):
    settings = ["--set=rank=4", "--set=samples=64", "--set=epochs=2"]
    start = time.perf_counter()
    rates = json.loads(run("benchmark", "--tokens", 20_000, *settings, "--json").stdout)
    assert rates["device"] == "cpu"
    assert 0 < 2 * 20_000 / rates["training_tokens_a_second"] < time.perf_counter() - start
    flops_a_token = 1e9 * rates["training_gflops"] / rates["training_tokens_a_second"]
    assert flops_a_token == pytest.approx(flops_that_xla_counts(10, 64, 4) / 10)


def test_compilation_is_left_out_of_the_time(monkeypatch):
    now = 0
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    stopwatch = Stopwatch(silent)
    for seconds in stopwatch([50, 20, 3, 3, 3, 3], desc="Training", total=6):
        now += seconds
    assert stopwatch.seconds()[0] == 6 * 3


def test_a_run_that_is_too_short_to_time_is_refused(run):
    message = run.refusal("benchmark", "--tokens", 10_000, "--set", "rank=4", "--set", "epochs=1")
    assert "Raise --tokens" in message
