"""Every family on the same text, with nothing but its defaults."""

from collections.abc import Iterator

import jlrlm
from experiments.bench import Bench, Row
from experiments.trials import Trials

MODELS = ("kn", "slr", "plre", "class", "lrlm", "gaussian", "tree", "taxonomy")


def families(bench: Bench) -> Iterator[Row]:
    """Perplexity, training cost, scoring speed and size of each family at order 3."""
    for (name,) in bench.chosen([("ami-100k",), ("ptb",)]):
        trials, path = Trials(bench.dataset(name)), bench.scratch / "lm.jlm"
        train, dev = trials.data.path("train"), trials.data.path("dev")
        kn = jlrlm.train(train, model="kn")
        for model in MODELS:
            cost = bench.jlrlm("train", train, "--dev", dev, "--model", model, "-o", path)
            lm = jlrlm.load(path)
            yield {
                "corpus": name,
                "model": model,
                "perplexity": trials.perplexity(lm),
                "mixed with kn": None if model == "kn" else trials.mixed(lm, kn),
                "training, CPU s": round(cost.cpu_seconds, 1),
                "peak GB": round(cost.peak_gb, 2),
                "tokens scored a second": int(float(f"{trials.tokens_a_second(lm, 3):.2g}")),
                "file, MB": round(path.stat().st_size / 1e6, 1),
            }
