"""ARPA files, judged by KenLM's own programs."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.special

import jlrlm
from experiments.ablation import PLAIN_FLAGS
from experiments.bench import Bench, Row, cpu_seconds, measure, median_cost
from jlrlm.core.backoff import BackoffModel
from jlrlm.text.corpus import Corpus
from jlrlm.text.vocabulary import UNK


def _entries(path: Path) -> dict[str, list[float]]:
    rows = (line.split("\t") for line in path.read_text("utf-8").split("\n") if "\t" in line)
    return {words: [float(p) * (words != "<s>"), *map(float, rest)] for p, words, *rest in rows}


def parity(bench: Bench) -> Iterator[Row]:
    """An exported `kn` model against the file that `lmplz` writes, entry by entry."""
    names = ["ami-25k", "ami-100k", "tr", "vi", "yue", "tl", "ps"]
    cases = [(name, 3, "") for name in names] + [("ami-100k", 5, "0 1 1"), ("ami-25k", 3, "1 2")]
    ours, theirs = bench.scratch / "ours.arpa", bench.scratch / "theirs.arpa"
    for name, order, cuts in bench.chosen(cases):
        text = bench.dataset(name).for_kenlm("train", bench.scratch)
        bench.lmplz(text, order, theirs, *(["--prune", *cuts.split()] if cuts else []))
        jlrlm.train(text, model="kn", order=order, settings={"prune": cuts}).export(ours)
        found, expected = _entries(ours), _entries(theirs)
        gaps = (
            abs(a - b) for gram in found for a, b in zip(found[gram], expected[gram], strict=True)
        )
        yield {
            "corpus": name,
            "order": order,
            "cut-offs": cuts,
            "entries": len(found),
            "in lmplz's": len(expected),
            "largest difference": f"{max(gaps):.0e}",
        }


def conversion(bench: Bench) -> Iterator[Row]:
    """`slr` exported at multiples of Kneser-Ney's size, and scored by KenLM's `query`."""
    cases = [
        ("ami-100k", "words", 3, [(0.5, ""), (1, ""), (1, "kaldi"), (4, "")]),
        ("ami-100k", "words", 5, [(1, "")]),
        ("ami-100k", "chars", 6, [(1, "")]),
        ("ami-100k", "500", 6, [(1, "")]),
        ("ptb", "words", 3, [(1, ""), (4, "")]),
        ("ru", "words", 3, [(1, "")]),
    ]
    model, arpa, split = (bench.scratch / name for name in ("lm.jlm", "lm.arpa", "test.txt"))
    for name, tokens, order, exports in bench.chosen(cases):
        train, dev, test = (
            bench.dataset(name).for_kenlm(s, bench.scratch) for s in ("train", "dev", "test")
        )
        training = bench.jlrlm(
            "train",
            train,
            "--dev",
            dev,
            "-o",
            model,
            "--order",
            order,
            "--tokens",
            tokens,
            *PLAIN_FLAGS,
        )
        baseline = jlrlm.train(train, model="kn", order=order, tokens=tokens)
        lines = (
            " ".join(baseline.tokenizer.split(line))
            for line in test.read_text("utf-8").splitlines()
        )
        split.write_text("".join(f"{line}\n" for line in lines), "utf-8")
        size = sum(baseline.export(arpa).ngrams)
        theirs = bench.query(arpa, split)[1]
        for share, decoder in exports:
            cost = bench.jlrlm(
                "export",
                model,
                "-o",
                arpa,
                "--size",
                int(share * size),
                *["--for", decoder] * bool(decoder),
            )
            ours = _by_cheaper_path(arpa, split) if decoder else bench.query(arpa, split)[1]
            yield {
                "corpus": name,
                "tokens": f"{tokens} pieces" if tokens.isdecimal() else tokens,
                "order": order,
                "size": f"{share:g}" + f", for {decoder}" * bool(decoder),
                "entries": int(share * size),
                "Kneser-Ney": float(f"{theirs:.4g}"),
                "exported slr": float(f"{ours:.4g}"),
                "CPU s": round(cost.cpu_seconds),
                "times training": round(cost.cpu_seconds / training.cpu_seconds, 1),
                "peak GB": round(cost.peak_gb, 1),
            }


def _by_cheaper_path(arpa: Path, text: Path) -> float:
    """Perplexity if each n-gram may take its back-off path instead, renormalised."""
    table = jlrlm.load(arpa).model
    assert isinstance(table, BackoffModel)
    listed, index = list(table.listed), table.index
    for depth in range(1, table.order):
        path = (
            table.backoffs[depth - 1][index.contexts(depth)]
            + listed[depth - 1][index.suffixes[depth]]
        )
        listed[depth] = np.maximum(listed[depth], path)
    table = replace(table, listed=tuple(listed))
    corpus = Corpus.encode(
        [line.split() for line in text.read_text("utf-8").splitlines()], table.vocabulary
    )
    known, total = np.flatnonzero(corpus.targets != UNK), 0.0
    for at in np.array_split(known, len(known) // 256):
        log_probs = scipy.special.log_softmax(
            table.next_log_probs(corpus.histories(table.window, at)), axis=1
        )
        total += log_probs[np.arange(len(at)), corpus.targets[at]].sum(dtype=float)
    return float(np.exp(-total / len(known)))


def cost(bench: Bench) -> Iterator[Row]:
    """Writing, reading and scoring an ARPA file of `ru` at order 3, against KenLM."""
    import kenlm

    data, arpa = bench.dataset("ru"), bench.scratch / "lm.arpa"
    text, lines = data.for_kenlm("train", bench.scratch), list(data.lines("test"))

    def row(job: str, ours: float, peer: str, theirs: float) -> Row:
        seconds = {"CPU s": round(ours, 3), "peer": peer, "its CPU s": round(theirs, 3)}
        return {"job": job, **seconds, "ratio": round(ours / theirs, 2)}

    pairs = [
        (bench.jlrlm("train", text, "--model", "kn", "-o", arpa), bench.lmplz(text, 3, arpa))
        for _ in range(3)
    ]
    ours, theirs = (median_cost(costs).cpu_seconds for costs in zip(*pairs, strict=True))
    yield row("text to ARPA", ours, "lmplz", theirs)

    loads = (
        "import jlrlm, sys; jlrlm.load(sys.argv[1])",
        "import kenlm, sys; kenlm.Model(sys.argv[1])",
    )
    ours, theirs = (measure(sys.executable, "-c", code, arpa).cpu_seconds for code in loads)
    yield row("reading ARPA", ours, "kenlm.Model", theirs)

    lm, peer = jlrlm.load(arpa), kenlm.Model(str(arpa))
    jobs = (
        lambda: len(lm.score(lines)),
        lambda: len([list(peer.full_scores(line)) for line in lines]),
    )
    ours, theirs = (sorted(cpu_seconds(job)[0] for _ in range(5))[2] for job in jobs)
    yield row("scoring the test text", ours, "full_scores", theirs)
