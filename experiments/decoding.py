"""Word errors and cost of CTC decoding, beside pyctcdecode and flashlight."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

import jlrlm
from experiments import ctc_peers
from experiments.bench import Bench, Row, measure, median_cost
from experiments.corpora import Dataset
from jlrlm.data.posteriors import Utterances
from jlrlm.decoding.word_errors import error_rates, word_errors

TEXTS = {"ocr-tr": "tr", "ocr-tl": "tl", "ami": "ctc/ami", "libri": "nbest"}
# A peer's weight, word bonus and blank penalty: where their search starts, and its steps.
STARTS = {"pyctcdecode": (0.4, 1.0, 0.0), "flashlight": (0.7, 0.0, 0.0)}
STEPS = (0.15, 1.0, 1.0)
HOUR = 50 * 3600  # In frames.

Point = tuple[float, ...]


@dataclass(frozen=True)
class CtcSet:
    """A recogniser's posteriors and references, and the text to train on."""

    folder: Path
    text: Dataset

    @classmethod
    def named(cls, bench: Bench, name: str) -> "CtcSet":
        return cls(bench.data / "ctc" / name, bench.dataset(TEXTS[name]))

    @property
    def vocab(self) -> Path:
        return self.folder / "vocab.json"

    def arrays(self, split: str) -> list[np.ndarray]:
        with np.load(self.folder / f"{split}.npz") as archive:
            return list(archive.values())

    def references(self, split: str) -> list[str]:
        utterances = Utterances.of(self.folder / f"{split}.npz")
        return utterances.references(self.folder / f"{split}.ref.tsv", None)

    def names(self, split: str) -> list[str]:
        with np.load(self.folder / f"{split}.npz") as archive:
            return list(archive)

    def word_error(self, split: str, texts: list[str]) -> float:
        said = self.references(split)
        return 100 * sum(map(word_errors, texts, said)) / sum(len(own.split()) for own in said)

    def gain_interval(self, baseline: list[str], texts: list[str]) -> tuple[float, float]:
        """Over the baseline's texts, on test. A recording's noisy copies are resampled together."""
        is_copied = self.folder.name == "libri"
        names = [name.partition("_")[0] if is_copied else name for name in self.names("test")]
        counts = [
            (word_errors(other, said), word_errors(text, said), len(said.split()))
            for other, text, said in zip(baseline, texts, self.references("test"), strict=True)
        ]
        recordings = np.unique(names, return_inverse=True)[1]
        before, after, words = (np.bincount(recordings, c).tolist() for c in np.transpose(counts))
        return error_rates(before, after, after, words).gain_interval

    def kenlm(self, bench: Bench, *, chars: bool = False) -> Path:
        """A word trigram, or a character 6-gram."""
        lines = (
            " ".join(ctc_peers.GAP.join(line.split())) if chars else line
            for line in self.text.lines("train")
        )
        text, arpa = bench.scratch / "text.txt", bench.scratch / f"chars-{chars}.arpa"
        text.write_text("".join(f"{line}\n" for line in lines), "utf-8")
        bench.lmplz(text, 6 if chars else 3, arpa, "--discount_fallback")
        return arpa


def errors(bench: Bench) -> Iterator[Row]:
    """Test word error of our decoder with trigrams, with default weights and fitted ones."""
    for (name,) in bench.chosen(product(TEXTS)):
        data = CtcSet.named(bench, name)
        test, said = data.arrays("test"), data.references("test")
        for model in ("kn", "slr"):
            plain = jlrlm.Decoder(jlrlm.train(data.text.path("train"), model=model), data.vocab)
            tuned = plain.tuned(data.arrays("dev"), data.references("dev"))
            before = data.word_error("test", [own.text for own in plain.decode_batch(test)])
            found = tuned.decode_batch(test)
            words, characters = tuned.errors(found, said)
            gain = data.gain_interval([own.greedy for own in found], [own.text for own in found])
            yield {
                "set": name,
                "model": model,
                "greedy": f"{words.before:.2f}",
                "default weights": f"{before:.2f}",
                "fitted on dev": f"{words.after:.2f}",
                "gain, 95% interval": "{:.2f} to {:.2f}".format(*gain),
                "character error": f"{characters.after:.2f}",
                "weights": ", ".join(f"{weight:g}" for weight in tuned.weights.values()),
            }


def cached(bench: Bench) -> Iterator[Row]:
    """Test word error when a cache is carried along each recording, in the order of the names."""
    for name, model in bench.chosen(product(TEXTS, ("kn", "slr"))):
        data = CtcSet.named(bench, name)
        lm = jlrlm.train(data.text.path("train"), model=model, cache=True)
        tuned = jlrlm.Decoder(lm, data.vocab).tuned(data.arrays("dev"), data.references("dev"))
        names, recordings = data.names("test"), "one"
        if name == "libri":  # With the noise named first, each copy of a chapter is a recording.
            names, recordings = ["-".join(reversed(own.split("_"))) for own in names], "prefix"
        test = dict(sorted(zip(names, data.arrays("test"), strict=True)))
        alone, along = (
            dict(zip(test, tuned.decode_batch(test, recordings=own), strict=True))
            for own in (None, recordings)
        )
        before, after = ([found[own].text for own in names] for found in (alone, along))
        yield {
            "set": name,
            "model": model,
            "no cache": f"{data.word_error('test', before):.2f}",
            "with the cache": f"{data.word_error('test', after):.2f}",
            "gain, 95% interval": "{:.2f} to {:.2f}".format(*data.gain_interval(before, after)),
        }


