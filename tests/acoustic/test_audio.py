import sys

import numpy as np
import pytest
import soundfile

from jlrlm.acoustic.matrices import write_matrices
from jlrlm.errors import InputError, JlrlmError, SettingError
from jlrlm.text.audio import read_audio

TONE = 0.5 * np.sin(np.arange(70_000) / 7)  # Longer than a block of the reader.
ENCODINGS = [
    ("WAV", "PCM_16"),
    ("WAV", "PCM_24"),
    ("WAVEX", "FLOAT"),
    ("RF64", "PCM_16"),
    ("NIST", "PCM_16"),
    ("FLAC", "PCM_16"),
    ("AIFF", "PCM_16"),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.wav"


@pytest.mark.parametrize(("container", "encoding"), ENCODINGS)
def test_content_tells_the_format(path, container, encoding):
    stereo = np.stack([TONE, -TONE / 2], axis=1)
    soundfile.write(path, stereo, 16000, encoding, format=container)
    samples, rate = read_audio(path)
    assert rate == 16000
    np.testing.assert_allclose(samples, stereo, atol=2**-14)


def test_a_sphere_file_as_timit_has_it_is_read(path):
    fields = "channel_count -i 1\nsample_count -i 3\nsample_rate -i 16000\nsample_n_bytes -i 2\n"
    header = f"NIST_1A\n   1024\n{fields}sample_byte_format -s2 01\nend_head\n"
    path.write_bytes(header.encode().ljust(1024) + b"\x00\x40\x00\xc0\x00\x00")
    assert read_audio(path)[0].tolist() == [[0.5], [-0.5], [0]]


def test_ogg_is_read_whole_and_refused_if_it_breaks_off(path):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(TONE))
    soundfile.write(path, noise, 16000, format="OGG")
    assert len(read_audio(path)[0]) == len(noise)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="cut short"):
        read_audio(path)


def test_a_codec_that_cannot_seek_is_read(path):
    soundfile.write(path, TONE, 8000, "GSM610")
    assert np.corrcoef(read_audio(path)[0][: len(TONE), 0], TONE)[0, 1] > 0.95


@pytest.mark.parametrize("kept", [0, 30, 1024, 9000])
@pytest.mark.parametrize(("container", "encoding"), ENCODINGS)
def test_a_file_cut_short_is_refused(path, container, encoding, kept):
    soundfile.write(path, TONE, 16000, encoding, format=container)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"a\.wav .*cut short"):
        read_audio(path)


@pytest.mark.parametrize("declared", [2 * len(TONE) + 44, 0x7FFFFFFF, 0xFFFFFFFF])
def test_a_header_that_counts_itself_or_came_from_a_pipe_is_no_damage(path, declared):
    soundfile.write(path, TONE, 16000)
    content = path.read_bytes()
    path.write_bytes(content[:40] + declared.to_bytes(4, "little") + content[44:])
    assert len(read_audio(path)[0]) == len(TONE)


def test_shortened_sphere_names_the_tool_that_unpacks_it(path):
    path.write_bytes(b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n")
    with pytest.raises(InputError, match="sph2pipe"):
        read_audio(path)


def test_a_missing_extra_names_the_install_command(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(JlrlmError, match=r"pip install '\.\[audio\]'"):
        read_audio(path)


def test_a_kaldi_archive_has_the_bytes_that_kaldi_reads(tmp_path):
    write_matrices(tmp_path / "a.ark", [("u", np.array([[1.0, -2.0]])), ("v", np.zeros((0, 2)))])
    assert (tmp_path / "a.ark").read_bytes() == (
        b"u \0BFM \4\1\0\0\0\4\2\0\0\0\0\0\x80\x3f\0\0\0\xc0v \0BFM \4\0\0\0\0\4\0\0\0\0"
    )


def test_a_kaldi_key_has_no_spaces(tmp_path):
    write_matrices(tmp_path / "a.ark", [("in memory", np.zeros((1, 1)))])
    assert (tmp_path / "a.ark").read_bytes().startswith(b"in_memory \0B")


@pytest.mark.parametrize("name", ["a.npz", "a.ark"])
def test_one_matrix_may_not_hide_another_of_the_same_name(tmp_path, name):
    with pytest.raises(InputError, match="'u' is empty or taken"):
        write_matrices(tmp_path / name, [("u", np.zeros((1, 1)))] * 2)
    assert not list(tmp_path.iterdir())


def test_an_archive_needs_a_known_suffix(tmp_path):
    with pytest.raises(SettingError, match=r"\.npz .* \.ark"):
        write_matrices(tmp_path / "a.csv", [])
