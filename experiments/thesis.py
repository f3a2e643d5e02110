"""The tables of chapter 4 of Hutchinson (2013) on our corpora, by the fast trainer."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

import jlrlm
from experiments.bench import Bench, Row, fair_perplexity
from jlrlm.analysis.multiwords import COMBINATIONS, METHODS, SPARSE_SETTINGS
from jlrlm.core.kneser_ney import FALLBACK_DISCOUNTS, estimate_discounts
from jlrlm.core.perplexity import perplexity


def _bigram(bench: Bench, name: str, **options: Any) -> float:
    data = bench.dataset(name)
    lm = jlrlm.train(
        data.path("train"), order=2, dev=data.path("dev"), vocab=data.word_list, **options
    )
    return round(fair_perplexity(lm.evaluate(data.path("test")), data), 1)


def sizes(bench: Bench) -> Iterator[Row]:
    """Table 4.2: bigrams on three sizes of `ami`, with 5,000 words."""
    for size, theirs in bench.chosen([("25k", "5.6%"), ("100k", "9.5%"), ("200k", "8.4%")]):
        name = f"ami-{size}-5k"
        kn, slr = _bigram(bench, name, model="kn"), _bigram(bench, name)
        sparse = _bigram(bench, name, settings={"rank": 0})
        yield {
            "tokens": size,
            "slr": slr,
            "S alone": sparse,
            "kn": kn,
            "gain on kn": f"{1 - slr / kn:.1%}",
            "the thesis's": theirs,
        }


def nearest(bench: Bench) -> Iterator[Row]:
    """Table 4.3: nearest neighbours in a bigram of `ami-200k`."""
    data = bench.dataset("ami-200k")
    lm = jlrlm.train(data.path("train"), order=2, dev=data.path("dev"))
    for word in ("would", "but", "of", "know", "one", "button"):
        found = {
            s: jlrlm.neighbors(lm, word, 5, space=s, min_count=20)
            for s in ("history", "prediction")
        }
        yield {"word": word} | {
            f"as {s}": ", ".join(n.word for n in own) for s, own in found.items()
        }


def languages(bench: Bench) -> Iterator[Row]:
    """Table 4.5: bigrams on five languages."""
    for name, theirs in bench.chosen(
        [("yue", "8.3%"), ("ps", "8.2%"), ("tr", "4.8%"), ("tl", "8.4%"), ("vi", "5.9%")]
    ):
        kn, slr = _bigram(bench, name, model="kn"), _bigram(bench, name)
        yield {
            "corpus": name,
            "kn": kn,
            "slr": slr,
            "gain": f"{1 - slr / kn:.1%}",
            "the thesis's": theirs,
        }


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


def morphology(bench: Bench) -> Iterator[Row]:
    """Table 4.9: features of Turkish words, in bigrams; and the best in a trigram."""
    kn, pruned = _bigram(bench, "tr", model="kn"), {"feature_types": 5, "feature_tokens": 20}
    cases: list[tuple[str, object, Row, str]] = [
        ("none", (), {}, "4.8%"),
        ("stem and affixes", "affixes", {}, "3.8%"),
        ("the same, cut off at 5 and 20", "affixes", pruned, "4.5%"),
        ("affixes", "affixes", {"stems": False}, "5.8%"),
        ("affixes, bag of 9 stems", "affixes", {"stems": False, "stem_bag": 9}, "6.0%"),
        ("Morfessor's stem and affixes", "morfessor", {}, "3.8%"),
        ("stem and affixes, of the predicted word too", "affixes", {"features_of": "both"}, ""),
    ]
    rows = [("Kneser-Ney", kn, ""), ("factored back-off", _factored_backoff(bench), "1.9%")]
    rows += [
        (name, _bigram(bench, "tr", features=f, settings=s), theirs) for name, f, s, theirs in cases
    ]
    for name, ours, theirs in rows:
        yield {
            "features": name,
            "perplexity": ours,
            "gain on kn": f"{1 - ours / kn:.1%}",
            "the thesis's": theirs,
        }
    data = bench.dataset("tr")
    lm = jlrlm.train(data.path("train"), dev=data.path("dev"), features="affixes")
    yield {
        "features": "stem and affixes, order 3",
        "perplexity": round(lm.evaluate(data.path("test")).perplexity_known, 1),
    }


def multiwords(bench: Bench) -> Iterator[Row]:
    """Tables 4.11 and 4.12: lists of 500 multiwords, by their precision and their perplexity."""
    thesis = {
        "vi": {
            "sparse": "0.4%",
            "product": "0.4%",
            "frequency": "-7.0%",
            "vote": "0.4%",
            "zipper": "0.5%",
        },
        "yue": {
            "sparse": "1.5%",
            "product": "2.6%",
            "frequency": "-8.0%",
            "vote": "2.4%",
            "zipper": "3.0%",
        },
    }
    for name, theirs in thesis.items():
        data = bench.dataset(name)
        text, test = data.path("train"), data.path("test")
        model = jlrlm.train(text, order=2, dev=data.path("dev"), settings=SPARSE_SETTINGS)
        lists = {m: jlrlm.multiwords(text, methods=m, model=model) for m in METHODS}
        lists |= {c: jlrlm.multiwords(text, combine=c, model=model) for c in COMBINATIONS}
        curves = {
            method: found.precision(data.folder / "words.txt") for method, found in lists.items()
        }
        before = jlrlm.Multiwords(()).perplexity(text, test)
        for method, found in lists.items():
            after = found.perplexity(text, test)
            yield {
                "corpus": name,
                "method": method,
                "precision": f"{curves[method][-1]:.1%}",
                "perplexity": round(after, 1),
                "gain": f"{1 - after / before:.1%}",
                "the thesis's": theirs[method],
                "Spearman with product": round(found.correlation(lists["product"]), 2),
            }
