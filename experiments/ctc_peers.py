"""Two other CTC decoders. This file imports no jlrlm, so that it can be timed as a command:

python ctc_peers.py ARPA VOCAB POSTERIORS WEIGHT WORD_BONUS
"""

import json
import sys
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path

import numpy as np

BEAM_WIDTH = 32
BLANK, GAP = "<pad>", "|"
Decode = Callable[[Iterable[np.ndarray], float, float], list[str]]  # With a weight and a bonus.


def labels_in(vocab: Path) -> list[str]:
    """In lower case, as the models' text is."""
    ids = json.loads(vocab.read_text("utf-8"))
    return [label.lower() for label in sorted(ids, key=ids.get)]


def pyctcdecode(arpa: Path, labels: list[str]) -> Decode:
    from pyctcdecode.decoder import build_ctcdecoder

    decoder = build_ctcdecoder(labels, str(arpa))

    def decode(utterances: Iterable[np.ndarray], weight: float, bonus: float) -> list[str]:
        decoder.reset_params(alpha=weight, beta=bonus)
        return [decoder.decode(own.astype(np.float32), BEAM_WIDTH) for own in utterances]

    return decode


def flashlight(arpa: Path, labels: list[str]) -> Decode:
    """Its lexicon-free search, with a model of characters."""
    from flashlight.lib.text import decoder as search
    from flashlight.lib.text.decoder.kenlm import KenLM
    from flashlight.lib.text.dictionary import Dictionary

    model = KenLM(str(arpa), Dictionary(labels))
    letters = [" " if own == GAP else "" if len(own) > 1 else own for own in labels]

    def decode(utterances: Iterable[np.ndarray], weight: float, bonus: float) -> list[str]:
        in_log10 = weight * np.log(10)
        options = search.LexiconFreeDecoderOptions(
            BEAM_WIDTH, 8, 25, in_log10, bonus, True, search.CriterionType.CTC
        )
        decoder = search.LexiconFreeDecoder(
            options, model, labels.index(GAP), labels.index(BLANK), []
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
