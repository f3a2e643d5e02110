"""Large corpora, sampled from a Kneser-Ney trigram model of a real one."""

from pathlib import Path

import numpy as np

from experiments.bench import Bench
from experiments.corpora import UNKNOWN_FOR_KENLM
from experiments.trials import Trials
from jlrlm.models.task import Task
from jlrlm.text.files import writing
from jlrlm.text.vocabulary import BOS, EOS, NOTHING

STEPS = 500  # Words that each of many sentences-in-progress advances before they are written out.
MOST_LANES = 40_000


def synthetic(bench: Bench, tokens: int, seed: int = 0) -> Path:
    """A text of about this many tokens, drawn straight down the back-off chain of `ru`'s model."""
    tokens = min(tokens, 20_000) if bench.quick else tokens
    path = bench.scratch / f"synthetic-{tokens}-{seed}.txt"
    if path.exists():
        return path
    corpus, rng = Trials(bench.dataset("ru")).corpora["train"], np.random.default_rng(seed)
    model = Task(corpus, 3).kneser_ney
    words = [UNKNOWN_FOR_KENLM, *corpus.vocabulary.words[1:]]
    spelled = np.array([f"{word} ".encode() for word in words], object)
    spelled[EOS] = b"\n"
    with writing(path) as stream:
        while (lanes := min(tokens // STEPS, MOST_LANES)) > 0:
            histories, drawn = np.tile([NOTHING, BOS], (lanes, 1)), np.empty((lanes, STEPS), "i4")
            for step in drawn.T:
                step[:] = model.draw(model.counts.index.find_contexts(histories), 1, rng)[:, 0]
                histories = np.column_stack([histories[:, 1], step])
                histories[step == EOS] = NOTHING, BOS
            for lane in drawn:
                whole = lane[: np.flatnonzero(lane == EOS).max(initial=-1) + 1]
                stream.write(b"".join(spelled[whole].tolist()))
                tokens -= len(whole)
    return path
