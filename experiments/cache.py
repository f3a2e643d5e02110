"""What a cache gains, over Kneser-Ney and over `slr`: in perplexity, and in typing."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, product

import jlrlm
from experiments.ablation import gain
from experiments.bench import Bench, Row, cpu_seconds, fair_perplexity

TYPED_LINES = 1000


def perplexity(bench: Bench) -> Iterator[Row]:
    """Test perplexity at order 5, by sentence and with each test file as one document."""
    for name, model in bench.chosen(product(("ami-100k", "ptb"), ("kn", "slr"))):
        data = bench.dataset(name)
        lm = jlrlm.train(data.path("train"), model=model, order=5, dev=data.path("dev"), cache=True)
        seconds, result = cpu_seconds(partial(lm.evaluate, data.path("test")))
        alone = fair_perplexity(lm.without_cache().evaluate(data.path("test")), data)
        yield {
            "corpus": name,
            "model": model,
            "each sentence alone": round(alone, 1),
            "with the cache, across sentences": round(fair_perplexity(result, data), 1),
            "gain": gain(fair_perplexity(result, data), alone),
            "tokens scored a second": int(round(result.tokens / seconds, -2)),
        }


def keystrokes(bench: Bench) -> Iterator[Row]:
    """The keystrokes that three suggestions save, on the first 1,000 test lines, with trigrams."""
    for (name,) in bench.chosen(product(("ami-100k", "tr"))):
        data, row = bench.dataset(name), {"corpus": name}
        typed = list(islice(data.lines("test"), TYPED_LINES))
        for model in ("kn", "slr"):
            lm = jlrlm.train(data.path("train"), model=model, dev=data.path("dev"), cache=True)
            for column, own in ((model, lm.without_cache()), (f"{model}, with the cache", lm)):
                row[column] = f"{jlrlm.keystrokes(own, typed).saved:.1%}"
        yield row
