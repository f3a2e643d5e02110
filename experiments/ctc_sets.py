"""The sets of CTC posteriors, with their references and the text to train on."""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jlrlm
from experiments.bench import Bench
from jlrlm.decoding.ctc.posteriors import Utterances
from jlrlm.decoding.word_errors import error_rates, word_errors
from jlrlm.text.records import Reader

# The corpus of each set that has no text in its own folder.
TEXTS = {
    "ocr-tr": "tr",
    "ocr-tl": "tl",
    "libri": "nbest",
    "yue": "yue",
    "parakeet-libri": "nbest",
    "parakeet-ocean": "ctc/ocean",
    "parakeet-an4": "ctc/an4",
}
# Other texts, which may not suit a set: each one's corpus, and how many of its lines are taken.
OTHER_TEXTS = {
    "books": ("nbest", None),
    "meetings": ("ctc/ami", None),
    "200 lines": ("ctc/ami", 200),
    "Tagalog": ("tl", None),
}
OWN_TEXT = "its own"


class Decoded(NamedTuple):
    decoder: jlrlm.Decoder
    transcripts: list[jlrlm.Transcript]

    @property
    def texts(self) -> list[str]:
        return [transcript.text for transcript in self.transcripts]

    @property
    def greedy(self) -> list[str]:
        return [transcript.greedy for transcript in self.transcripts]


@dataclass(frozen=True)
class CtcSet:
    bench: Bench
    name: str

    @property
    def folder(self) -> Path:
        return self.bench.data / "ctc" / self.name

    @property
    def vocab(self) -> Path:
        return self.folder / "vocab.json"

    def lines(self, text: str = OWN_TEXT) -> list[str]:
        corpus, most = OTHER_TEXTS.get(text, (TEXTS.get(self.name, f"ctc/{self.name}"), None))
        records = Reader().records(self.bench.dataset(corpus).path("train"))
        return [str(record.text) for record in records][:most]

    @cache  # noqa: B019  Several experiments share a model.
    def trained(
        self, model: str, text: str = OWN_TEXT, *, with_cache: bool = False
    ) -> jlrlm.LanguageModel:
        """A trigram model with default settings, as `train --alphabet` makes it."""
        return jlrlm.train(
            self.lines(text),
            model=model,
            alphabet=self.vocab,
            lowercase=self.name != "hooker",
            tokens="chars" if self.name == "yue" else "words",
            cache=with_cache,
        )

    def decoder(self, lm: jlrlm.LanguageModel, *, has_dev: bool) -> jlrlm.Decoder:
        """Tuned as `decode` tunes it: on the dev set, or else on the test posteriors alone."""
        decoder = jlrlm.Decoder(lm, self.vocab)
        if has_dev:
            return decoder.tuned(self.arrays("dev"), self.references("dev"))
        return decoder.tuned(self.arrays("test"))

    @cache  # noqa: B019
    def decoded(self, model: str, text: str = OWN_TEXT, *, has_dev: bool) -> Decoded:
        decoder = self.decoder(self.trained(model, text), has_dev=has_dev)
        return Decoded(decoder, decoder.decode_batch(self.arrays("test")))

    def arrays(self, split: str) -> list[np.ndarray]:
        with np.load(self.folder / f"{split}.npz") as archive:
            return list(archive.values())

    def names(self, split: str) -> list[str]:
        with np.load(self.folder / f"{split}.npz") as archive:
            return list(archive)

    def references(self, split: str) -> list[str]:
        utterances = Utterances.of(self.folder / f"{split}.npz")
        return utterances.references(self.folder / f"{split}.ref.tsv", None)

    def errors(self, split: str, texts: list[str]) -> list[int]:
        """Each text's word errors, against its unaltered reference. `yue` counts characters."""
        pairs = zip(texts, self.references(split), strict=True)
        if self.name == "yue":
            return [word_errors(" ".join(text), " ".join(said)) for text, said in pairs]
        return [word_errors(text, said) for text, said in pairs]

    def lengths(self, split: str) -> list[int]:
        return self.errors(split, [""] * len(self.names(split)))

    def word_error(self, split: str, texts: list[str]) -> float:
        return 100 * sum(self.errors(split, texts)) / sum(self.lengths(split))

    def test_error(self, texts: list[str]) -> str:
        return f"{self.word_error('test', texts):.2f}"

    def gain_interval(self, baseline: list[str], texts: list[str]) -> str:
        """The 95% interval of the texts' gain over the baseline's, on test."""
        counts = self.errors("test", baseline), self.errors("test", texts), self.lengths("test")
        before, after, words = (np.bincount(self._recordings, own).tolist() for own in counts)
        return "{:.2f} to {:.2f}".format(*error_rates(before, after, after, words).gain_interval)

    @cached_property
    def _recordings(self) -> np.ndarray:
        """A number for each test utterance. Noisy copies of a recording share theirs."""
        is_copied = self.name == "libri"
        names = [name.partition("_")[0] if is_copied else name for name in self.names("test")]
        return np.unique(names, return_inverse=True)[1]
