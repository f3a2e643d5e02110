"""The Multi-Factor model: perplexity, adaptation, a small domain, and cost. All at order 3."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlrlm
from experiments.bench import Bench, Row, cpu_seconds
from jlrlm.formats.records import Reader

Table = list[dict[str, Any]]
HELD_OUT_GENRES = ("humor", "government", "mystery")


def rows_of(path: Path) -> Table:
    return [dict(record.row or {}) for record in Reader().records(path)]


def _genres(bench: Bench) -> list[Table]:
    return [rows_of(bench.dataset("genres").path(split)) for split in ("train", "dev", "test")]


def _of(genre: str, *tables: Table) -> list[Table]:
    return [[row for row in table if row["genre"] == genre] for table in tables]


def _interpolated(general: Table, own: Table, dev: Table) -> jlrlm.LanguageModel:
    """Kneser-Ney on the general text, mixed with Kneser-Ney on one value's."""
    return jlrlm.mix([jlrlm.train(text, model="kn") for text in (general, own)], dev=dev)


def _known(lm: jlrlm.LanguageModel, test: Table | Path) -> float:
    return round(lm.evaluate(test).perplexity_known, 1)


def perplexity(bench: Bench) -> Iterator[Row]:
    """With factors and without, and what the factors cost."""
    for name, factors in bench.chosen([("ami", "phase,role,site"), ("genres", "genre")]):
        data = bench.dataset(name)
        train, dev, test = (
            data.folder / f"factors-{split}.tsv.gz" if name == "ami" else data.path(split)
            for split in ("train", "dev", "test")
        )
        (plain_seconds, plain), (seconds, lm) = (
            cpu_seconds(partial(jlrlm.train, train, dev=dev, factors=names))
            for names in ("", factors)
        )
        yield {
            "corpus": name,
            "factors": factors,
            "kn": _known(jlrlm.train(train, model="kn"), test),
            "slr": _known(plain, test),
            "with factors": _known(lm, test),
            "values withheld": _known(lm.given(dict.fromkeys(lm.factors)), test),
            "CPU s": round(seconds),
            "times slr's": round(seconds / plain_seconds, 1),
        }


def adaptation(bench: Bench) -> Iterator[Row]:
    """Three genres are left out of training, and then each is adapted to."""
    train, dev, test = _genres(bench)
    general, general_dev = (
        [row for row in t if row["genre"] not in HELD_OUT_GENRES] for t in (train, dev)
    )
    training, lm = cpu_seconds(lambda: jlrlm.train(general, dev=general_dev, factors="genre"))
    for genre in HELD_OUT_GENRES:
        own, own_dev, own_test = _of(genre, train, dev, test)
        seconds, result = cpu_seconds(
            partial(jlrlm.adapt, lm, own, "genre", genre, dev=own_dev, add_words=True)
        )
        ours, theirs = (
            _known(result.model, own_test),
            _known(_interpolated(general, own, own_dev), own_test),
        )
        yield {
            "genre": genre,
            "tokens": sum(len(row["text"].split()) for row in own),
            "interpolated kn": theirs,
            "adapted slr": ours,
            "ratio": round(ours / theirs, 3),
            "CPU s": round(seconds, 1),
            "of training's": round(seconds / training, 2),
        }


def small_domain(bench: Bench) -> Iterator[Row]:
    """`science_fiction`, a hundredth of `genres`, trained together with all the others."""
    genre, (train, dev, test) = "science_fiction", _genres(bench)
    own, own_dev, own_test = _of(genre, train, dev, test)
    others = [row for row in train if row["genre"] != genre]
    yield {
        "model": "interpolated kn",
        "perplexity": _known(_interpolated(others, own, own_dev), own_test),
    }
    for weight in (1, 2):
        lm = jlrlm.train(train, dev=own_dev, factors="genre", weights={f"genre={genre}": weight})
        yield {"model": f"slr, the genre's weight {weight}", "perplexity": _known(lm, own_test)}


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
