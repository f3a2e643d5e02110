"""A corpus that every Python ships, the language reference, and synthetic posteriors of it."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.errors import JlrlmError
from jlrlm.text.files import writing

BLANK, GAP = "<pad>", "|"
# The right label's logit stands this far above the others, which have a standard deviation of one.
SPIKE_MEAN, SPIKE_DEVIATION, BLANK_SPIKE = 11.0, 3.0, 12.0
RIVAL_SPIKE = 5.0  # For the blank, and for two letters that are drawn for each frame.


def labels_for(sentences: Sequence[str]) -> list[str]:
    """The blank, the gap and every character of a text, as wav2vec2 would list them."""
    return [BLANK, GAP, *sorted(set("".join(sentences)) - {" "})]


def synthetic_posteriors(
    sentence: str, labels: Sequence[str], rng: np.random.Generator
) -> Float[np.ndarray, "frames labels"]:
    """Logits with a noisy frame for each letter, then a blank one. They know no language."""
    ids = [labels.index(character) for character in sentence.replace(" ", GAP)]
    logits, frames = rng.standard_normal((2 * len(ids), len(labels))), 2 * np.arange(len(ids))
    logits[frames[:, None], rng.integers(2, len(labels), (len(ids), 2))] += RIVAL_SPIKE
    logits[frames, 0] += RIVAL_SPIKE
    logits[frames, ids] += rng.normal(SPIKE_MEAN, SPIKE_DEVIATION, len(ids)) + (np.array(ids) == 1)
    logits[frames + 1, 0] += BLANK_SPIKE
    return logits.astype(np.float32)


BLOCK_SENTENCES = 25
FEWEST_WORDS, MOST_SPOKEN_WORDS = 4, 20


class Splits(NamedTuple):
    train: list[str]
    dev: list[str]
    test: list[str]


def demo_text() -> Splits:
    """Python's language reference, lower-cased and without punctuation, split 8 : 1 : 1.

    Many topics quote each other whole, so repeats are dropped first; they would otherwise put
    training sentences into the test.
    """
    try:
        from pydoc_data.topics import topics
    except ImportError:
        raise JlrlmError(
            "This Python was built without its language reference (pydoc_data), which the demo "
            "reads. Try your own text instead: jlrlm train TEXT -o lm.jlm"
        ) from None
    pieces = re.split(
        r"(?<=[.!?])\s+|\n\s*\n", "\n\n".join(topics[name] for name in sorted(topics))
    )
    tokenised = (re.findall(r"\w+(?:['\u2019-]\w+)*", piece.lower()) for piece in pieces)
    sentences = dict.fromkeys(" ".join(words) for words in tokenised if len(words) >= FEWEST_WORDS)
    splits = Splits([], [], [])
    for number, sentence in enumerate(sentences):
        turn = number // BLOCK_SENTENCES % 10
        {4: splits.dev, 9: splits.test}.get(turn, splits.train).append(sentence)
    return splits


class DemoSet(NamedTuple):
    """The text, and a made-up recogniser's output for some of it.

    Attributes:
        said: For "dev" and "test", the sentences that have posteriors.
    """

    text: Splits
    labels: list[str]
    said: dict[str, list[str]]
    posteriors: dict[str, list[np.ndarray]]

    @classmethod
    def of(cls, text: Splits, utterances: int = 120) -> "DemoSet":
        labels, rng = labels_for([*text.train, *text.dev, *text.test]), np.random.default_rng(0)
        said = {
            name: [s for s in sentences if len(s.split()) <= MOST_SPOKEN_WORDS][:utterances]
            for name, sentences in (("dev", text.dev), ("test", text.test))
        }
        heard = {n: [synthetic_posteriors(s, labels, rng) for s in own] for n, own in said.items()}
        return cls(text, labels, said, heard)


def write_demo_files(folder: Path, demo: DemoSet) -> None:
    """The files that the manual's commands read. The folder is made if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    files = {f"{name}.txt": lines for name, lines in demo.text._asdict().items()}
    files["vocab.json"] = [json.dumps({label: n for n, label in enumerate(demo.labels)})]
    for split, said in demo.said.items():
        names = [f"{split}-{number}" for number in range(len(said))]
        rows = map("\t".join, zip(names, said, strict=True))
        files[f"{split}.ref.tsv"] = ["utterance\ttext", *rows]
        with writing(folder / f"{split}.npz") as stream:
            np.savez(stream, **dict(zip(names, demo.posteriors[split], strict=True)))  # type: ignore[arg-type]
    for name, lines in files.items():
        with writing(folder / name) as stream:
            stream.writelines(f"{line}\n".encode() for line in lines)
