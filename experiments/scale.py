"""Large synthetic corpora, several cores and devices, and whole distributions inside `jit`."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

import jlrlm
from experiments.ablation import PLAIN_FLAGS
from experiments.bench import Bench, Cost, Row, cpu_seconds, fair_perplexity, median_cost, pinned
from experiments.synthetic import synthetic
from jlrlm.text.corpus import Corpus

OPTIONS = {"kn": [], "plre": [], "slr": ["--set", "epochs=1", *PLAIN_FLAGS]}
SMALL, LARGE, LARGEST = 3_000_000, 30_000_000, 100_000_000
ENOUGH = ["--order", 5, "--set", "epochs=2", "--set", "rank=64", *PLAIN_FLAGS]


def _train(bench: Bench, model: str, tokens: int) -> Cost:
    dev = [] if model == "kn" else ["--dev", synthetic(bench, 50_000, seed=1)]
    files = [synthetic(bench, tokens), "-o", bench.scratch / "lm.jlm", *dev]
    return bench.jlrlm("train", *files, "--model", model, *OPTIONS[model])


def growth(bench: Bench) -> Iterator[Row]:
    """The whole `jlrlm train` command on 3M and 30M synthetic tokens; `slr` for one epoch."""
    for (model,) in bench.chosen((model,) for model in OPTIONS):
        small, large = (_train(bench, model, tokens) for tokens in (SMALL, LARGE))
        yield {
            "model": model,
            "3M: CPU s": round(small.cpu_seconds, 1),
            "30M: CPU s": round(large.cpu_seconds, 1),
            "time ratio": round(large.cpu_seconds / small.cpu_seconds, 1),
            "3M: GB": round(small.peak_gb, 2),
            "30M: GB": round(large.peak_gb, 2),
            "memory ratio": round(large.peak_gb / small.peak_gb, 1),
        }


def largest(bench: Bench) -> Iterator[Row]:
    """Trigram models of 100M synthetic tokens, beside `lmplz`."""
    # So many draws from a closed vocabulary leave no word that is seen once.
    arpa, options = bench.scratch / "kenlm.arpa", ["--discount_fallback"] * (not bench.quick)
    peer = bench.lmplz(synthetic(bench, LARGEST), 3, arpa, *options)
    for (model,) in bench.chosen([("kn",), ("plre",)]):
        ours = _train(bench, model, LARGEST)
        yield {
            "model": model,
            "CPU s": round(ours.cpu_seconds),
            "lmplz CPU s": round(peer.cpu_seconds),
            "ratio": round(ours.cpu_seconds / peer.cpu_seconds, 2),
            "peak GB": round(ours.peak_gb, 1),
            "file GB": round((bench.scratch / "lm.jlm").stat().st_size / 1e9, 2),
        }


def cores(bench: Bench) -> Iterator[Row]:
    """`slr` on `ptb` at order 5, on one core and on two. Do not pin this one."""
    data, model = bench.dataset("ptb"), bench.scratch / "lm.jlm"
    train, dev, test = (data.for_kenlm(s, bench.scratch) for s in ("train", "dev", "test"))
    with pinned(1):
        peer = median_cost(bench.lmplz(train, 5, bench.scratch / "kenlm.arpa") for _ in range(3))
    alone = None
    for count in (1, 2):
        with pinned(count):
            ours = bench.jlrlm("train", train, "-o", model, "--dev", dev, *ENOUGH)
        alone = alone or ours
        yield {
            "cores": count,
            "perplexity": round(fair_perplexity(jlrlm.load(model).evaluate(test), data), 1),
            "CPU s": round(ours.cpu_seconds, 1),
            "over lmplz's": round(ours.cpu_seconds / peer.cpu_seconds, 1),
            "wall s": round(ours.wall_seconds, 1),
            "speed-up": round(alone.wall_seconds / ours.wall_seconds, 2),
        }


def devices(bench: Bench) -> Iterator[Row]:
    """`slr` on `ami` 100k, trained on one, two and four virtual CPU devices."""
    data, model = bench.dataset("ami-100k"), bench.scratch / "lm.jlm"
    for count in (1, 2, 4):
        files = [data.path("train"), "--dev", data.path("dev"), "-o", model]
        bench.jlrlm("train", *files, "--devices", count)
        result = jlrlm.load(model).evaluate(data.path("test"))
        yield {"devices": count, "perplexity": round(fair_perplexity(result, data), 2)}


def distributions(bench: Bench) -> Iterator[Row]:
    """Whole distributions for 1,000 histories of a `ptb` model, beside `kenlm` word by word."""
    import kenlm

    data, arpa = bench.dataset("ptb"), bench.scratch / "lm.arpa"
    train, test = (data.for_kenlm(split, bench.scratch) for split in ("train", "test"))
    (lm := jlrlm.train(train, model="kn")).export(arpa)
    corpus = Corpus.encode([line.split() for line in test.read_text().splitlines()], lm.vocabulary)
    histories = corpus.histories(2, np.arange(min(1000, len(corpus))))
    histories = histories._replace(words=histories.last(2, len(lm.vocabulary)))
    peer, words = kenlm.Model(str(arpa)), list(lm.vocabulary)

    def word_by_word(history: np.ndarray) -> list[float]:
        state, after = kenlm.State(), kenlm.State()
        peer.NullContextWrite(state)
        for word in history[history >= 0]:
            peer.BaseScore(state, words[word], after)
            state, after = after, state
        return [peer.BaseScore(state, word, after) for word in words]

    theirs, expected = cpu_seconds(lambda: [word_by_word(row) for row in histories.words])
    scorer, jitted = lm.scorer(), jax.jit(lambda scorer, words: scorer(words))
    ways: dict[str, Callable[[], np.ndarray]] = {
        "scorer, inside jit": lambda: np.asarray(jitted(scorer, histories.words)),
        "next_log_probs, in NumPy": lambda: lm.model.next_log_probs(histories),
    }
    for name, way in ways.items():
        found, ours = way(), np.median([cpu_seconds(way)[0] for _ in range(9)])
        error = np.abs(found / np.log(10) - expected)[np.isfinite(found)].max()
        yield {
            "way": name,
            "CPU ms": round(1000 * ours),
            "kenlm's": round(1000 * theirs),
            "times faster": round(theirs / ours),
            "largest difference": f"{error:.0e}",
        }
