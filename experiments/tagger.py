"""The CRFs of Hutchinson (2013), section 6.1, beside tuned l1 and l2 baselines and CRFsuite."""

import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import Any

from experiments import crfsuite
from experiments.bench import Bench, Cost, Row, cpu_seconds, measure
from jlrlm import tagging
from jlrlm.models.tuning import Budget, search
from jlrlm.tagging.settings import TaggerSettings

FEATURES = {"pos": "words", "g2p": "letters"}
SMALL = {"pos": slice(1000), "g2p": slice(None, None, 16)}  # The lexicon is in alphabetical order.
PENALTIES = ("nuclear", "l1", "ridge")
PEER_STARTS = {"l1": TaggerSettings(l1=0.1, ridge=0.02), "l2": TaggerSettings(ridge=0.2)}
PEER_DEFAULT = crfsuite.lbfgs(0, PEER_STARTS["l2"].ridge)
TRIALS = {"l1": 6, "l2": 4, "nuclear": 4, "slr": 6}
TIMED_SENTENCES = 2000


@dataclass(frozen=True)
class Task:
    bench: Bench
    name: str

    def path(self, split: str) -> Path:
        return self.bench.dataset(self.name).path(split)

    @cached_property
    def texts(self) -> dict[str, crfsuite.Pairs]:
        """With the small training set."""
        texts = {split: crfsuite.read(self.path(split)) for split in ("train", "dev", "test")}
        return texts | {"train": texts["train"][SMALL[self.name]]}

    def ours(self, model: str, trials: int = 1, **options: Any) -> Row:
        tagger = tagging.train(
            self.texts["train"],
            model=model,
            dev=self.texts["dev"],
            tune=True,
            budget=trials,
            **options,
        )
        facts = tagger.info()
        return {
            "penalties": _penalties(facts["settings"]),
            "dev": _percent(facts["dev_accuracy"]),
            "test": _percent(tagger.evaluate(self.texts["test"]).accuracy),
            "non-zeros": facts.get("nonzeros"),
            "rank": facts.get("rank", ", ".join(map(str, facts.get("n_rank", ())))),
        }

    def peer(self, start: TaggerSettings, trials: int) -> Row:
        """CRFsuite, under the same search."""
        features, model = FEATURES[self.name], self.bench.scratch / "peer"

        def trial(settings: TaggerSettings) -> tuple[float, Row]:
            options = crfsuite.lbfgs(settings.l1, settings.ridge)
            crfsuite.train(self.texts["train"], features, model, **options)
            dev, test = (crfsuite.accuracy(self.texts[s], features, model) for s in ("dev", "test"))
            row = {"penalties": _penalties(settings.values()), "dev": _percent(dev)}
            return 100 * (1 - dev), row | {"test": _percent(test)}

        return search(trial, start, start.moves(), Budget(trials), "dev error %")

    def our_cost(self, *options: str) -> Row:
        """Of the whole command, on all of the training text."""
        model, run = self.bench.scratch / "model", self.bench.jlrlm
        spent = run("tagger", "train", self.path("train"), "-o", model, *options)
        tagger = tagging.load(model)
        scores = [tagger.evaluate(self.texts[split]).accuracy for split in ("dev", "test")]
        (done,) = re.findall(r"^iterations +(\d+)", spent.output, re.MULTILINE)
        return _cost_row(self.name, "jlrlm", int(done), scores, spent)

    def peer_cost(self, trainer: str, options: crfsuite.Options) -> Row:
        features, model = FEATURES[self.name], self.bench.scratch / "peer"
        arguments = (self.path("train"), features, model, json.dumps(options))
        spent = measure(sys.executable, "-m", crfsuite.__name__, *arguments)
        scores = [crfsuite.accuracy(self.texts[s], features, model) for s in ("dev", "test")]
        return _cost_row(self.name, trainer, options["max_iterations"], scores, spent)


def small(bench: Bench) -> Iterator[Row]:
    """Each matrix model on a small training set, by default and tuned, beside a tuned CRFsuite."""
    for (name,) in bench.chosen([("pos",), ("g2p",)]):
        task = Task(bench, name)
        for model, trials in TRIALS.items():
            default = {"test, untuned": task.ours(model)["test"]}
            tuned = task.ours(model, 1 if bench.quick else trials)
            yield {"corpus": name, "model": model} | default | tuned
        for model, start in PEER_STARTS.items():
            yield {"corpus": name, "model": f"CRFsuite {model}"} | task.peer(start, TRIALS[model])


