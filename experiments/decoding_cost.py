"""The time and memory of CTC decoding."""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

import jlrlm
from experiments import ctc_peers
from experiments.bench import Bench, Row, cpu_seconds, measure, median_cost
from experiments.ctc_baselines import kenlm_of
from experiments.ctc_sets import CtcSet

HOUR = 50 * 3600  # In frames.


def cost(bench: Bench) -> Iterator[Row]:
    """Whole commands on the test set of ocr-tr, at width 32; then one long utterance."""
    data, output = CtcSet(bench, "ocr-tr"), bench.scratch / "best.tsv"
    test, repeats = data.folder / "test.npz", bench.few(range(3))
    command = (
        sys.executable,
        ctc_peers.__file__,
        kenlm_of(data, "pyctcdecode"),
        data.vocab,
        test,
        0.3,
        -1,
    )
    theirs = median_cost(measure(*command) for _ in repeats)
    yield {"decoder": "pyctcdecode, KenLM", **_cost_cells(theirs.cpu_seconds, theirs.peak_gb)}
    for model in ("kn", "slr"):
        jlrlm.train(data.lines(), model=model).save(path := bench.scratch / model)
        options = "--alphabet", data.vocab, "--weight", 0.6, "--word-penalty", 1, "-o", output
        ours = median_cost(bench.jlrlm("decode", path, test, *options) for _ in repeats)
        texts = [line.split("\t")[1] for line in output.read_text("utf-8").splitlines()[1:]]
        yield {
            "decoder": f"jlrlm, {model}",
            **_cost_cells(ours.cpu_seconds, ours.peak_gb),
            "over pyctcdecode": round(ours.cpu_seconds / theirs.cpu_seconds, 2),
            "word error": data.test_error(texts),
        }


def long_utterance(bench: Bench) -> Iterator[Row]:
    """The speech of libri, end to end as one utterance, with Kneser-Ney."""
    data, model, path = CtcSet(bench, "libri"), bench.scratch / "kn", bench.scratch / "u.npy"
    jlrlm.train(data.lines(), model="kn").save(model)
    frames = np.concatenate(data.arrays("test"))
    for minutes in (6, 60):
        np.save(path, np.resize(frames, (HOUR * minutes // 60, frames.shape[1])))
        spent = bench.jlrlm("decode", model, path, "--alphabet", data.vocab, "--timings")
        yield {"minutes": minutes, **_cost_cells(spent.cpu_seconds, spent.peak_gb)}


def self_tuning(bench: Bench) -> Iterator[Row]:
    """CPU seconds of tuning without references, beside those of decoding hooker."""
    data = CtcSet(bench, "hooker")
    test = data.folder / "test.npz"
    for model in ("kn", "slr"):
        untuned = jlrlm.Decoder(data.trained(model), data.vocab)
        tuning, decoder = cpu_seconds(partial(untuned.tuned, test))
        decoding, _ = cpu_seconds(partial(decoder.decode_batch, test))
        yield {
            "model": model,
            "tuning": round(tuning, 1),
            "decoding": round(decoding, 1),
            "ratio": round(tuning / decoding, 2),
        }


def _cost_cells(seconds: float, gigabytes: float) -> Row:
    return {"CPU seconds": round(seconds, 1), "peak GB": round(gigabytes, 2)}
