"""Two other CTC decoders. This file imports no jlrlm, so that it can be timed as a command:

python ctc_peers.py ARPA VOCAB POSTERIORS WEIGHT WORD_BONUS
"""

import json
import sys
from collections.abc import Callable, Iterable
from functools import cache
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

BEAM_WIDTH = 32
BLANK, GAP, WORD_START = "<pad>", "|", "\u2581"
Decode = Callable[[Iterable[np.ndarray], float, float], list[str]]  # With a weight and a bonus.


def labels_in(vocab: Path) -> list[str]:
    """In lower case, as the models' text is, unless the alphabet has both cases."""
    ids = json.loads(vocab.read_text("utf-8"))
    return [label if "a" in ids else label.lower() for label in sorted(ids, key=ids.get)]


def speller(labels: list[str]) -> Callable[[str], list[str]]:
    """From a line to its labels. Subwords are merged as BPE does, the earliest label first."""
    if GAP in labels:
        return lambda line: list(GAP.join(line.split()))
    ranks = {label: rank for rank, label in enumerate(labels)}

    @cache
    def pieces_of(word: str) -> list[str]:
        pieces = [WORD_START, *word]
        while merges := [
            (ranks[a + b], at) for at, (a, b) in enumerate(pairwise(pieces)) if a + b in ranks
        ]:
            rank, at = min(merges)
            pieces[at : at + 2] = [labels[rank]]
        return pieces

    return lambda line: [piece for word in line.split() for piece in pieces_of(word)]


def pyctcdecode(arpa: Path, labels: list[str]) -> Decode:
    from pyctcdecode.decoder import build_ctcdecoder

    decoder = build_ctcdecoder(labels, str(arpa))

    def decode(utterances: Iterable[np.ndarray], weight: float, bonus: float) -> list[str]:
        decoder.reset_params(alpha=weight, beta=bonus)
        return [decoder.decode(own.astype(np.float32), BEAM_WIDTH) for own in utterances]

    return decode


def flashlight(arpa: Path, labels: list[str]) -> Decode:
    """Its lexicon-free search, with a model of the labels."""
    from flashlight.lib.text import decoder as search
    from flashlight.lib.text.decoder.kenlm import KenLM
    from flashlight.lib.text.dictionary import Dictionary

    model = KenLM(str(arpa), Dictionary(labels))
    gap = GAP if GAP in labels else WORD_START
    letters = ["" if label.startswith("<") else label.replace(gap, " ") for label in labels]

    def decode(utterances: Iterable[np.ndarray], weight: float, bonus: float) -> list[str]:
        in_log10 = weight * np.log(10)
        options = search.LexiconFreeDecoderOptions(
            BEAM_WIDTH, 8, 25, in_log10, bonus, True, search.CriterionType.CTC
        )
        decoder = search.LexiconFreeDecoder(
            options, model, labels.index(gap), labels.index(BLANK), []
        )
        texts = []
        for own in utterances:
            emissions = np.ascontiguousarray(own, np.float32)
            path = decoder.decode(emissions.ctypes.data, *emissions.shape)[0].tokens
            texts.append(" ".join("".join(letters[n] for n, _ in groupby(path)).split()))
        return texts

    return decode


if __name__ == "__main__":
    arpa, vocab, posteriors = map(Path, sys.argv[1:4])
    decode = pyctcdecode(arpa, labels_in(vocab))
    print(*decode(np.load(posteriors).values(), *map(float, sys.argv[4:6])), sep="\n")
