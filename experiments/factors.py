"""The Multi-Factor model: perplexity, adaptation, a small domain, and cost. All at order 3."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlrlm
from experiments.ablation import UNCALIBRATED, gain, plain_slr
from experiments.bench import Bench, Row, cpu_seconds
from jlrlm.text.records import Reader

Table = list[dict[str, Any]]
SPLITS = ("train", "dev", "test")
HELD_OUT_GENRES = ("humor", "government", "mystery")


def rows_of(path: Path) -> Table:
    return [dict(record.row or {}) for record in Reader().records(path)]


def _genres(bench: Bench) -> list[Table]:
    return [rows_of(bench.dataset("genres").path(split)) for split in SPLITS]


def _of(genre: str, *tables: Table) -> list[Table]:
    return [[row for row in table if row["genre"] == genre] for table in tables]


def _known(lm: jlrlm.LanguageModel, test: Table | Path) -> float:
    return round(lm.evaluate(test).perplexity_known, 1)


def _kn(text: Table | Path) -> jlrlm.LanguageModel:
    return jlrlm.train(text, model="kn")


def perplexity(bench: Bench) -> Iterator[Row]:
    """With factors and without, and what the factors cost."""
    for name, factors in bench.chosen([("ami", "phase,role,site"), ("genres", "genre")]):
        data = bench.dataset(name)
        train, dev, test = (
            data.folder / f"factors-{split}.tsv.gz" if name == "ami" else data.path(split)
            for split in SPLITS
        )
        (plain_seconds, plain), (seconds, lm) = (
            cpu_seconds(partial(plain_slr, bench, train, dev=dev, factors=names, checkpoints=None))
            for names in ("", factors)
        )
        yield {
            "corpus": name,
            "factors": factors,
            "kn": _known(_kn(train), test),
            "slr": _known(plain, test),
            "with factors": _known(lm, test),
            "values withheld": _known(lm.given(dict.fromkeys(lm.factors)), test),
            "CPU s": round(seconds),
            "times slr's": round(seconds / plain_seconds, 1),
        }


def adaptation(bench: Bench) -> Iterator[Row]:
    """Three genres are left out of training. Each is adapted to, or mixed in as a second model."""
    train, dev, test = _genres(bench)
    general, general_dev = (
        [row for row in t if row["genre"] not in HELD_OUT_GENRES] for t in (train, dev)
    )
    training, lm = cpu_seconds(
        partial(plain_slr, bench, general, dev=general_dev, factors="genre", checkpoints=None)
    )
    base, general_kn = lm.given(genre=None), _kn(general)
    for genre in HELD_OUT_GENRES:
        own, own_dev, own_test = _of(genre, train, dev, test)
        seconds, result = cpu_seconds(
            partial(jlrlm.adapt, lm, own, "genre", genre, dev=own_dev, add_words=True)
        )
        own_kn, own_slr = _kn(own), plain_slr(bench, own, dev=own_dev)
        mixtures = {
            "kn + own kn": [general_kn, own_kn],
            "base + own kn": [base, own_kn],
            "base + own slr": [base, own_slr],
        }
        mixed = {
            name: _known(jlrlm.mix(parts, dev=own_dev), own_test)
            for name, parts in mixtures.items()
        }
        adapted = _known(result.model, own_test)
        yield {
            "genre": genre,
            "tokens": sum(len(row["text"].split()) for row in own),
            **mixed,
            "adapted": adapted,
            "gain on the best mixture": gain(adapted, min(mixed.values())),
            "CPU s, share of training's": round(seconds / training, 2),
        }


def small_domain(bench: Bench) -> Iterator[Row]:
    """Table 5.4: `science_fiction`, a hundredth of `genres`, trained with all the others."""
    genre, (train, dev, test) = "science_fiction", _genres(bench)
    own, own_dev, own_test = _of(genre, train, dev, test)
    own_kn, others_kn = _kn(own), _kn([row for row in train if row["genre"] != genre])
    interpolated = _known(jlrlm.mix([others_kn, own_kn], dev=own_dev), own_test)

    def row(model: str, lm: jlrlm.LanguageModel) -> Row:
        score = _known(lm, own_test)
        return {"model": model, "perplexity": score, "gain": gain(score, interpolated)}

    yield {"model": "kn + own kn", "perplexity": interpolated, "gain": ""}
    raw = plain_slr(bench, train, UNCALIBRATED, dev=own_dev, factors="genre")
    yield row("slr with factors, uncalibrated", raw)
    yield row("slr", plain := plain_slr(bench, train, dev=own_dev))
    yield row("slr + own kn", jlrlm.mix([plain, own_kn], dev=own_dev))
    yield row("slr with factors", plain_slr(bench, train, dev=own_dev, factors="genre"))


def many_values(bench: Bench) -> Iterator[Row]:
    """One factor that cuts `ami-200k` into ever more stretches, trained for one epoch."""
    data, table, model = (
        bench.dataset("ami-200k"),
        bench.scratch / "t.tsv",
        bench.scratch / "lm.jlm",
    )
    lines = list(data.lines("train"))
    for count in (10, 100, 1000):
        values = np.arange(len(lines)) * count // len(lines)
        table.write_text(
            "part\ttext\n"
            + "".join(f"{v}\t{line}\n" for v, line in zip(values, lines, strict=True)),
            "utf-8",
        )
        cost = bench.jlrlm(
            "train",
            table,
            "-o",
            model,
            "--factors",
            "part",
            "--dev",
            data.path("dev"),
            "--set",
            "epochs=1",
        )
        pairs = jlrlm.load(model).info()["sparse_weights"]
        yield {
            "values": count,
            "sparse weights": pairs,
            "CPU s": round(cost.cpu_seconds, 1),
            "peak GB": round(cost.peak_gb, 2),
        }
