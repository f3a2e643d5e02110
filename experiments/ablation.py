"""Models that differ in one thing, so that a gain can be credited to its cause."""

from collections.abc import Iterable
from typing import Any

import jlrlm
from experiments.bench import Bench, Row
from jlrlm.text.records import Text

UNCALIBRATED: Row = {"calibrate": False}
PLAIN: Row = {"bag": 0, "affixes": False}
PLAIN_FLAGS = ["--set", "bag=0", "--set", "affixes=false"]


def plain_slr(
    bench: Bench, text: Text, settings: Row | None = None, **options: Any
) -> jlrlm.LanguageModel:
    """`slr` with no word features and no long bag, unless they are named, whatever the defaults.

    Calls that differ only in calibration share one run of the trainer, through its checkpoint.
    """
    options = {"checkpoints": bench.scratch / "checkpoints"} | options
    return jlrlm.train(text, settings=PLAIN | (settings or {}), **options)


def best_on(dev: Text, models: Iterable[jlrlm.LanguageModel]) -> jlrlm.LanguageModel:
    return min(models, key=lambda lm: lm.evaluate(dev).perplexity)


def gain(perplexity: float, baseline: float) -> str:
    return f"{1 - perplexity / baseline:.1%}"
