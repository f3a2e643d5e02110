"""Measuring a device on synthetic text, beside its rate on a plain matrix product."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from jlrlm.api.training import train
from jlrlm.errors import SettingError
from jlrlm.models.task import Progress

T = TypeVar("T")

WORDS = 10_000
SENTENCE = 20
SCORED_SHARE = 0.1
REPEATS = 5
MATRIX = {"cpu": 1024, "accelerator": 8192}  # A side that keeps the device busy.


@dataclass
class Stopwatch:
    """A `Progress` that notes when each dispatch of training starts."""

    progress_bar: Progress
    stamps: list[tuple[float, float]] = field(default_factory=list)

    def __call__(self, items: Iterable[T], /, *, desc: str, total: int) -> Iterator[T]:
        for item in self.progress_bar(items, desc=desc, total=total):
            self.stamps.append((time.perf_counter(), time.thread_time()))
            yield item

    def seconds(self) -> tuple[float, float]:
        """The time that all the dispatches took: on the clock, and in the host's thread alone.

        The first two wait for compilation, so they are taken to cost what the others do.
        """
        if len(self.stamps) < 4:
            raise SettingError("Training was too short to time. Raise --tokens, or the epochs.")
        wall, host = np.diff(self.stamps[2:], axis=0).mean(axis=0) * len(self.stamps)
        return float(wall), float(host)


def benchmark(tokens: int, settings: dict[str, object], progress: Progress) -> dict[str, Any]:
    """The rates of training and scoring an `slr` trigram on so many tokens. Times are wall time."""
    import jax

    from jlrlm.runtime.mesh import DataMesh

    mesh = DataMesh.current()
    rng = np.random.default_rng(0)
    stopwatch = Stopwatch(progress)
    text, test = _zipf_text(tokens, rng), _zipf_text(int(SCORED_SHARE * tokens), rng)
    plain = {"calibrate": False, "affixes": False, "bag": 0, "epochs": 2}
    lm = train(text, dev=test[:100], settings=plain | settings, progress=stopwatch)
    assert lm.summary
    used = lm.summary.settings
    wall, host = stopwatch.seconds()
    trained = used["epochs"] * (lm.summary.words + lm.summary.sentences) / wall
    scored = len(test) * (SENTENCE + 1) / _median_seconds(lambda: lm.evaluate(test))
    matrix = np.ones((MATRIX[mesh.kind],) * 2, np.float32)
    product = jax.jit(lambda x: jax.lax.dot(x, x, precision="highest"))
    on_device = jax.device_put(matrix)
    peak = 2 * len(matrix) ** 3 / _median_seconds(lambda: product(on_device).block_until_ready())
    return {
        "device": on_device.device.device_kind,
        "devices": mesh.size,
        "jax": jax.__version__,
        "batch_size": used["batch_size"],
        "matmul_gflops": peak / 1e9,
        "training_tokens_a_second": trained,
        # A product, and the two products of its gradient.
        "training_gflops": trained * 3 * 2 * used["samples"] * used["rank"] / 1e9,
        "host_share": host / wall,
        "scoring_tokens_a_second": scored,
        "scoring_gflops": scored * 2 * len(lm.vocabulary) * used["rank"] / 1e9,
    }


def _zipf_text(tokens: int, rng: np.random.Generator) -> list[list[str]]:
    weights = 1 / np.arange(1, WORDS + 1)
    ids = rng.choice(WORDS, (tokens // SENTENCE, SENTENCE), p=weights / weights.sum())
    return np.char.add("w", ids.astype(str)).tolist()


def _median_seconds(work: Callable[[], object]) -> float:
    """The median time of a call, leaving out the first, which compiles."""
    stamps = []
    for _ in range(1 + REPEATS):
        work()
        stamps.append(time.perf_counter())
    return float(np.median(np.diff(stamps)))
