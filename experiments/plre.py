"""The tables of Parikh et al. (2014), on public corpora."""

from collections.abc import Iterator

import jlrlm
from experiments.bench import Bench, Row, fair_perplexity, median_cost
from experiments.trials import Trials
from jlrlm.inference.bootstrap import Interval
from jlrlm.text.vocabulary import VocabularyRule

COLUMNS: dict[str, tuple[str, Row]] = {
    "class-1024": ("class", {"classes": 1024}),
    "BO-KN": ("kn", {"form": "backoff", "discounts": "plain"}),
    "int-KN": ("kn", {"discounts": "plain"}),
    "BO-MKN": ("kn", {"form": "backoff"}),
    "int-MKN": ("kn", {}),
    "plre, paper": ("plre", {"recipe": "paper"}),
    "plre": ("plre", {}),
}


def baselines(bench: Bench) -> Iterator[Row]:
    """`plre` beside class-based and Kneser-Ney trigrams (the paper's table 1)."""
    for name, min_count in bench.chosen([("ami-100k", None), ("ptb", None), ("ru", 2)]):
        trials = Trials(bench.dataset(name), VocabularyRule(min_count=min_count))
        rows: list[Row] = [{"corpus": name, "text": split} for split in ("dev", "test")]
        for column, (model, settings) in COLUMNS.items():
            lm = trials.train(model, 3, **settings)
            rows = [row | {column: trials.perplexity(lm, row["text"])} for row in rows]
        yield from rows


def orders(bench: Bench) -> Iterator[Row]:
    """`plre` beside `kn` by order, with bootstrap intervals (the paper's figure 1 and table 2)."""
    for (name,) in bench.chosen([("ami-100k",), ("ptb",)]):
        trials = Trials(bench.dataset(name))
        for order in (2, 3, 4):
            row: Row = {"corpus": name, "order": order}
            drawn = {}
            for model in ("kn", "plre"):
                result = trials.train(model, order).bootstrap(trials.data.path("test"))
                drawn[model] = result.resampled if name == "ptb" else result.resampled_known
                deviation = Interval.of(drawn[model]).deviation
                row[model] = f"{trials.fair(result.evaluation)} ± {deviation:.1f}"
            gain = Interval.of(1 - drawn["plre"] / drawn["kn"])
            yield row | {
                "gain": f"{gain.mean:.1%}",
                "95% interval": f"{gain.low:.1%} to {gain.high:.1%}",
            }


def powers(bench: Bench) -> Iterator[Row]:
    """`plre` at order 3 with no, one or several low-rank terms for each order."""
    corpora = [Trials(bench.dataset(name)) for name in ("ami-100k", "ptb")]
    for (spelling,) in bench.chosen(
        [("none",), ("0.5/none",), ("0.5",), ("0.7,0.3",), ("0.8,0.5,0.2",)]
    ):
        scores = {c.data.name: c.perplexity(c.train("plre", 3, powers=spelling)) for c in corpora}
        yield {"powers": spelling, **scores}


def cost(bench: Bench) -> Iterator[Row]:
    """The whole `jlrlm train --model plre` command against `lmplz`, and scoring against `kn`."""
    for (name,) in bench.chosen([("ru",)]):
        trials, model = Trials(bench.dataset(name)), bench.scratch / "lm.jlm"
        train, dev, test = (
            trials.data.for_kenlm(s, bench.scratch) for s in ("train", "dev", "test")
        )
        peer = median_cost(bench.lmplz(train, 3, bench.scratch / "kenlm.arpa") for _ in range(3))
        ours = bench.jlrlm("train", train, "-o", model, "--model", "plre", "--dev", dev)
        lm, kn = jlrlm.load(model), jlrlm.train(train, model="kn")
        speed, kn_speed = trials.tokens_a_second(lm), trials.tokens_a_second(kn)
        yield {
            "corpus": name,
            "perplexity": round(fair_perplexity(lm.evaluate(test), trials.data), 1),
            "kn's": round(fair_perplexity(kn.evaluate(test), trials.data), 1),
            "CPU s": round(ours.cpu_seconds, 1),
            "lmplz CPU s": round(peer.cpu_seconds, 1),
            "ratio": round(ours.cpu_seconds / peer.cpu_seconds, 1),
            "peak GB": round(ours.peak_gb, 2),
            "tokens scored a second": int(round(speed, -4)),
            "share of kn's speed": round(speed / kn_speed, 2),
        }