def tensor(bench: Bench) -> Iterator[Row]:
    """Tensor weights beside matrix weights, on the small training sets."""
    tasks = {name: Task(bench, name) for name in FEATURES}
    cases: list[tuple[str, str, str, str, int, Row]] = [
        ("matrix, l1", "g2p", "neighbors", "l1", 10, {}),
        ("matrix, l2", "g2p", "neighbors", "l2", 6, {}),
        ("matrix, nuclear", "g2p", "neighbors", "nuclear", 4, {}),
        ("tensor, l2", "g2p", "neighbors", "tensor", 1, {"nuclear": 0, "ridge": 1}),
        ("tensor, l2", "g2p", "neighbors", "tensor", 1, {"nuclear": 0, "ridge": 0.3}),
        ("tensor, l1", "g2p", "neighbors", "tensor", 1, {"nuclear": 0, "l1": 0.1, "ridge": 0.1}),
        ("tensor, nuclear", "g2p", "neighbors", "tensor", 3, {}),
        ("S + tensor", "g2p", "letters", "sparse-tensor", 1, {}),
        ("S + tensor", "pos", "words", "sparse-tensor", 1, {}),
        ("S + order 2", "pos", "words", "sparse-tensor", 1, {"order": 2, "tensor_features": 0}),
    ]
    for weights, name, features, model, trials, settings in bench.chosen(cases):
        row = {"weights": weights, "corpus": name, "features": features, "trials": trials}
        yield row | tasks[name].ours(model, trials, features=features, settings=settings)


def cost(bench: Bench) -> Iterator[Row]:
    """The whole `jlrlm tagger train` command against CRFsuite's L-BFGS, on all of each corpus."""
    for (name,) in bench.chosen([("pos",), ("g2p",)]):
        yield Task(bench, name).our_cost()
        yield Task(bench, name).peer_cost("CRFsuite", PEER_DEFAULT)


def perceptron(bench: Bench) -> Iterator[Row]:
    """The same command stopped early, against CRFsuite's averaged perceptron."""
    for (name,) in bench.chosen([("pos",), ("g2p",)]):
        yield Task(bench, name).our_cost("--set", "iterations=25")
        for passes in (10, 25):
            yield Task(bench, name).peer_cost("averaged perceptron", crfsuite.perceptron(passes))


def latency(bench: Bench) -> Iterator[Row]:
    """Tagging the test text one sentence a call, features included, beside CRFsuite."""
    for (name,) in bench.chosen([("pos",), ("g2p",)]):
        texts, features, model = Task(bench, name).texts, FEATURES[name], bench.scratch / "peer"
        sentences = [tokens for tokens, _ in texts["test"][:TIMED_SENTENCES]]
        crfsuite.train(texts["train"], features, model, **PEER_DEFAULT)
        tagger = tagging.train(texts["train"])
        with crfsuite.tagging_with(model, features) as peer:
            ours = _microseconds(lambda tokens, tagger=tagger: tagger.tag([tokens]), sentences)
            theirs = _microseconds(peer, sentences)
        yield {
            "corpus": name,
            "tokens a call": round(sum(map(len, sentences)) / len(sentences), 1),
            "jlrlm, µs": round(ours),
            "CRFsuite, µs": round(theirs),
            "ratio": round(ours / theirs, 1),
        }


def _microseconds(tag: Callable[..., object], sentences: list[list[str]]) -> float:
    """Of CPU time a sentence. The median of five passes, after one to warm up."""
    times = [cpu_seconds(lambda: list(map(tag, sentences)))[0] for _ in range(6)]
    return 1e6 * median(times[1:]) / len(sentences)


def _cost_row(corpus: str, trainer: str, iterations: int, scores: list[float], spent: Cost) -> Row:
    return {
        "corpus": corpus,
        "trainer": trainer,
        "iterations": iterations,
        **dict(zip(("dev", "test"), map(_percent, scores), strict=True)),
        "CPU s": round(spent.cpu_seconds, 1),
        "peak GB": round(spent.peak_gb, 2),
    }


def _penalties(settings: Mapping[str, float]) -> str:
    return " ".join(f"{name}={settings[name]:g}" for name in PENALTIES if settings.get(name))


def _percent(share: float) -> str:
    return f"{100 * share:.2f}"
