import errno
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jlrlm
from jlrlm.core import model_file

SAVED = Path(__file__).parents[1] / "release" / "format-1"


def test_a_flipped_bit_or_a_cut_is_reported_or_harmless(tiny, tmp_path):
    path = tmp_path / "lm.jlm"
    tiny.save(path)
    whole, expected, refusals = path.read_bytes(), tiny.score(["red fox owl"]), []
    for place in range(0, len(whole), 7):
        flipped = whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        for content in (flipped, whole[:place]):
            path.write_bytes(content)
            try:
                assert jlrlm.load(path).score(["red fox owl"]) == expected
                assert content is flipped
            except jlrlm.InputError as error:
                refusals.append(str(error))
    assert len(refusals) > 1.5 * len(whole) / 7
    assert all(message.startswith(str(path)) for message in refusals)


def test_a_newer_format_asks_for_an_upgrade(tiny, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(model_file, "FORMAT_VERSION", 99)
        tiny.save(tmp_path / "lm.jlm")
    with pytest.raises(jlrlm.InputError, match=r"format 99.*Upgrade"):
        jlrlm.load(tmp_path / "lm.jlm")


def test_another_archive_is_not_taken_for_a_model(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("notes", "hello")
    with pytest.raises(jlrlm.InputError, match="not a model"):
        jlrlm.load(tmp_path / "a.zip")


@pytest.mark.parametrize("kind", ["tagger", "acoustic", "checkpoint"])
def test_another_kind_of_file_is_named(kind, tmp_path):
    model_file.write_model(tmp_path / "a.jlm", model_file.State({"family": kind}, {}))
    with pytest.raises(jlrlm.InputError, match=f"is an? {kind}.*, not a language model"):
        jlrlm.load(tmp_path / "a.jlm")


def test_numpy_opens_the_file_without_pickle(slr, tmp_path):
    slr.save(tmp_path / "lm.jlm")
    with np.load(tmp_path / "lm.jlm", allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("uif")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), jlrlm.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_save_leaves_the_old_file_alone(tiny, tmp_path, monkeypatch, failure, raised):
    path = tmp_path / "lm.jlm"
    path.write_bytes(b"precious")

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        tiny.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"precious"


def test_saving_through_a_link_keeps_the_link_and_the_mode(tiny, tmp_path):
    target, link = tmp_path / "real.jlm", tmp_path / "link.jlm"
    target.touch(mode=0o600)
    link.symlink_to(target)
    tiny.save(link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert jlrlm.load(target).order == 2


@pytest.mark.parametrize("path", sorted(SAVED.glob("format-*.jlm")), ids=lambda path: path.stem)
def test_files_saved_by_earlier_releases_score_as_they_did(path):
    """Never regenerate these files; add new ones when the format changes."""
    scores, sentences = zip(
        *(line.split("\t") for line in path.with_suffix(".scores").read_text().splitlines()),
        strict=True,
    )
    lm = jlrlm.load(path)
    assert lm.score(sentences) == pytest.approx(list(map(float, scores)), abs=1e-4)
    assert lm.info()["training"]["sentences"] > 0
