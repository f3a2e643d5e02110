"""`--jobs` gives the same output in the same order, and a worker's death ends the command."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import jlrlm
from jlrlm.errors import notice
from jlrlm.runtime.workers import ordered_map
from jlrlm.text import reading
from tests.decoding.ctc import LABELS, TEXT, heard
from tests.decoding.test_rescoring import random_lattice
from tests.support import story


class Fatal:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (9,)


def test_notices_and_refusals_reach_the_parent(caplog):
    assert list(ordered_map(notice, ["Mind this."] * 5, 2)) == [None] * 5
    assert caplog.text.count("Mind this.") == 1
    with pytest.raises(jlrlm.InputError, match=r"absent\.jlm"):
        list(ordered_map(jlrlm.load, ["absent.jlm"], 2))


def blas_threads(_):
    return {pool["num_threads"] for pool in threadpool_info()}


def test_a_worker_keeps_to_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert all(threads <= {1} for threads in ordered_map(blas_threads, range(2), 2))


def test_decode(run, monkeypatch):
    jlrlm.train(TEXT, model="kn").save("lm.jlm")
    Path("vocab.json").write_text(json.dumps(LABELS))
    rng = np.random.default_rng(0)
    np.savez("u.npz", *(x + 2.6 * rng.standard_normal(x.shape) for x in map(heard, TEXT)))
    command = "decode", "lm.jlm", "u.npz", "--alphabet", "vocab.json", "--timings"
    assert run(*command, "--jobs", 2).stdout == run(*command).stdout
    monkeypatch.setattr("jlrlm.decoding.ctc.posteriors.Utterances.shares", lambda *_: [Fatal()])
    assert "A worker process died" in run.refusal(*command, "--jobs", 2, "-o", "best.tsv")
    assert sorted(os.listdir()) == ["lm.jlm", "u.npz", "vocab.json"]  # noqa: PTH208
    assert "jobs is 0" in run.refusal(*command, "--jobs", 0)


def test_score(run, slr, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CHARACTERS", 100)
    slr.save("lm.jlm")
    Path("test.txt").write_text("\n".join(story(40, seed=5)))
    command = "score", "lm.jlm", "test.txt", "--open"
    assert run(*command, "--jobs", 2).stdout == run(*command).stdout


def test_rescore(run, kn):
    kn.save("lm.jlm")
    Path("in").mkdir()
    for seed in range(3):
        Path(f"in/u{seed}.slf").write_text(random_lattice(seed, on_nodes=False)[0])
    command = "rescore", "lm.jlm", "in", "--weight", 1.5, "--word-penalty", 4
    assert run(*command, "--jobs", 2).stdout == run(*command).stdout
