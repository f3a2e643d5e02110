"""Features of Turkish words: table 4.9 and figure 4.5 of Hutchinson (2013)."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

import jlrlm
from experiments.ablation import UNCALIBRATED, gain, plain_slr
from experiments.bench import Bench, Row
from jlrlm.analysis.plots import panels
from jlrlm.core.kneser_ney import FALLBACK_DISCOUNTS, estimate_discounts
from jlrlm.core.perplexity import perplexity
from jlrlm.models.slr.features import Morphs
from jlrlm.models.slr.model import SlrModel


def _known(bench: Bench, lm: jlrlm.LanguageModel) -> float:
    return round(lm.evaluate(bench.dataset("tr").path("test")).perplexity_known, 1)


def _bigram(bench: Bench, settings: Row, features: Any) -> jlrlm.LanguageModel:
    train, dev = map(bench.dataset("tr").path, ("train", "dev"))
    return plain_slr(bench, train, settings, order=2, dev=dev, features=features)


def _factored_backoff(bench: Bench) -> float:
    """Kneser-Ney whose history is the last word, then its last two letters, then nothing."""
    data = bench.dataset("tr")
    train, test = (
        [["<s>", *line.split(), "</s>"] for line in data.lines(s)] for s in ("train", "test")
    )
    ids: dict[str, int] = {}

    def events(sentences: list[list[str]]) -> np.ndarray:
        triples = ((a, f"-{a[-2:]}", b) for words in sentences for a, b in pairwise(words))
        return np.array(
            [[ids.setdefault(token, len(ids)) for token in triple] for triple in triples]
        )

    seen, asked = events(train), events(test)
    asked = asked[np.isin(asked[:, 2], seen[:, 2])]
    levels = []
    for first in range(3):  # Each level counts the distinct events of the one before.
        seen, counts = np.unique(seen[:, -(3 - first) :], axis=0, return_counts=True)
        levels.append((seen, counts))
    probs = np.full(len(asked), 1 / (len(seen) + 1))
    for ngrams, counts in reversed(levels):
        discounts = np.array([0, *(estimate_discounts(counts) or FALLBACK_DISCOUNTS)])[
            np.minimum(counts, 3)
        ]
        contexts, own = (
            (x[:, -ngrams.shape[1]] + 1) * (ngrams.shape[1] > 1) for x in (ngrams, asked)
        )
        totals, freed = (np.bincount(contexts, x, len(ids) + 1)[own] for x in (counts, discounts))
        kept = dict(zip(zip(contexts, ngrams[:, -1], strict=True), counts - discounts, strict=True))
        mass = np.array([kept.get(key, 0) for key in zip(own, asked[:, -1], strict=True)])
        probs = np.where(totals > 0, (mass + freed * probs) / np.maximum(totals, 1), probs)
    return round(perplexity(np.log10(probs).sum(), len(probs)), 1)


def table(bench: Bench) -> Iterator[Row]:
    """Table 4.9: features of Turkish words, in bigrams, before and after calibration."""
    kn = _known(bench, jlrlm.train(bench.dataset("tr").path("train"), model="kn", order=2))
    pruned = {"feature_types": 5, "feature_tokens": 20}
    cases: list[tuple[str, object, Row, str]] = [
        ("none", (), {}, "4.8%"),
        ("stem and affixes", "affixes", {}, "3.8%"),
        ("the same, cut off at 5 and 20", "affixes", pruned, "4.5%"),
        ("affixes", "affixes", {"stems": False}, "5.8%"),
        ("affixes, bag of 9 stems", "affixes", {"stems": False, "stem_bag": 9}, "6.0%"),
        ("Morfessor's stem and affixes", "morfessor", {}, "3.8%"),
        ("stem and affixes, of the predicted word too", "affixes", {"features_of": "both"}, ""),
    ]

    def row(name: str, score: float, theirs: str, calibrated: float | None = None) -> Row:
        gains = {"gain on kn": gain(score, kn), "the thesis's": theirs}
        return {"features": name, "perplexity": score, **gains, "calibrated": calibrated}

    yield row("Kneser-Ney", kn, "")
    yield row("factored back-off", _factored_backoff(bench), "1.9%")
    for name, features, settings, theirs in cases:
        raw, calibrated = (
            _known(bench, _bigram(bench, settings | own, features)) for own in (UNCALIBRATED, {})
        )
        yield row(name, raw, theirs, calibrated)


def norms(bench: Bench) -> Iterator[Row]:
    """Figure 4.5: the length of each history feature's column of L, against its count."""
    model = _bigram(bench, UNCALIBRATED, "affixes").model
    assert isinstance(model, SlrModel)
    counts, table = model.counts.counts[0], model.lexicon.table
    by_feature = np.bincount(table[table >= 0], counts[np.nonzero(table >= 0)[0]])
    lengths = np.linalg.norm(
        model.parameters.history @ np.linalg.qr(model.parameters.word).R.T, axis=1
    )
    tables = list(zip(model.features.templates, model.features.tables, strict=True))
    (keys, rows), scale = next((t, k.scales[0]) for k, t in tables if isinstance(k, Morphs))
    is_stem, has_row = model.lexicon.is_stem[keys], counts > 1
    kinds = {
        "words": (counts[has_row], lengths[tables[0][1][has_row]]),
        "stems": (by_feature[keys[is_stem]], scale * lengths[rows[is_stem]]),
        "suffixes": (by_feature[keys[~is_stem]], scale * lengths[rows[~is_stem]]),
    }
    with panels(bench.figures / "feature-norms.png") as axes:
        for name, points in kinds.items():
            axes.scatter(*points, s=5, alpha=0.4, linewidths=0, label=name)
        axes.set(xscale="log", xlabel="count in training", ylabel="l2 norm of its weights in L")
        axes.legend(frameon=False, markerscale=3)
    for name, (seen, own) in kinds.items():
        medians = {"median norm": own, "of those seen 20 times or more": own[seen >= 20]}
        cells = {column: round(float(np.median(x)), 1) for column, x in medians.items()}
        yield {"features": name, "number": len(own), **cells}
