"""The bigrams of chapter 4 of Hutchinson (2013) on our corpora, before and after calibration."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import jlrlm
from experiments.ablation import UNCALIBRATED, best_on, gain, plain_slr
from experiments.bench import Bench, Row, fair_perplexity
from experiments.trials import spell

L1_GRID = (0.3, 0.5, 0.7)


def _bigrams(bench: Bench, name: str, thesis_gain: str) -> Row:
    """`S + L` beside the thesis's two baselines, and then with our calibration on both sides."""
    data = bench.dataset(name)
    text, dev = data.path("train"), data.path("dev")
    train = partial(jlrlm.train, text, order=2, vocab=data.word_list)
    slr = partial(plain_slr, bench, text, order=2, vocab=data.word_list)
    # At order 2 and with alpha=1, `tree` is the convex exponential model with no low-rank part.
    exponential = (
        train(model="tree", settings={"penalty": "l1", "alpha": 1, "strength": strength})
        for strength in bench.few(L1_GRID)
    )
    models = (
        train(model="kn"),
        best_on(dev, exponential),
        slr(UNCALIBRATED, dev=dev),
        slr({"rank": 0}, dev=dev),
        slr(dev=dev),
    )
    kn, l1, raw, sparse, calibrated = (
        round(fair_perplexity(lm.evaluate(data.path("test")), data), 1) for lm in models
    )
    return {
        "kn": kn,
        "l1 alone": l1,
        "S + L": raw,
        "gain on kn": gain(raw, kn),
        "the thesis's": thesis_gain,
        "calibrated S": sparse,
        "calibrated S + L": calibrated,
        "gain on calibrated S": gain(calibrated, sparse),
    }


def sizes(bench: Bench) -> Iterator[Row]:
    """Table 4.2: bigrams on three sizes of `ami`, with 5,000 words."""
    for size, theirs in bench.chosen([("25k", "5.6%"), ("100k", "9.5%"), ("200k", "8.4%")]):
        yield {"tokens": size} | _bigrams(bench, f"ami-{size}-5k", theirs)


def languages(bench: Bench) -> Iterator[Row]:
    """Table 4.5: bigrams on five languages."""
    cases = [("yue", "8.3%"), ("ps", "8.2%"), ("tr", "4.8%"), ("tl", "8.4%"), ("vi", "5.9%")]
    for name, theirs in bench.chosen(cases):
        yield {"corpus": name} | _bigrams(bench, name, theirs)


def sparsity(bench: Bench) -> Iterator[Row]:
    """The share of the seen n-grams whose sparse weight is zero, in trigrams of `ami-100k`."""
    data = bench.dataset("ami-100k")
    calibrations: list[Row] = [UNCALIBRATED, {"stay_sparse": True}, {"sparsity": 0}, {}]
    for l1, own in product((0.6, 1.0), calibrations):
        lm = plain_slr(bench, data.path("train"), own | {"l1": l1}, dev=data.path("dev"))
        info = lm.info()
        yield {
            "settings": spell({"l1": l1} | own),
            "zeros in S": f"{1 - info['sparse_weights'] / sum(info['ngrams'][1:]):.1%}",
            "perplexity": round(lm.evaluate(data.path("test")).perplexity_known, 1),
        }


def nearest(bench: Bench) -> Iterator[Row]:
    """Table 4.3: nearest neighbours in a bigram of `ami-200k`."""
    data = bench.dataset("ami-200k")
    lm = plain_slr(bench, data.path("train"), order=2, dev=data.path("dev"))
    for word in ("would", "but", "of", "know", "one", "button"):
        found = {
            space: jlrlm.neighbors(lm, word, 5, space=space, min_count=20)
            for space in ("history", "prediction")
        }
        yield {"word": word} | {
            f"as {space}": ", ".join(n.word for n in own) for space, own in found.items()
        }
