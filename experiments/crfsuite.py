"""CRFsuite on jlrlm's readers and feature sets. As a program it trains, and so can be timed."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jlrlm.errors import import_extra
from jlrlm.tagging.accuracy import compare
from jlrlm.tagging.features import FEATURE_SETS
from jlrlm.tagging.layout import Request
from jlrlm.tagging.text import read_tagged

Pairs = Sequence[tuple[list[str], list[str]]]
Options = dict[str, Any]

pycrfsuite = import_extra("pycrfsuite", "test")


def read(path: Path) -> Pairs:
    text = read_tagged(path, Request())
    return list(zip(text.sentences, text.tags, strict=True))


def lbfgs(l1: float, ridge: float) -> Options:
    """With penalties as jlrlm defines them."""
    return {"algorithm": "lbfgs", "c1": l1, "c2": ridge / 2, "max_iterations": 100}


def perceptron(passes: int) -> Options:
    return {"algorithm": "ap", "max_iterations": passes}


def train(text: Pairs, features: str, model: Path, algorithm: str, **parameters: float) -> None:
    trainer = pycrfsuite.Trainer(algorithm, parameters, verbose=False)
    for tokens, tags in text:
        trainer.append(list(FEATURE_SETS[features](tokens)), tags)
    trainer.set("feature.possible_transitions", True)
    trainer.train(str(model))


@contextmanager
def tagging_with(model: Path, features: str) -> Iterator[Callable[[list[str]], list[str]]]:
    tagger = pycrfsuite.Tagger()
    with tagger.open(str(model)):
        yield lambda tokens: tagger.tag(list(FEATURE_SETS[features](tokens)))


def accuracy(text: Pairs, features: str, model: Path) -> float:
    with tagging_with(model, features) as tag:
        predicted = [tag(tokens) for tokens, _ in text]
    right = [tags for _, tags in text]
    return compare(right, predicted, sorted({tag for tags in predicted for tag in tags})).accuracy


if __name__ == "__main__":
    path, features, model, options = sys.argv[1:]
    train(read(Path(path)), features, Path(model), **json.loads(options))
