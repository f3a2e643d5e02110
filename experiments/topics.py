"""Table 5.1 of Hutchinson (2013): topics trained jointly or adapted to. A topic is a court case."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from statistics import mean

import jlrlm
from experiments.ablation import UNCALIBRATED, gain, plain_slr
from experiments.bench import Bench, Row
from experiments.factors import Table, rows_of

BLOCK = 10  # Sentences that stay together when a topic is split.
TURNS = ("train", "train", "dev", "train", "test")  # The thesis's 60, 20 and 20 per cent.
MIN_COUNT = 3


class Topics:
    """The cases of `scotus`'s training text, each split three ways, with one vocabulary for all."""

    def __init__(self, bench: Bench) -> None:
        by_case = defaultdict[str, Table](list)
        for row in rows_of(bench.dataset("scotus").path("train")):
            by_case[row["case"]].append(row)
        self.names, self._parts = list(by_case), defaultdict[tuple[str, str], Table](list)
        for name, rows in by_case.items():
            for number, row in enumerate(rows):
                self._parts[name, TURNS[number // BLOCK % len(TURNS)]].append(row)
        unigram = jlrlm.train(
            self.text("train", *self.names), model="kn", order=1, min_count=MIN_COUNT
        )
        self.words = unigram.vocabulary.words

    def text(self, split: str, *names: str) -> Table:
        return [row for name in names for row in self._parts[name, split]]

    def kn(self, *names: str) -> jlrlm.LanguageModel:
        return jlrlm.train(self.text("train", *names), model="kn", order=2, vocab=self.words)

    def interpolated(self, general: jlrlm.LanguageModel, name: str) -> jlrlm.LanguageModel:
        return jlrlm.mix([general, self.kn(name)], dev=self.text("dev", name))

    def perplexity(self, names: list[str], model_of: Callable[[str], jlrlm.LanguageModel]) -> float:
        """The mean over the topics, each under its own model."""
        scores = (model_of(name).evaluate(self.text("test", name)).perplexity for name in names)
        return round(mean(scores), 1)


def joint_and_adapted(bench: Bench) -> Iterator[Row]:
    """Table 5.1: the later ten of twenty topics, trained with the first ten or adapted to."""
    topics = Topics(bench)
    half = len(topics.names) // 2
    for training, known in bench.chosen(
        [("joint", topics.names), ("adapted", topics.names[:half])]
    ):
        yield {"training": training} | _compared(bench, topics, known, topics.names[half:])


def _compared(bench: Bench, topics: Topics, known: list[str], tested: list[str]) -> Row:
    """General models of the `known` topics, and how they do on the `tested` ones."""
    slr = partial(plain_slr, bench, topics.text("train", *known), order=2, vocab=topics.words)
    dev, score = topics.text("dev", *known), partial(topics.perplexity, tested)

    def for_topic(lm: jlrlm.LanguageModel, settings: Row, name: str) -> jlrlm.LanguageModel:
        if name in known:
            return lm
        own, own_dev = (topics.text(split, name) for split in ("train", "dev"))
        return jlrlm.adapt(lm, own, "case", name, dev=own_dev, settings=settings).model

    raw, calibrated = (slr(own, dev=dev, factors="case") for own in (UNCALIBRATED, {}))
    kn, mixed = (
        score(partial(topics.interpolated, lm)) for lm in (topics.kn(*known), slr(dev=dev))
    )
    before, after = (
        score(partial(for_topic, raw, UNCALIBRATED)),
        score(partial(for_topic, calibrated, {})),
    )
    return {
        "kn + own kn": kn,
        "L + S0": score(lambda _: raw.given(case=None)),
        "Multi-Factor": before,
        "gain": gain(before, kn),
        "calibrated slr + own kn": mixed,
        "calibrated Multi-Factor": after,
        "calibrated gain": gain(after, mixed),
    }