def peers(bench: Bench) -> Iterator[Row]:
    """Test word error of pyctcdecode and flashlight, as they come and with a blank penalty."""
    for name, peer in bench.chosen(product(TEXTS, STARTS)):
        data = CtcSet.named(bench, name)
        error = _peer_error(bench, data, peer)
        plain = _descend(partial(error, "dev"), STARTS[peer], STEPS[:2])
        helped = _descend(partial(error, "dev"), plain, STEPS)
        yield {
            "set": name,
            "decoder": peer,
            "tuned on dev": f"{error('test', plain):.2f}",
            "with a blank penalty": f"{error('test', helped):.2f}",
            "weight, word bonus, blank penalty": ", ".join(f"{own:g}" for own in helped),
        }


def _peer_error(bench: Bench, data: CtcSet, peer: str) -> Callable[[str, Point], float]:
    """Neither peer has a letter penalty. Lowering the blank's score gives them the same help."""
    labels = ctc_peers.labels_in(data.vocab)
    decode = getattr(ctc_peers, peer)(data.kenlm(bench, chars=peer == "flashlight"), labels)
    is_blank = np.array(labels) == ctc_peers.BLANK

    @cache
    def error(split: str, point: Point) -> float:
        weight, bonus, penalty = point
        arrays = (own.astype(np.float32) - penalty * is_blank for own in data.arrays(split))
        return data.word_error(split, decode(arrays, weight, bonus))

    return error


def _descend(error: Callable[[Point], float], best: Point, steps: Point) -> Point:
    """Move one coordinate at a time, the last first, for as long as any move helps."""
    before = None
    while best != before:
        before = best
        for axis, sign in product(reversed(range(len(steps))), (1, -1)):
            move = sign * steps[axis] * np.eye(len(best))[axis]
            while error(moved := tuple((best + move).round(2).tolist())) < error(best):
                best = moved
    return best


def cost(bench: Bench) -> Iterator[Row]:
    """Whole commands on the test set of ocr-tr, at width 32; then one long utterance."""
    data, output = CtcSet.named(bench, "ocr-tr"), bench.scratch / "best.tsv"
    test, repeats = data.folder / "test.npz", bench.few(range(3))
    command = sys.executable, ctc_peers.__file__, data.kenlm(bench), data.vocab, test, 0.3, -1
    theirs = median_cost(measure(*command) for _ in repeats)
    yield {"decoder": "pyctcdecode, KenLM", **_cost_cells(theirs.cpu_seconds, theirs.peak_gb)}
    for model in ("kn", "slr"):
        jlrlm.train(data.text.path("train"), model=model).save(path := bench.scratch / model)
        options = "--alphabet", data.vocab, "--weight", 0.6, "--word-penalty", 1, "-o", output
        ours = median_cost(bench.jlrlm("decode", path, test, *options) for _ in repeats)
        texts = [line.split("\t")[1] for line in output.read_text("utf-8").splitlines()[1:]]
        yield {
            "decoder": f"jlrlm, {model}",
            **_cost_cells(ours.cpu_seconds, ours.peak_gb),
            "over pyctcdecode": round(ours.cpu_seconds / theirs.cpu_seconds, 2),
            "word error": f"{data.word_error('test', texts):.2f}",
        }


def long_utterance(bench: Bench) -> Iterator[Row]:
    """The speech of libri, end to end as one utterance, with Kneser-Ney."""
    data, model, path = CtcSet.named(bench, "libri"), bench.scratch / "kn", bench.scratch / "u.npy"
    jlrlm.train(data.text.path("train"), model="kn").save(model)
    frames = np.concatenate(data.arrays("test"))
    for minutes in (6, 60):
        np.save(path, np.resize(frames, (HOUR * minutes // 60, frames.shape[1])))
        spent = bench.jlrlm("decode", model, path, "--alphabet", data.vocab, "--timings")
        yield {"minutes": minutes, **_cost_cells(spent.cpu_seconds, spent.peak_gb)}


def _cost_cells(seconds: float, gigabytes: float) -> Row:
    return {"CPU seconds": round(seconds, 1), "peak GB": round(gigabytes, 2)}


def bits(bench: Bench) -> Iterator[Row]:
    """Bits for each character of the test text: open word trigrams, beside character models."""
    for (name,) in bench.chosen(product(("ami-100k", "tl", "tr"))):
        train, dev, test = map(bench.dataset(name).path, ("train", "dev", "test"))
        spelled = [jlrlm.train(train, model="kn", tokens="chars", order=n) for n in (6, 8, 10)]
        models = {
            "characters, kn": min(spelled, key=lambda lm: lm.evaluate(dev).perplexity),
            "words, kn": jlrlm.train(train, model="kn"),
            "words, slr": jlrlm.train(train, dev=dev),
        }
        results = {kind: lm.evaluate(test, open=True).to_dict() for kind, lm in models.items()}
        yield {"text": name} | {k: f"{own['bits_per_character']:.3f}" for k, own in results.items()}
