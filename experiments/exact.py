"""The convex solvers, on bigrams of `ami`."""

from collections.abc import Iterator

import jax
import numpy as np

import jlrlm
from experiments.bench import Bench, Row, cpu_seconds
from jlrlm.optim import prox


def optimum(bench: Bench) -> Iterator[Row]:
    """Each solver and each placing of the ridge, to a gap of 0.01 or about 300 iterations."""
    cases = [
        (f"ami-{size} {solver} {ridge_on}",)
        for size, solver in (("25k", "factored"), ("25k", "apg"), ("100k", "factored"))
        for ridge_on in ("sum", "sparse")
        if solver != "apg" or ridge_on == "sparse"
    ]
    for (label,) in bench.chosen(cases):
        (name, solver, ridge_on), model = label.split(), bench.scratch / "lm.jlm"
        data, settings = (
            bench.dataset(name),
            [f"--set=solver={solver}", f"--set=ridge_on={ridge_on}", "--set=iterations=290"],
        )
        cost = bench.jlrlm(
            "train",
            data.path("train"),
            "--dev",
            data.path("dev"),
            "--order",
            2,
            "-o",
            model,
            *settings,
        )
        lm = jlrlm.load(model)
        last = lm.info()["certificate"]
        yield {
            "corpus, solver, ridge on": label,
            "perplexity": round(lm.evaluate(data.path("test")).perplexity_known, 1),
            "objective": round(last["objective"], 4),
            "gap": float(f"{last['gap']:.2g}"),
            "iterations": last["iterations"],
            "rank": last["rank"],
            "non-zeros": last["non_zeros"],
            "CPU s": round(cost.cpu_seconds),
            "peak GB": round(cost.peak_gb, 1),
        }


def partial_svd(bench: Bench) -> Iterator[Row]:
    """One singular-value threshold of a 4,000-square matrix, warm-started from one nearby."""
    rng = np.random.default_rng(0)
    left, right, noise, change = (
        rng.standard_normal(shape) for shape in [(4000, 50), (50, 4000), (4000, 4000), (4000, 4000)]
    )
    before = left * np.geomspace(1, 0.05, 50) @ right + noise
    with jax.enable_x64(True):
        x, key = jax.numpy.asarray(before + 0.01 * change), jax.random.key(0)
        start = prox.partial_threshold(x - 0.01 * change, 150.0, x[:, :0], key).right
        prox.partial_threshold(x, 150.0, start, key)  # Compiles.
        ours, found = cpu_seconds(
            lambda: np.asarray(prox.partial_threshold(x, 150.0, start, key).dense())
        )
        theirs, expected = cpu_seconds(
            lambda: np.asarray(prox.singular_value_threshold(x, 150.0).dense())
        )
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    yield {
        "partial CPU s": round(ours, 2),
        "full CPU s": round(theirs, 1),
        "times faster": round(theirs / ours),
        "relative difference": f"{error:.0e}",
    }
