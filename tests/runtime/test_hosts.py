import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlrlm
from jlrlm.models.slr import model as slr_model
from jlrlm.models.slr import softmax
from jlrlm.runtime.mesh import DataMesh
from tests.support import labelled_story, story

TEXT, DEV, TEST = story(600, 0), story(200, 1), story(200, 2)
EXACT = {"solver": "factored", "iterations": 25, "tolerance": 1e-6}
DIED = "Another process has died|another task died"  # Ours or, if it notices first, JAX's.


@pytest.mark.parametrize("count", [1, 3])
def test_stochastic_training_lands_within_a_seeds_noise_of_one_device(slr, count):
    with jlrlm.devices(count) as working:
        spread = jlrlm.train(TEXT, dev=DEV, settings={"rank": 8})
    assert working == (count, True)
    assert np.array_equal(spread.model.parameters.word, slr.model.parameters.word) == (count == 1)
    assert spread.evaluate(TEST).perplexity == pytest.approx(slr.evaluate(TEST).perplexity, 0.02)


def test_factors_train_and_adapt_on_several_devices(factored):
    text, dev, test = (labelled_story(n, seed) for seed, n in enumerate((1200, 300, 300)))
    with jlrlm.devices(2):
        spread = jlrlm.train(text, dev=dev, factors="topic,speaker", settings={"rank": 8})
        adapted = jlrlm.adapt(spread, ["d0 n9 v9"] * 50, "topic", "new").model
    expected = factored.evaluate(test).perplexity
    assert spread.evaluate(test).perplexity == pytest.approx(expected, 0.01)
    assert adapted.score("d0 n9 v9") > spread.score("d0 n9 v9")


def test_the_exact_solver_takes_the_same_path(monkeypatch):
    monkeypatch.setattr("jlrlm.models.slr.exact.fit.BLOCK_SCORES", 1000)
    options = {"order": 2, "dev": DEV, "settings": EXACT}
    alone = jlrlm.train(TEXT[:100], **options)
    with jlrlm.devices():
        spread = jlrlm.train(TEXT[:100], **options)
    assert spread.model.trace[-1] == pytest.approx(alone.model.trace[-1], 1e-6)
    assert spread.score(TEST) == pytest.approx(alone.score(TEST), 1e-5)


def test_scores_are_the_same_on_the_host_and_on_any_number_of_devices(slr, monkeypatch):
    on_host = slr.score(TEST)
    monkeypatch.setattr(slr_model, "JIT_FROM_SCORES", 0)
    monkeypatch.setitem(softmax.BLOCK_HISTORIES, "cpu", 50)
    alone = slr.score(TEST)
    with jlrlm.devices(4):
        assert np.array_equal(slr.score(TEST), alone)
    assert alone == pytest.approx(on_host, 1e-5)


def test_training_keeps_to_jaxs_default_device():
    for default in (jax.devices()[2], "cpu", None):
        with jax.default_device(default):
            assert DataMesh.current().replicated(np.ones(2)).devices() == jnp.ones(2).devices()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--devices 9", "9 devices were asked for, and JAX has 4"),
        ("--devices 0", "number of devices is 0"),
        ("--processes 2", "both their number and a coordinator"),
        ("--processes 2 --process 2 --coordinator 127.0.0.1:1", "no process 2 of 2"),
        ("--processes 2 --coordinator 127.0.0.1", "Write HOST:PORT"),
    ],
)
def test_a_team_that_cannot_be_is_refused(run, kn, options, message):
    kn.save("lm.jlm")
    assert message in run.refusal("score", "lm.jlm", *options.split(), stdin="d0")


@pytest.fixture
def pair(run):
    """Starts a command in two real processes, which listen on the loopback address only."""
    # Gloo listens wherever the host's name leads, and has no option for that.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("This host's name does not resolve to 127.0.0.1.")
    for name, lines in (("train.txt", TEXT), ("dev.txt", DEV)):
        Path(name).write_text("\n".join(lines))
    started = []

    def start(command, devices=1):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for number in range(2):
            team = f"--coordinator {address} --processes 2 --process {number} --devices {devices}"
            arguments = [sys.executable, "-m", "jlrlm", *f"{command} {team}".format(number).split()]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            started.append(subprocess.Popen(arguments, text=True, **pipes))
        return started[-2:]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(processes):
    outputs = [process.communicate(timeout=240) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    return [stdout for stdout, _ in outputs]


@pytest.mark.parametrize("settings", [{"rank": 8}, EXACT])
def test_two_processes_train_as_one_does_and_only_the_first_writes(pair, settings):
    options = " ".join(f"--set {name}={value}" for name, value in settings.items())
    first, second = finish(
        pair(f"train train.txt --dev dev.txt --order 2 -o {{}}.jlm {options}", 2)
    )
    assert first.startswith("Perplexity")
    assert not second
    assert not Path("1.jlm").exists()
    with jlrlm.devices(4):
        expected = jlrlm.train(TEXT, dev=DEV, order=2, settings=settings)
    assert jlrlm.load("0.jlm").score(TEST) == pytest.approx(expected.score(TEST), 1e-4)


def test_two_processes_score_as_one_does(pair):
    rng = np.random.default_rng(0)
    words = np.array([f"w{number}" for number in range(9000)])
    lines = [" ".join(line) for line in rng.choice(words, (4000, 10))]  # Enough to need JAX.
    Path("wide.txt").write_text("\n".join(lines))
    lm = jlrlm.train(lines, dev=["d0 d0"], settings={"rank": 2, "epochs": 1, "calibrate": False})
    lm.save("lm.jlm")
    first, _ = finish(pair("eval lm.jlm wide.txt --format text --json"))
    assert json.loads(first) == pytest.approx(lm.evaluate(lines).to_dict(), 1e-9)


def test_when_a_process_dies_the_other_says_so_and_exits(pair):
    survivor, victim = pair("train train.txt --dev dev.txt -o lm.jlm --set epochs=100000")
    next(line for line in victim.stderr if line.startswith("Training"))
    victim.kill()
    _, stderr = survivor.communicate(timeout=120)
    assert survivor.returncode != 0
    assert re.search(DIED, stderr)
    assert not Path("lm.jlm").exists()


def test_when_a_process_refuses_its_input_the_other_does_not_wait(pair):
    Path("0.txt").write_text("\n".join(TEXT))
    processes = pair("train {}.txt --dev dev.txt -o lm.jlm")
    first, second = (process.communicate(timeout=120)[1] for process in processes)
    assert "1.txt: there is no such file" in second
    assert re.search(DIED, first)


@pytest.mark.parametrize("difference", ["{}.txt", "0.txt --seed {}"])
def test_processes_with_different_work_say_so(pair, difference):
    Path("0.txt").write_text("\n".join(TEXT))
    Path("1.txt").write_text("\n".join(TEXT[:300]))
    processes = pair(f"train {difference} --dev dev.txt -o lm.jlm")
    assert any("given different work" in p.communicate(timeout=120)[1] for p in processes)
    assert [process.wait(120) != 0 for process in processes] == [True, True]
    assert not Path("lm.jlm").exists()
