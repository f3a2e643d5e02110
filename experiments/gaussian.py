"""The experiments of Tsiakas (2012, chapter 4), on `ptb` cut to the thesis's 2,700 words."""

from collections.abc import Iterator

from experiments.bench import Bench, Row
from experiments.trials import Trials, spell
from jlrlm.text.vocabulary import VocabularyRule

PAPER: Row = {"recipe": "paper"}
WORDS: Row = {"mixture": "words"}
VARIANTS: list[tuple[str, Row]] = [
    *(("4.4, 4.8", {"components": count}) for count in (1, 4, 16)),
    *(("4.5", {"components": count, "start": "split"}) for count in (4, 16)),
    *(("4.6", {"variances": "component", "floor": floor}) for floor in (1, 0.1, 0.01, 0.001)),
    *(("4.9", {"variances": tie, "relative_floor": 0.01}) for tie in ("word", "cluster", "all")),
    ("4.12", {"matrix": "successors"}),
    ("4.12", {"matrix": "predecessors"}),
    ("4.12", {"matrix": "frequent"}),
    ("4.14", {"matrix": "probabilities"}),
    *(("4.16", {"matrix": "trigrams", "columns": columns}) for columns in (50, 500)),
]


def _trials(bench: Bench) -> Trials:
    return Trials(bench.dataset("ptb"), VocabularyRule(size=2700))


def recipes(bench: Bench) -> Iterator[Row]:
    """`gaussian` under each recipe, alone and mixed with Kneser-Ney."""
    trials = _trials(bench)
    kn, test = trials.train("kn", 3), trials.data.path("test")
    yield {
        "model": "kn",
        "test": trials.perplexity(kn),
        "known": round(kn.evaluate(test).perplexity_known, 1),
    }
    cases = [
        PAPER | {"components": 1},
        PAPER,
        WORDS | {"components": 1},
        WORDS,
        {},
        {"components": 4096},
    ]
    for label, settings in bench.chosen((f"gaussian {spell(s)}".strip(), s) for s in cases):
        seconds, lm = trials.timed_warm("gaussian", 3, **settings)
        result = lm.evaluate(test)
        yield {
            "model": label,
            "test": trials.fair(result),
            "known": round(result.perplexity_known, 1),
            "+ kn": trials.mixed(lm, kn),
            "CPU s": round(seconds, 1),
        }


def variants(bench: Bench) -> Iterator[Row]:
    """Mixtures for each word: components, starts, floors, ties and co-occurrence matrices."""
    trials = _trials(bench)
    for tables, settings in bench.chosen(VARIANTS):
        yield {"thesis's table": tables, "settings": spell(settings)} | {
            spell(recipe): trials.perplexity(trials.train("gaussian", 3, **recipe | settings))
            for recipe in (PAPER, WORDS)
        }
