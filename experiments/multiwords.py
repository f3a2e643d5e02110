"""Finding multiwords: tables 4.11 and 4.12, and figure 4.10, of Hutchinson (2013)."""

from collections.abc import Iterator
from itertools import product

import numpy as np

import jlrlm
from experiments.ablation import gain, plain_slr
from experiments.bench import Bench, Row
from experiments.trials import spell
from jlrlm.analysis.multiwords import COMBINATIONS, METHODS, SPARSE_SETTINGS
from jlrlm.analysis.plots import panels

THESIS = {  # Its gains, for the methods and then the combinations.
    "vi": ("0.4%", "0.4%", "-7.0%", "0.4%", "0.5%"),
    "yue": ("1.5%", "2.6%", "-8.0%", "2.4%", "3.0%"),
}
FROM_ZERO: Row = {"calibrate": False, "kappa": 0, "ridge": 0.1, "nuclear": 10, "epochs": 10}
SETTINGS: list[Row] = [
    {},
    SPARSE_SETTINGS,
    FROM_ZERO | {"nuclear": 3.5},
    FROM_ZERO,
    FROM_ZERO | {"rank": 0},
]


def _bigram(bench: Bench, name: str, settings: Row) -> jlrlm.LanguageModel:
    data = bench.dataset(name)
    return plain_slr(bench, data.path("train"), settings, order=2, dev=data.path("dev"))


def _judged(bench: Bench, name: str, found: jlrlm.Multiwords, split: str) -> tuple[str, str]:
    """The list's precision, and its gain in perplexity."""
    data = bench.dataset(name)
    texts, precision = (
        (data.path("train"), data.path(split)),
        found.precision(data.folder / "words.txt"),
    )
    scores = (own.perplexity(*texts) for own in (found, jlrlm.Multiwords(())))
    return f"{precision[-1]:.1%}", gain(*scores)


def settings(bench: Bench) -> Iterator[Row]:
    """How the sparse weights' list depends on the bigram's settings, on dev text."""
    for own in SETTINGS:
        row: Row = {"settings": spell(own) or "the defaults of `train`"}
        for name in THESIS:
            text, model = bench.dataset(name).path("train"), _bigram(bench, name, own)
            found = jlrlm.multiwords(text, methods="sparse", model=model)
            columns = f"{name}: precision", f"{name}: dev gain"
            row |= dict(zip(columns, _judged(bench, name, found, "dev"), strict=True))
        yield row


def lists(bench: Bench) -> Iterator[Row]:
    """Tables 4.11 and 4.12, and figure 4.10: lists of 500 multiwords, and how far they agree."""
    found = {}
    for name in THESIS:
        text, model = bench.dataset(name).path("train"), _bigram(bench, name, SPARSE_SETTINGS)
        found[name] = {m: jlrlm.multiwords(text, methods=m, model=model) for m in METHODS}
        found[name] |= {c: jlrlm.multiwords(text, combine=c, model=model) for c in COMBINATIONS}
    with panels(bench.figures / "multiword-lists.png", len(found)) as row:
        for axes, (name, own) in zip(row, found.items(), strict=True):
            matrix = np.array([[a.correlation(b) for a in own.values()] for b in own.values()])
            axes.imshow(matrix, cmap="RdBu_r", vmin=-1.6, vmax=1.6)
            for cell in product(range(len(own)), repeat=2):
                axes.text(*cell, f"{matrix[cell]:z.2f}", ha="center", va="center")
            axes.set_xticks(range(len(own)), own, rotation=30)
            axes.set_yticks(range(len(own)), own)
            axes.set_title(f"Spearman's correlation, {name}")
    for name, own in found.items():
        for (method, units), theirs in zip(own.items(), THESIS[name], strict=True):
            precision, ours = _judged(bench, name, units, "test")
            scores = {"precision": precision, "gain": ours, "the thesis's": theirs}
            yield {"corpus": name, "method": method, **scores}
