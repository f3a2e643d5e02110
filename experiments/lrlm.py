"""The tables and the figure of Hutchinson (2013, chapter 3), on public corpora."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import jlrlm
from experiments.bench import Bench, Row
from experiments.trials import Trials, spell
from jlrlm.text.records import Reader

PAPER: Row = {"recipe": "paper"}
TARGET, TARGET_WORDS = "reviews", 5000
MIXTURES = ["B2", "B3", "LR2", "B2+LR2", "G3", "G3+B2", "G3+B3", "G3+LR2", "G3+B2+LR2", "G3+B3+LR2"]


def recipes(bench: Bench) -> Iterator[Row]:
    """`lrlm` on `ami-100k` under each recipe, alone and mixed with Kneser-Ney."""
    trials = Trials(bench.dataset("ami-100k"))
    baselines = {order: trials.train("kn", order) for order in (2, 3)}
    variants: dict[int, list[Row]] = {
        2: [
            PAPER | {"alpha": 0.1},
            PAPER,
            PAPER | {"restarts": 10},
            PAPER | {"sparse": True},
            {},
            {"restarts": 4},
            {"sparse": True},
        ],
        3: [PAPER | {"alpha": 60}, {}, {"sparse": True}],
    }
    for label, order in bench.chosen([("bigram", 2), ("trigram", 3)]):
        yield {"order": label, "model": "kn", "alone": trials.perplexity(baselines[order])}
        for settings in variants[order]:
            seconds, lm = trials.timed_warm("lrlm", order, **settings)
            yield {
                "order": label,
                "model": f"lrlm {spell(settings)}".strip(),
                "alone": trials.perplexity(lm),
                **{f"+ kn {n}": trials.mixed(lm, kn) for n, kn in baselines.items()},
                "CPU s": round(seconds, 1),
            }


def ranks(bench: Bench) -> Iterator[Row]:
    """Dev perplexity of the `lrlm` bigram on `ami-100k` by rank (the thesis's figure 3.2)."""
    data = bench.dataset("ami-100k")
    ranks = bench.few([16, 32, 64, 128, 256, 512])
    sweep = partial(jlrlm.sweep_ranks, data.path("train"), data.path("dev"), ranks)
    for paper, ours in zip(
        sweep(settings=PAPER), sweep(plot=bench.figures / "lrlm-ranks.png"), strict=True
    ):
        scores = {"paper": paper.perplexity, "default": ours.perplexity, "kn": ours.kneser_ney}
        yield {"rank": ours.rank} | {name: round(score, 1) for name, score in scores.items()}


def adaptation(bench: Bench) -> Iterator[Row]:
    """Small in-domain models mixed with a general trigram, on `genres` (the thesis's table 3.2)."""
    texts = defaultdict(list)
    for split in ("train", "dev", "test"):
        for line in Reader().records(bench.dataset("genres").path(split)):
            texts[split, line.row and line.row["genre"] == TARGET].append(line.text)
    own, dev, test = (texts[split, True] for split in ("train", "dev", "test"))
    words = jlrlm.train(own, model="kn", order=1, vocab_size=TARGET_WORDS).vocabulary.words
    train = partial(jlrlm.train, vocab=words, dev=dev)
    models = {f"B{order}": train(own, model="kn", order=order) for order in (2, 3)}
    models["G3"] = train(texts["train", False], model="kn")

    def best_rank(settings: Row) -> jlrlm.LanguageModel:
        lms = (
            train(own, model="lrlm", order=2, settings=settings | {"rank": r})
            for r in (32, 128, 256)
        )
        return min(lms, key=lambda lm: lm.evaluate(dev).perplexity_known)

    def perplexity(parts: list[jlrlm.LanguageModel]) -> float:
        lm = jlrlm.mix(parts, dev=dev) if len(parts) > 1 else parts[0]
        return round(lm.evaluate(test).perplexity_known, 1)

    low_rank = {"paper": best_rank(PAPER | {"restarts": 10}), "default": best_rank({})}
    for name in MIXTURES:
        yield {"model": name} | {
            recipe: perplexity([models.get(part, lm) for part in name.split("+")])
            for recipe, lm in low_rank.items()
        }


def components(bench: Bench) -> Iterator[Row]:
    """Components of a bigram of Python's language reference (the thesis's table 3.3)."""
    text = jlrlm.demo_text()
    lm = jlrlm.train(text.train, dev=text.dev, model="lrlm", order=2, settings={"rank": 64})
    for weight, ngrams, _ in lm.components()[::8]:
        spelled = (f"`{' '.join(ngram)}`" for ngram in ngrams)
        yield {"weight": round(weight, 4), "likeliest n-grams": ", ".join(spelled)}
