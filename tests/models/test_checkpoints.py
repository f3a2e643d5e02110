import logging
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jlrlm
from jlrlm.core import model_file
from jlrlm.models.checkpoints import Checkpoints
from jlrlm.models.slr import epochs
from tests.support import story

TEXT, DEV = story(600, 0), story(200, 1)
EXACT = {"iterations": 40, "tolerance": 1e-7}
RUNS = {
    "in the pilot": ({"settings": {"rank": 8}}, 3),
    "in the final model": ({"settings": {"rank": 8}}, 10),
    "in tuning": ({"settings": {"rank": 8}, "dev": DEV, "budget": 2}, 9),
    "apg": ({"order": 2, "dev": DEV, "settings": EXACT | {"solver": "apg"}}, 1),
    "factored": ({"order": 2, "dev": DEV, "settings": EXACT | {"solver": "factored"}}, 1),
    "plre": ({"model": "plre", "dev": DEV, "settings": {"powers": "0.7,0.3"}}, 2),
}


def saved(lm, folder):
    lm.save(folder / "lm.jlm")
    return (folder / "lm.jlm").read_bytes()


@pytest.mark.parametrize(("options", "saves"), RUNS.values(), ids=RUNS)
def test_an_interrupted_run_ends_with_the_same_file(options, saves, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(epochs.STEPS_A_DISPATCH, "cpu", 16)
    written, write = [], model_file.write_model

    def write_then_stop(path, *contents):
        write(path, *contents)
        written.append(path)
        if len(written) == saves:
            raise KeyboardInterrupt

    def train(folder):
        return jlrlm.train(TEXT, checkpoints=folder, checkpoint_seconds=0, **options)

    expected = saved(train(None), tmp_path)
    monkeypatch.setattr(model_file, "write_model", write_then_stop)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "kept")
    with caplog.at_level(logging.INFO):
        assert saved(train(tmp_path / "kept"), tmp_path) == expected
    assert caplog.text.count("Going on from") == len(set(written[:saves]))
    assert saved(train(tmp_path / "kept"), tmp_path) == expected  # Now all of it is there.


def test_a_killed_command_goes_on_from_where_it_was(run):
    Path("train.txt").write_text("\n".join(TEXT))
    Path("dev.txt").write_text("\n".join(DEV))
    command = "train train.txt --dev dev.txt --set epochs=30 --set rank=8 --set calibrate=no -o"
    kept = "--checkpoints kept --checkpoint-seconds 0"
    arguments = [sys.executable, "-m", "jlrlm", *f"{command} resumed.jlm {kept}".split()]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(Path("kept").glob("*.checkpoint")):
            time.sleep(0.01)
        process.kill()
    assert not Path("resumed.jlm").exists()
    assert "Going on from" in run(*arguments[3:]).stderr
    run(*command.split(), "whole.jlm")
    assert Path("resumed.jlm").read_bytes() == Path("whole.jlm").read_bytes()


def test_another_runs_checkpoint_is_not_used_and_a_damaged_one_is_redone(slr, tmp_path, caplog):
    def train(**changes):
        options = {"text": TEXT, "dev": DEV, "settings": {"rank": 8}} | changes
        return jlrlm.train(**options, checkpoints=tmp_path / "kept")

    with caplog.at_level(logging.INFO):
        train(seed=1), train(text=TEXT[::-1]), train(settings={"rank": 8, "l1": 0.5})
        assert saved(train(), tmp_path) == saved(slr, tmp_path)
    assert "Going on from" not in caplog.text
    for path in (tmp_path / "kept").iterdir():
        path.write_bytes(path.read_bytes()[:-99])
    assert saved(train(), tmp_path) == saved(slr, tmp_path)
    assert "starts again" in caplog.text


def test_a_folder_that_cannot_be_is_refused_at_once(run):
    Path("file").write_text("red fox")
    assert "no folder" in run.refusal("train", "file", "-o", "lm.jlm", "--checkpoints", "file")


def test_a_checkpoint_that_cannot_be_written_ends_no_run(tmp_path, caplog):
    checkpoint = Checkpoints.at(tmp_path / "kept", 0, writes=True).of("work")
    (tmp_path / "kept").rmdir()
    checkpoint.save([[1, 2]])
    assert "goes on without this checkpoint" in caplog.text
    (tmp_path / "kept").mkdir()
    checkpoint.save([[3, 4]])
    assert [array.tolist() for array in checkpoint.load()] == [[3, 4]]
