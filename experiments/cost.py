"""Time and memory, each beside its peer in the same run. Pin to one core with `taskset -c 0`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jlrlm
from experiments.bench import Bench, Row, cpu_seconds, fair_perplexity, median_cost
from jlrlm.api.benchmark import Stopwatch
from jlrlm.models.task import silent
from jlrlm.text.corpus import Corpus


def training(bench: Bench) -> Iterator[Row]:
    """The whole `jlrlm train` command against `lmplz` on the same plain text."""
    cases = [
        ("ptb slr", 5, []),
        ("ptb slr, no dev text", 5, []),
        ("ru kn", 3, ["--model", "kn"]),
        ("ru slr", 3, []),
    ]
    for label, order, options in bench.chosen(cases):
        data, model = bench.dataset(label.split()[0]), bench.scratch / "lm.jlm"
        train, dev, test = (data.for_kenlm(s, bench.scratch) for s in ("train", "dev", "test"))
        arpa, is_quick = bench.scratch / "kenlm.arpa", "kn" in options
        peer = median_cost(bench.lmplz(train, order, arpa) for _ in range(3))
        options = options + ([] if is_quick or "no dev" in label else ["--dev", dev])
        arguments = "train", train, "-o", model, "--order", order, *options
        ours = median_cost(bench.jlrlm(*arguments) for _ in range(3 if is_quick else 1))
        yield {
            "job": label,
            "order": order,
            "perplexity": round(fair_perplexity(jlrlm.load(model).evaluate(test), data), 1),
            "KenLM's": round(bench.query(arpa, test)[1], 1),
            "CPU s": round(ours.cpu_seconds, 1),
            "lmplz CPU s": round(peer.cpu_seconds, 2),
            "ratio": round(ours.cpu_seconds / peer.cpu_seconds, 2),
            "peak GB": round(ours.peak_gb, 2),
            "file, MB": round(model.stat().st_size / 1e6, 1),
        }


def _seconds_a_call(function: Callable[..., jax.Array], *shapes: tuple[int, ...]) -> float:
    jitted, arguments = jax.jit(function), [jnp.ones(shape) for shape in shapes]
    times = [cpu_seconds(lambda: jitted(*arguments).block_until_ready())[0] for _ in range(21)]
    return float(np.median(times))


def kernels(bench: Bench) -> Iterator[Row]:
    """The training step and exact scoring on `ptb` at order 5, against bare jitted kernels."""
    data, stopwatch = bench.dataset("ptb"), Stopwatch(silent)
    lm = jlrlm.train(
        data.path("train"),
        order=5,
        dev=data.path("dev"),
        settings={"epochs": 1, "batch_size": 16 if bench.quick else 256},
        progress=stopwatch,
    )
    assert lm.summary
    settings: dict[str, Any] = lm.summary.settings
    rank, words = settings["rank"], len(lm.vocabulary)
    tokens = lm.summary.words + lm.summary.sentences
    seconds, host = stopwatch.seconds()
    achieved = 3 * 2 * tokens * settings["samples"] * rank / seconds / 1e9
    peak = 2 * 1024**3 / _seconds_a_call(jnp.matmul, (1024, 1024), (1024, 1024)) / 1e9
    yield _share("training, GFLOP/s of products", achieved, "1024² matmul", peak)
    yield _share("the host's work in an epoch, ms", 1000 * host, "the whole epoch", 1000 * seconds)

    def bare(vectors: jax.Array, table: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(vectors @ table.T, axis=1)

    test = Corpus.encode([line.split() for line in data.lines("test")], lm.vocabulary)
    distinct = len(test.histories(lm.model.window).distinct()[0].words)
    lm.evaluate(data.path("test"))  # Compiles.
    rate = distinct / cpu_seconds(lambda: lm.evaluate(data.path("test")))[0]
    bare_rate = 256 / _seconds_a_call(bare, (256, rank), (words, rank))
    yield _share("evaluate, distinct histories a second", rate, "matmul and logsumexp", bare_rate)


def _share(what: str, ours: float, kernel: str, theirs: float) -> Row:
    return {
        "what": what,
        "jlrlm": round(ours),
        "beside": kernel,
        "its figure": round(theirs),
        "share": round(ours / theirs, 2),
    }
