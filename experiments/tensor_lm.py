"""The tensor language model that section 7.2.2 of Hutchinson (2013) proposes."""

from collections.abc import Iterator

from experiments.bench import Bench, Row
from experiments.trials import Trials, spell

NUCLEAR = (3.5, 5, 7)  # Tuned for every model, or the tensor's gain would be overstated.
CMLE: Row = {"solver": "cmle", "tolerance": 0.05}


def perplexity(bench: Bench) -> Iterator[Row]:
    """`slr` trigrams with and without the tensor term, each at its best `nuclear` on dev."""
    cases: list[tuple[str, list[Row]]] = [
        ("ami-25k", [{}, {"tensor": 32}, CMLE]),
        ("ami-100k", [{}, {"tensor": 32}, CMLE]),
    ]
    for name, variants in bench.chosen(cases):
        trials = Trials(bench.dataset(name))
        for settings in variants:
            grid = NUCLEAR[1:2] if settings is CMLE else bench.few(NUCLEAR)
            runs = [(*trials.timed("slr", 3, **settings, nuclear=x), x) for x in grid]
            dev, test = (trials.data.path(split) for split in ("dev", "test"))
            seconds, lm, nuclear = min(runs, key=lambda run: run[1].evaluate(dev).perplexity_known)
            yield {
                "corpus": name,
                "settings": spell(settings | {"nuclear": nuclear}),
                "dev": round(lm.evaluate(dev).perplexity_known, 2),
                "test": round(lm.evaluate(test).perplexity_known, 2),
                "CPU s": round(seconds),
            }
