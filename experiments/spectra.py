"""Figure 3.1 of Hutchinson (2013): smoothing lowers the singular values of a bigram matrix."""

from collections.abc import Iterator

import numpy as np

import jlrlm
from experiments.bench import Bench, Row
from jlrlm.analysis.plots import panels
from jlrlm.text.vocabulary import EOS

WORDS, SHOWN = 2000, 500
MODELS: dict[str, Row] = {
    "unsmoothed": {"model": "additive", "settings": {"delta": 1e-9}},
    "modified Kneser-Ney": {"model": "kn"},
    "add-0.01": {"model": "additive", "settings": {"delta": 0.01}},
}


def singular_values(bench: Bench) -> Iterator[Row]:
    """Figure 3.1: the singular values of p(word | last word), for 2,000 words of `ami-200k`."""
    text, spectra = bench.dataset("ami-200k").path("train"), {}
    for name, options in MODELS.items():
        lm = jlrlm.train(text, order=2, vocab_size=SHOWN if bench.quick else WORDS, **options)
        rows = lm.next_log_probs([[word] for word in lm.vocabulary.words[EOS + 1 :]], bos=False)
        spectra[name] = np.linalg.svd(np.exp(rows), compute_uv=False)
    with panels(bench.figures / "bigram-spectra.png") as axes:
        for (name, values), style in zip(spectra.items(), ("-", "--", "-."), strict=True):
            axes.plot(np.arange(1, SHOWN + 1), values[:SHOWN], style, label=name)
        axes.set(xlabel="direction", ylabel="singular value", yscale="log")
        axes.legend(frameon=False)
    for name, values in spectra.items():
        energy = np.cumsum(values**2) / np.sum(values**2)
        yield {
            "model": name,
            "nuclear norm": round(float(values.sum())),
            "directions that hold 90% of the squared norm": int(np.searchsorted(energy, 0.9)) + 1,
        }
