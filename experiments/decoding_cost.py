"""The time and memory of decoding and rescoring."""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import jlrlm
from experiments import ctc_peers
from experiments.bench import Bench, Row, cpu_seconds, measure, median_cost, pinned
from experiments.ctc_baselines import DEFAULTS, kenlm_of
from experiments.ctc_sets import CtcSet
from experiments.rescoring import lattices_of, rescored_lattices, write_lattices

HOUR = 50 * 3600  # In frames.


def cost(bench: Bench) -> Iterator[Row]:
    """Whole commands on the test set of ocr-tr, at width 32."""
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


def speed(bench: Bench) -> Iterator[Row]:
    """CPU seconds of searching with Kneser-Ney, beside a peer's. Pin to one core."""

    def row(job: str, ours: float, peer: str, theirs: float) -> Row:
        seconds = {"CPU s": round(ours, 1), "peer": peer, "its CPU s": round(theirs, 1)}
        return {"job": job, **seconds, "ratio": round(ours / theirs, 2)}

    for name, peer in (("mboshi", "pyctcdecode"), ("hooker", "flashlight")):
        data = CtcSet(bench, name)
        arrays = data.arrays("test")
        search = getattr(ctc_peers, peer)(kenlm_of(data, peer), ctc_peers.labels_in(data.vocab))
        theirs, _ = cpu_seconds(partial(search, arrays, *DEFAULTS[peer][:2]))
        new_decoder = partial(jlrlm.Decoder, data.trained("kn"), data.vocab, weight=0.9)
        ours, _ = cpu_seconds(partial(new_decoder().decode_batch, arrays))
        yield row(f"{name}, as a batch", ours, peer, theirs)
        if name == "mboshi":
            ours, _ = cpu_seconds(partial(list, map(new_decoder().decode, arrays)))
            yield row(f"{name}, one at a time", ours, peer, theirs)

    data = CtcSet(bench, "an4")
    theirs = sum(cpu_seconds(partial(write_lattices, data, split))[0] for split in ("dev", "test"))
    ours, _ = cpu_seconds(partial(rescored_lattices, data, data.trained("kn")))
    yield row("an4 lattices: fitting and rescoring", ours, "pocketsphinx, making them", theirs)


def jobs(bench: Bench) -> Iterator[Row]:
    """Median wall seconds of whole commands, with one process and two. Do not pin this one."""
    hooker, an4, ami = CtcSet(bench, "hooker"), CtcSet(bench, "an4"), bench.dataset("ami-100k")
    models = {
        "decode": hooker.trained("kn"),
        "rescore": an4.trained("slr"),
        "score": jlrlm.train(ami.path("train"), dev=ami.path("dev")),
    }
    inputs: dict[str, list[object]] = {
        "decode": [hooker.folder / "test.npz", "--alphabet", hooker.vocab, "--weight", 0.9],
        "rescore": [
            lattices_of(an4, "dev"),
            lattices_of(an4, "test"),
            "--weight",
            14,
            "--word-penalty",
            25,
        ],
        "score": [bench.dataset("ami-all").path("train")],
    }
    for (command,) in bench.chosen(product(inputs)):
        models[command].save(model := bench.scratch / "lm.jlm")
        arguments = command, model, *inputs[command]
        pairs = []
        for _ in bench.few(range(3)):
            with pinned(1):
                alone = bench.jlrlm(*arguments).wall_seconds
            pairs.append((alone, bench.jlrlm(*arguments, "--jobs", 2).wall_seconds))
        one, two = np.median(pairs, axis=0).tolist()
        yield {
            "command": command,
            "one core, s": round(one, 1),
            "two cores, s": round(two, 1),
            "speed-up": round(one / two, 2),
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
