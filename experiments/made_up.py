"""Tiny stand-ins for every corpus, in its layout, so that experiments can be rehearsed anywhere."""

import gzip
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import cycle
from pathlib import Path

import jlrlm
from experiments.made_up_speech import write_speech
from jlrlm.decoding.demo import DemoSet, write_demo_files

SENTENCES = {"train": 500, "dev": 150, "test": 150}
PLAIN = ("ptb", "ami", "tr", "vi", "yue", "tl", "ps", "ru", "nbest")
BLANKS = "\t_" * 6
VALUES = {
    "genre": ("humor", "government", "mystery", "science_fiction", "reviews", "news", "lore"),
    "case": ("rush", "trw", "harris"),
    "speaker": ("ann", "bob", "cyd", "dee", "eve"),
    "role": ("justice", "attorney"),
    "phase": ("a", "b", "c", "d"),
    "site": ("e", "i", "t"),
}


def corpora(root: Path) -> Path:
    """All text is Python's language reference, with labels dealt out in turn."""
    for (split, count), sentences in zip(SENTENCES.items(), jlrlm.demo_text(), strict=True):
        lines = sentences[:count]
        for name in PLAIN:
            _write(root / name / f"{split}.txt", lines)
        columns = {name: cycle(values) for name, values in VALUES.items()} | {"text": lines}
        for path in (f"genres/{split}.tsv", f"scotus/{split}.tsv", f"ami/factors-{split}.tsv.gz"):
            _table(root / path, columns)
        write_tagged(root / "pos" / f"{split}.conllu", lines[: count // 6])
        _lexicon(root / "g2p" / f"{split}.tsv", lines[: count // 6])
        speaker = write_speech(root / "speech" / split / split, 4, len(split), prefix="si")
        for suffix in (".wav", ".phn"):  # One stands for a prompt that every speaker reads.
            shutil.copy(speaker / f"siu0{suffix}", speaker / f"sa1{suffix}")
        if split == "train":
            _word_lists(root, lines)
        else:
            _hypotheses(root / "nbest", split, lines)
    for name in ("ocr-tr", "ocr-tl", "ami", "libri", "mboshi", "hooker", "parakeet-libri"):
        write_demo_files(root / "ctc" / name, DemoSet.of(jlrlm.demo_text(), utterances=8))
    return root


def _word_lists(root: Path, lines: list[str]) -> None:
    for size in ("25k", "100k", "200k", "all"):
        _write(root / "ami" / f"train-{size}.txt", lines)
    counts = Counter(word for line in lines for word in line.split())
    _write(root / "ami" / "vocab-5k.txt", (word for word, _ in counts.most_common(1000)))
    for name in ("vi", "yue"):
        _write(root / name / "words.txt", (" ".join(line.split()[:2]) for line in lines))


def _hypotheses(folder: Path, split: str, lines: list[str]) -> None:
    """Each utterance's right words, and the same backwards."""
    (folder / f"{split}.txt").unlink()
    numbers = range(len(lines))
    _table(folder / f"{split}.ref.tsv", {"utterance": numbers, "text": lines})
    texts = [" ".join(line.split()[::step]) for line in lines for step in (-1, 1)]
    columns = {"utterance": sorted([*numbers] * 2), "score": cycle((-1, -2)), "text": texts}
    _table(folder / f"{split}.nbest.tsv.gz", columns)


def write_tagged(path: Path, lines: list[str]) -> None:
    """As CoNLL-U, in which a word's tag is its length."""
    rows = (
        "".join(f"{at}\t{w}\t_\tL{min(len(w), 5)}{BLANKS}\n" for at, w in enumerate(words, 1))
        for words in map(str.split, lines)
    )
    _write(path, rows)


def _lexicon(path: Path, lines: list[str]) -> None:
    """A letter's sound is its capital."""
    spelt = sorted({" ".join(word) for line in lines for word in line.split() if word.isalpha()})
    _table(path, {"letters": spelt, "phones": map(str.upper, spelt)})


def _table(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    rows = [columns, *zip(*columns.values(), strict=False)]
    _write(path, ("\t".join(map(str, row)) for row in rows))


def _write(path: Path, lines: Iterable[str]) -> None:
    content = "".join(f"{line}\n" for line in lines).encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
