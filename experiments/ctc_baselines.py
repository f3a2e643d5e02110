"""The peers' transcripts of a set: with their default weights, and tuned on its dev set."""

import json
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import ctc_peers
from experiments.ctc_sets import CtcSet

Point = tuple[float, ...]  # A peer's weight, word bonus and blank penalty.

# Those of pyctcdecode, and of torchaudio's flashlight decoder, whose weight of 2 is for log10.
DEFAULTS = {"pyctcdecode": (0.5, 1.5, 0.0), "flashlight": (0.87, 0.0, 0.0)}
STARTS = {"pyctcdecode": (0.4, 1.0, 0.0), "flashlight": (0.7, 0.0, 0.0)}  # Of the tuning.
STEPS = (0.15, 1.0, 1.0)


class Baseline(NamedTuple):
    """A peer's test transcripts.

    Attributes:
        helped: With a blank penalty tuned too, which stands in for our bonus for each letter.
        point: The weights of those.
    """

    default: list[str]
    tuned: list[str]
    helped: list[str]
    point: Point


def baseline(data: CtcSet, peer: str) -> Baseline:
    """Tuning a peer is slow, so its transcripts are kept in the scratch folder."""
    path = data.bench.scratch / f"{data.name}-{peer}.json"
    if not path.exists():
        decode = _decoding(data, peer)

        def dev_error(point: Point) -> float:
            return data.word_error("dev", decode("dev", point))

        plain = _descend(dev_error, STARTS[peer], STEPS[:2])
        helped = _descend(dev_error, plain, STEPS)
        texts = map(partial(decode, "test"), (DEFAULTS[peer], plain, helped))
        path.write_text(json.dumps([*texts, helped]), "utf-8")
    return Baseline(*json.loads(path.read_text("utf-8")))


def kenlm_of(data: CtcSet, peer: str) -> Path:
    """A word trigram for pyctcdecode, or a 6-gram of the recogniser's labels for flashlight."""
    lines, order = data.lines(), 3
    if peer == "flashlight":
        spell, order = ctc_peers.speller(ctc_peers.labels_in(data.vocab)), 6
        lines = [" ".join(spell(line)) for line in lines]
    text, arpa = data.bench.scratch / "text.txt", data.bench.scratch / f"{peer}.arpa"
    text.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    data.bench.lmplz(text, order, arpa, "--discount_fallback")
    return arpa


def _decoding(data: CtcSet, peer: str) -> Callable[[str, Point], list[str]]:
    labels = ctc_peers.labels_in(data.vocab)
    search = getattr(ctc_peers, peer)(kenlm_of(data, peer), labels)
    is_blank = np.array(labels) == ctc_peers.BLANK

    @cache
    def decode(split: str, point: Point) -> list[str]:
        weight, bonus, penalty = point
        arrays = (own.astype(np.float32) - penalty * is_blank for own in data.arrays(split))
        return search(arrays, weight, bonus)

    return decode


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
