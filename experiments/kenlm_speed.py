"""The time of one call through `jlrlm.kenlm`, beside kenlm's own."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import jlrlm
from experiments.bench import Bench, Row, cpu_seconds
from jlrlm import kenlm as ours
from jlrlm.errors import import_extra
from jlrlm.text.lines import read_lines

SENTENCES = 2000
ROUNDS = 9  # The two take turns, and each one's fastest counts.


def speed(bench: Bench) -> Iterator[Row]:
    """Microseconds for a test sentence of the Penn Treebank, with one Kneser-Ney ARPA file."""
    kenlm = import_extra("kenlm", "clients")
    data = bench.dataset("ptb")
    sentences = list(read_lines(data.path("test")))[:SENTENCES]
    arpa = bench.scratch / "lm.arpa"
    for order in (3, 5):
        jlrlm.train(data.path("train"), model="kn", order=order).export(arpa)
        models = {module: module.Model(str(arpa)) for module in (kenlm, ours)}
        difference = max(abs(models[kenlm].score(s) - models[ours].score(s)) for s in sentences)
        for name, call in {"score": _score, "BaseScore": _word_by_word}.items():
            jobs = [partial(call, module, model, sentences) for module, model in models.items()]
            theirs, own = (1e6 * seconds / len(sentences) for seconds in _fastest(jobs))
            yield {
                "order": order,
                "call": f"`{name}`",
                "kenlm": round(theirs, 1),
                "jlrlm": round(own, 1),
                "ratio": round(own / theirs, 1),
                "largest difference in log10": f"{difference:.0e}",
            }


def _fastest(jobs: Sequence[Callable[[], None]]) -> list[float]:
    rounds = [[cpu_seconds(job)[0] for job in jobs] for _ in range(ROUNDS)]
    return list(map(min, zip(*rounds, strict=True)))


def _score(_: ModuleType, model: Any, sentences: Sequence[str]) -> None:
    for sentence in sentences:
        model.score(sentence)


def _word_by_word(module: ModuleType, model: Any, sentences: Sequence[str]) -> None:
    before, after = module.State(), module.State()
    for sentence in sentences:
        model.BeginSentenceWrite(before)
        for word in (*sentence.split(), "</s>"):
            model.BaseScore(before, word, after)
            before, after = after, before
