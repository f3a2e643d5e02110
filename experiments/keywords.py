"""How many known phrases each way of ranking keywords finds."""

from collections.abc import Iterator

import numpy as np

import jlrlm
from experiments.bench import Bench, Row
from experiments.retrieval import factored
from jlrlm.analysis.rankings import METHODS

# The phrases that Hutchinson (2013, section 5.3.2) found, by the start of their value's name.
THESIS = {
    ("case", "rush"): "savings clause, medical necessity, h m, m o, pilot life",
    (
        "case",
        "trw",
    ): "equitable estoppel, reporting agency, misrepresentation exception, liability arises",
    ("case", "harris"): "mandatory minimum, reasonable doubt, seven years",
    ("case", "edelman"): "under oath, title vii, common law",
    ("case", "owasso"): "school district, tenth circuit, grade book, education record",
    ("case", "toyota"): "worker's compensation, assembly line, life activity",
    ("role", "justice"): "why, how, you're saying, your view, i thought",
    ("role", "attorney"): "your honor, chief justice, that's correct, i think",
}


def _is_found(found: list[jlrlm.Keyword], factor: str, value: str, phrase: str) -> bool:
    own = (k for k in found if k.factor == factor and k.value.startswith(value))
    return any(f" {phrase} " in f" {keyword.ngram} " for keyword in own)


def scotus(bench: Bench) -> Iterator[Row]:
    """The thesis's phrases for six cases and two roles, within each value's top 30."""
    lm = factored(bench, "scotus")
    wanted = [
        (*label, phrase) for label, phrases in THESIS.items() for phrase in phrases.split(", ")
    ]
    for method in METHODS:
        found = jlrlm.keywords(lm, 30, method=method)
        hits = [
            factor for factor, value, phrase in wanted if _is_found(found, factor, value, phrase)
        ]
        yield {
            "method": method,
            "of 22 for cases": hits.count("case"),
            "of 9 for roles": hits.count("role"),
            "of all 31": len(hits),
        }


def planted(bench: Bench) -> Iterator[Row]:
    """Pairs of ordinary words, planted in `ami-100k` under topics, speakers and roles that overlap.

    Each speaker has one role and mostly keeps to two topics, so counts alone confuse the factors.
    """
    rng, data = np.random.default_rng(0), bench.dataset("ami-100k")
    lines = [str(line).split() for line in rng.permutation(list(data.lines("train")))]
    words = jlrlm.train(lines, model="kn", order=1).vocabulary.words[300:1500]
    sizes = {"topic": 8, "speaker": 12, "role": 3}
    labels = [(factor, f"{factor}{n:02}") for factor, size in sizes.items() for n in range(size)]
    pairs = rng.choice(words, (len(labels), 5, 2), replace=False)
    phrases = {
        label: [" ".join(pair) for pair in own] for label, own in zip(labels, pairs, strict=True)
    }
    rows = []
    for line in lines:
        speaker = rng.integers(12)
        topic = (speaker + rng.integers(2)) % 8 if rng.random() < 0.8 else rng.integers(8)
        row = {f: f"{f}{n:02}" for f, n in zip(sizes, (topic, speaker, speaker % 3), strict=True)}
        for label in row.items():
            if rng.random() < 0.06:
                line.insert(rng.integers(len(line) + 1), rng.choice(phrases[label]))
        rows.append(row | {"text": " ".join(line)})
    lm = jlrlm.train(rows, dev=data.path("dev"), factors=list(sizes))
    for method in METHODS:
        found = jlrlm.keywords(lm, 5, method=method)
        hits = {
            f: [
                _is_found(found, *label, p)
                for label in labels
                if label[0] == f
                for p in phrases[label]
            ]
            for f in sizes
        }
        shares = hits | {"all": [hit for own in hits.values() for hit in own]}
        yield {"method": method} | {name: f"{np.mean(own):.0%}" for name, own in shares.items()}
