"""Test perplexity of `kn` beside KenLM, and of `slr` beside `kn`."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import jlrlm
from experiments.ablation import PLAIN
from experiments.bench import Bench, Row, cpu_seconds, fair_perplexity
from jlrlm.models.slr.settings import SlrSettings

AMI_SIZES = [f"ami-{size}" for size in ("25k", "100k", "200k", "all")]
LANGUAGES = ["vi", "yue", "tl", "ps", "tr"]
SMALL = [("ami-25k", 3), ("ami-100k", 2), ("ami-100k", 3), ("ami-100k", 5), ("ami-200k", 3)] + [
    (name, 3) for name in LANGUAGES
]


def kn_parity(bench: Bench) -> Iterator[Row]:
    """`kn` against KenLM at orders 2 to 5, on dev and test, with and without unknown words."""
    names = ["ptb", *AMI_SIZES, *(f"{name}-5k" for name in AMI_SIZES), *LANGUAGES, "ru", "nbest"]
    for (name,) in bench.chosen((name,) for name in names):
        data, arpa = bench.dataset(name), bench.scratch / "kenlm.arpa"
        row: Row = {"corpus": name}
        ratios = []
        for order in (2, 3, 4, 5):
            padding = ["--vocab_pad", 5002] if data.word_list else []
            bench.lmplz(data.for_kenlm("train", bench.scratch), order, arpa, *padding)
            lm = jlrlm.train(data.path("train"), model="kn", order=order, vocab=data.word_list)
            for split in ("dev", "test"):
                ours = lm.evaluate(data.path(split))
                including, excluding = bench.query(arpa, data.for_kenlm(split, bench.scratch))
                ratios.append(ours.perplexity / including)
                if not data.word_list:  # There, KenLM's "unknown" words are listed ones.
                    ratios.append(fair_perplexity(ours, data) / excluding)
            row[f"order {order}"] = round(ours.perplexity, 2)
        yield row | {"largest difference from KenLM": f"{max(abs(r - 1) for r in ratios):.5%}"}


def _against_kn(
    bench: Bench, name: str, order: int, **options: Any
) -> tuple[Row, jlrlm.LanguageModel]:
    data = bench.dataset(name)
    train = partial(jlrlm.train, data.path("train"), order=order)
    seconds, lm = cpu_seconds(partial(train, dev=data.path("dev"), **options))
    ours, theirs = (
        fair_perplexity(m.evaluate(data.path("test")), data) for m in (lm, train(model="kn"))
    )
    scores = {"kn": round(theirs, 1), "slr": round(ours, 1), "ratio": round(ours / theirs, 3)}
    return {"corpus": name, "order": order, **scores, "CPU s": round(seconds)}, lm


def slr_default(bench: Bench) -> Iterator[Row]:
    """`slr` with only its order and dev text given."""
    for name, order in bench.chosen([*SMALL, ("ptb", 3), ("ptb", 5)]):
        row, lm = _against_kn(bench, name, order)
        assert lm.summary
        row["chose"] = ", ".join(key for key in PLAIN if lm.summary.settings[key])
        if row["chose"]:
            row["slr without that"] = _against_kn(bench, name, order, settings=PLAIN)[0]["slr"]
        yield row


def slr_tuned(bench: Bench) -> Iterator[Row]:
    """`slr` with `--tune`, starting from the defaults; and on `ptb` also from a larger model."""
    cases: list[tuple[str, int, int, Row]] = [(name, order, 8, {}) for name, order in SMALL]
    cases += [
        ("ptb", 3, 2, {}),
        ("ptb", 5, 2, {}),
        ("ptb", 5, 2, {"bag": 24, "rank": 256, "samples": 512}),
    ]
    for name, order, trials, settings in bench.chosen(cases):
        row, lm = _against_kn(bench, name, order, budget=trials, settings=settings)
        assert lm.summary
        by_statistics = {key: lm.summary.settings[key] for key in PLAIN}
        start = SlrSettings().updated(by_statistics | settings)
        defaults = start.resolved(lm.summary.words + lm.summary.sentences).values()
        chosen = {
            key: value for key, value in lm.summary.settings.items() if value != defaults[key]
        }
        spelled = [" ".join(f"{k}={v}" for k, v in group.items()) for group in (settings, chosen)]
        yield row | {"trials": trials, "given": spelled[0], "chosen": spelled[1]}


def slr_hard_cases(bench: Bench) -> Iterator[Row]:
    """Where `slr` has little to gain: a few lines, characters, and repeated text. No dev text."""
    data = bench.dataset("ami-100k")
    lines = list(data.lines("train"))
    test = list(islice(data.lines("test"), 3000))
    cases: list[tuple[str, list[str], Row]] = [
        ("20 lines", lines[:20], {}),
        ("400 lines", lines[:400], {}),
        ("200 lines, 50 times over", lines[:200] * 50, {}),
        ("characters, order 8", lines, {"tokens": "chars", "order": 8}),
    ]
    for name, text, options in bench.chosen(cases):
        theirs, ours = (
            jlrlm.train(text, model=model, **options).evaluate(test).perplexity_known
            for model in ("kn", "slr")
        )
        scores = {"kn": round(theirs, 2), "slr": round(ours, 2), "ratio": round(ours / theirs, 3)}
        yield {"text from ami-100k": name, **scores}


def smoothers(bench: Bench) -> Iterator[Row]:
    """The classical smoothers at order 3, with any setting tuned on dev."""
    cases: list[tuple[str, Row]] = [
        ("additive", {}),
        ("additive", {"base": "lower"}),
        ("katz", {}),
        ("wb", {}),
        ("wb", {"form": "backoff"}),
        ("jm", {}),
        ("absolute", {}),
        ("kn", {"discounts": "plain"}),
        ("kn", {"form": "backoff"}),
        ("kn", {}),
    ]
    for model, settings in bench.chosen(cases):
        row: Row = {"model": model, "settings": " ".join(f"{k}={v}" for k, v in settings.items())}
        for data in map(bench.dataset, ("ami-100k", "ptb")):
            budget = 5 if model in ("additive", "katz") else None
            lm = jlrlm.train(
                data.path("train"),
                model=model,
                dev=data.path("dev"),
                settings=settings,
                budget=budget,
            )
            row[data.name] = round(fair_perplexity(lm.evaluate(data.path("test")), data), 1)
        yield row
