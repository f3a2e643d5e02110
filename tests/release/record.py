"""Saves small model files with their scores, for later releases to open.

    python -m tests.release.record tests/release/format-N [NAME]...

A model file that exists is never written again.
"""

import json
import string
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jlrlm
from jlrlm import acoustic, tagging
from jlrlm.api.families import FAMILIES
from tests.support import articles, labelled_story, story

HERE = Path(__file__).parent
LABELS = ["<pad>", "|", *string.ascii_letters, *string.digits, *"-'[].,"]
PUNCTUATED = [
    "I sent 'Flora' -- see [67] - by post.",
    "Caf\u00e9 [noise] don\u2019t, \u2018it is\u2019 $5",
]


def tagged(sentences):
    return [(words, [word[0].upper() for word in words]) for words in map(str.split, sentences)]


def speech(count):
    """Three phones, each a tone over a fixed hiss."""
    time = np.arange(800) / 8000
    for number in range(count):
        said = [(number + at * (1 + number % 2)) % 3 for at in range(7)]
        tones = np.concatenate([np.sin(2 * np.pi * (400 + 900 * own) * time) for own in said])
        hiss = np.random.RandomState(number).normal(size=len(tones))  # Its stream never changes.
        phones = [(at / 10, (at + 1) / 10, ("aa", "iy", "s")[own]) for at, own in enumerate(said)]
        yield acoustic.Utterance(f"u{number}", 0.1 * tones + 0.05 * hiss, 8000, phones)


def load(path):
    kind = path.stem.split("-")[0]
    return {"tagger": tagging, "acoustic": acoustic}.get(kind, jlrlm).load(path)


def scores(model, text):
    """What a model makes of some text, or of `speech`, as a flat list of numbers."""
    if isinstance(model, tagging.Tagger):
        return np.concatenate(model.marginals(text)).ravel().tolist()
    if isinstance(model, acoustic.AcousticModel):
        kinds = (dict(model.posteriors(list(speech(1)), kind)) for kind in ("posteriors", "tandem"))
        return np.concatenate([own["u0"][::10].ravel() for own in kinds]).tolist()
    return model.score(text).tolist()


def recipes():
    """From each file's name to the call that trains it."""
    text, dev = story(60, seed=0), story(30, seed=1)

    def lm(model, options=None, **settings):
        return partial(jlrlm.train, text, dev=dev, model=model, settings=settings, **options or {})

    cached = partial(jlrlm.train, articles(20, seed=0), dev=articles(10, seed=1), cache=True)
    small = {"vocab_size": 30}
    exact = {"order": 2, "vocab_size": 15}
    return {family: lm(family, small) for family in FAMILIES} | {
        "slr": lm("slr", small, rank=4),
        "lrlm": lm("lrlm", small, rank=4, sparse=True),
        "gaussian": lm("gaussian", small, dimensions=4, word_dimensions=6),
        "taxonomy": lm("taxonomy", small, branching=4),
        "mixture": lambda: jlrlm.mix(
            [lm("kn", small)(), lm("slr", small, rank=4)()], weights=[0.4, 0.6]
        ),
        "slr-everything": partial(
            jlrlm.train,
            labelled_story(150, seed=0),
            dev=labelled_story(60, seed=1),
            factors="topic,speaker",
            features=["affixes", lambda word: [word[0]]],
            vocab_size=30,
            settings={
                "rank": 4,
                "factor_rank": 2,
                "nuclear": 0.1,
                "epochs": 20,
                "bag": 4,
                "tensor": 3,
                "tensor_penalty": 0.01,
                "calibrate": False,
            },
        ),
        "slr-exact": lm("slr", exact, solver="apg", iterations=30),
        "slr-x64": lm("slr", small, rank=4),
        "slr-x64-cmle": lm(
            "slr", small, rank=4, tensor=3, solver="cmle", calibrate=False, iterations=30
        ),
        "kn-chars": lm("kn", {"tokens": "chars"}),
        "kn-subwords": lm("kn", {"tokens": 24}),
        "kn-cache": partial(cached, model="kn"),
        "slr-cache": partial(cached, settings={"rank": 4}),
        "kn-alphabet": partial(jlrlm.train, text + PUNCTUATED, model="kn", alphabet=LABELS),
        "kn-alphabet-chars": partial(
            jlrlm.train, text + PUNCTUATED, model="kn", alphabet=LABELS, tokens="chars"
        ),
        "tagger": partial(
            tagging.train, tagged(text[:20]), model="slr", settings={"nuclear": 0.2, "l1": 0.05}
        ),
        "tagger-tensor": partial(
            tagging.train,
            tagged(text[:20]),
            model="sparse-tensor",
            settings={"nuclear": 0.02, "iterations": 30},
        ),
        "acoustic": partial(
            acoustic.train, list(speech(4)), settings={"components": 4, "reach": 2, "strength": 1}
        ),
    }


def record_models(folder, *only):
    """The scores are those of the model in memory, before it is saved."""
    (folder := Path(folder)).mkdir(exist_ok=True)
    for name, train in recipes().items():
        if (path := folder / f"{name}.jlm").exists() or (only and name not in only):
            continue
        with jax.enable_x64("x64" in name):
            model = train()
            text = [*story(5, seed=3), "d0 unheard v1", *PUNCTUATED]
            if getattr(model, "factors", None):
                text = labelled_story(10, seed=3)
            if getattr(model, "cache", None):
                text = articles(1, seed=3)
            kept = {"text": text, "scores": [round(score, 6) for score in scores(model, text)]}
            model.save(path)
        path.with_suffix(".json").write_text(json.dumps(kept) + "\n")
        print(f"{path}: {path.stat().st_size:,} bytes")


if __name__ == "__main__":
    record_models(*sys.argv[1:])
