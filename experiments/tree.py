"""Log-linear models on suffix tries (after Nelakanti et al., 2013), and trees of words."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import jax

import jlrlm
from experiments.bench import Bench, Row, cpu_seconds
from experiments.corpora import Dataset
from experiments.trials import Trials, spell
from jlrlm.core.counting import count_ngrams
from jlrlm.models.taxonomy.settings import METHODS
from jlrlm.models.tree import likelihood, training
from jlrlm.models.tree.fit import WordTries
from jlrlm.models.tree.settings import RULES, TreeSettings
from jlrlm.models.tree.tries import Tries
from jlrlm.optim import tree_prox
from jlrlm.runtime.compilation import quick_jit

ORDERS = range(2, 10)
STRENGTHS = (0.54, 0.62, 0.71)


@dataclass(frozen=True)
class Opening(Dataset):
    """A corpus whose training text ends with the sentence that reaches `tokens`."""

    tokens: int

    def lines(self, split: str) -> Iterator[str]:
        left = self.tokens if split == "train" else math.inf
        for line in super().lines(split):
            yield line
            if (left := left - len(line.split())) <= 0:
                return


def _small(bench: Bench) -> dict[str, Trials]:
    return {
        "ami-100k": Trials(bench.dataset("ami-100k")),
        "ptb-100k": Trials(Opening(bench.data, "ptb", 100_000)),
    }


def orders(bench: Bench) -> Iterator[Row]:
    """Test perplexity of `tree` by order and penalty, beside Kneser-Ney's."""
    for name, trials in _small(bench).items():
        for model, settings in [("kn", {}), *(("tree", {"penalty": name}) for name in RULES)]:
            yield {"corpus": name, "model": settings.get("penalty", model)} | {
                str(order): trials.perplexity(trials.train(model, order, **settings))
                for order in ORDERS
            }


def recipes(bench: Bench) -> Iterator[Row]:
    """`tree` at order 5 under each penalty and recipe: perplexity, and the size of the table."""
    variants: list[Row] = [{"penalty": p} | r for p in RULES for r in ({}, {"recipe": "paper"})]
    variants.insert(4, {"penalty": "tree-linf", "collapse": True})
    corpora = _small(bench)
    for model, settings in [("kn", {}), *(("tree", variant) for variant in variants)]:
        row: Row = {"model": spell(settings) or model}
        for name, trials in corpora.items():
            lm = trials.train(model, 5, **settings)
            row |= {name: trials.perplexity(lm), f"{name}, n-grams": sum(lm.info()["ngrams"])}
        yield row


def languages(bench: Bench) -> Iterator[Row]:
    """`tree` and `taxonomy` at order 5, on corpora that had no part in choosing the defaults."""
    for (name,) in bench.chosen([("tr",), ("vi",), ("yue",), ("tl",), ("ps",)]):
        trials = Trials(bench.dataset(name))
        models = ("kn", "tree", "taxonomy")
        yield {"corpus": name} | {m: trials.perplexity(trials.train(m, 5)) for m in models}


def solvers(bench: Bench) -> Iterator[Row]:
    """Iterative scaling beside the proximal solver, under squared l2, on `ami-25k` at order 3."""
    corpus, best = Trials(bench.dataset("ami-25k")).corpora["train"], math.nan
    tries = WordTries.of(count_ngrams(corpus, 3)).tries
    for solver in ("apg", *training.SCALINGS):
        settings = TreeSettings(penalty="squared-l2", solver=solver, iterations=3000).resolved(0)
        with jax.enable_x64(True):
            values = [v for _, v in training.rounds(_objective(tries, settings), settings)]
        best = min(values) if solver == "apg" else best
        gaps = {n: (values[n // training.ROUND - 1] - best) / len(corpus) for n in (10, 100, 1000)}
        yield {
            "solver": solver,
            **{f"gap after {n:,}": f"{gap:.0e}" for n, gap in gaps.items()},
            "objective after 3,000": f"{values[-1] / len(corpus):.6f}",
        }


def cost(bench: Bench) -> Iterator[Row]:
    """An iteration of `tree` and its parts at order 5, on a tenth of `ptb` and on all of it."""
    whole = bench.dataset("ptb")
    tenth = Opening(
        bench.data, "ptb", sum(len(line.split()) for line in whole.lines("train")) // 10
    )
    for data in (tenth, whole):
        text = bench.scratch / "train.txt"
        text.write_text("\n".join(data.lines("train")), "utf-8")
        options = "--model", "tree", "--order", 5, "-o", bench.scratch / "lm.jlm"
        command, corpus = bench.jlrlm("train", text, *options), Trials(data).corpora["train"]
        tries = WordTries.of(count_ngrams(corpus, 5)).tries
        yield {
            "tokens": len(corpus),
            "features": len(tries.counts),
            "collapsed": len(tries.collapsed()[0].counts),
            **_milliseconds(tries),
            "command, CPU s": round(command.cpu_seconds, 1),
            "peak GB": round(command.peak_gb, 2),
        }


def taxonomies(bench: Bench) -> Iterator[Row]:
    """Five trees of words beside a flat softmax, on `ptb` at order 3."""
    trials = Trials(bench.dataset("ptb"))
    for (method,) in bench.chosen((name,) for name in ("flat", *METHODS)):
        train = (
            partial(trials.train, "tree")
            if method == "flat"
            else partial(trials.train, "taxonomy", method=method)
        )
        lms = {strength: train(3, strength=strength) for strength in STRENGTHS}
        strength = min(lms, key=lambda s: lms[s].evaluate(trials.data.path("dev")).perplexity)
        lm: jlrlm.LanguageModel = lms[strength]
        flat = len(lm.vocabulary) - 1
        scores = lm.info().get("scores_a_token", flat)
        yield {
            "tree": method,
            "strength": strength,
            "dev": trials.perplexity(lm, "dev"),
            "test": trials.perplexity(lm),
            "scores a token": round(scores),
            "times fewer": round(flat / scores),
        }


def _objective(tries: Tries, settings: TreeSettings) -> training.Objective:
    return training.Objective.of(tries, *training.scales_and_strengths(tries, settings), settings)


def _milliseconds(tries: Tries) -> Row:
    """Medians, without compilation. The parts are timed at the weights that the solver reached."""

    def timed(work: Callable[[], Any], iterations: int = 1) -> float:
        times = [
            cpu_seconds(lambda: jax.tree.leaves(work())[0].block_until_ready())[0] for _ in range(8)
        ]
        return round(1000 * median(times[1:]) / iterations, 1)

    def gradient(weights: jax.Array, objective: training.Objective) -> jax.Array:
        return likelihood.gradient(weights, objective.text)

    def prox(weights: jax.Array, objective: training.Objective) -> jax.Array:
        return tree_prox.l2(weights, objective.text.layout.features, objective.strengths)

    def sweep(weights: jax.Array, objective: training.Objective) -> Any:
        return training.penalty_of(objective)(weights, 1.0, 1 / (1 + weights))

    settings = TreeSettings().resolved(0)
    rounds = training.rounds(objective := _objective(tries, settings), settings)
    row = {"iteration, ms": timed(lambda: next(rounds), training.ROUND)}
    weights = next(rounds)[0]
    for part in (gradient, prox, sweep):
        compiled = quick_jit(part, len(weights))
        row[f"{part.__name__}, ms"] = timed(partial(compiled, weights, objective))
    return row
