"""Chunks, passages and subtitles: the parts of `transcribe` that need no network."""

import html
import re
from itertools import groupby, product

import numpy as np
import pytest

from jlrlm.decoding.speech import subtitles
from jlrlm.decoding.speech.audio_files import mono_blocks, named_files
from jlrlm.decoding.speech.chunks import chunks, joined
from jlrlm.decoding.speech.passages import Passages
from jlrlm.decoding.speech.transcripts import TimedTranscript, TimedWord
from jlrlm.decoding.speech.whisper import first_frames
from jlrlm.errors import InputError
from jlrlm.text.alphabet import Alphabet


def written(labels):
    return [label for label, _ in groupby(labels.tolist()) if label]


@pytest.mark.parametrize("length", [0, 30, 100, 179, 180, 181, 5000])
def test_chunks_that_disagree_about_timing_lose_and_double_no_letter(length):
    """Every other chunk hears each letter a frame late, which defeats a cut at a fixed frame."""
    rng = np.random.default_rng(length)
    spoken = np.zeros(length, int)
    places = np.cumsum(rng.integers(3, 7, length))
    places = places[places < length - 2]
    spoken[places] = rng.integers(1, 5, len(places))
    blocks = np.array_split(spoken.astype(np.float32), 7)
    heard = [
        np.pad(chunk, (number % 2, 0))[: len(chunk)].astype(int)
        for number, chunk in enumerate(chunks(blocks, 100, lambda _: 80))
    ]
    whole = joined((np.eye(5)[labels] for labels in heard), 80, blank=0)
    assert len(whole) == length
    assert written(whole.argmax(axis=1)) == written(spoken)
    if length == 5000:
        fixed = np.concatenate([heard[0][:10], *(h[10:90] for h in heard[:-1]), heard[-1][10:]])
        assert written(fixed) != written(spoken)


def test_a_long_recording_is_cut_in_pauses_between_words_only(tmp_path):
    alphabet = Alphabet.of(["<pad>", "|", "A"])
    pause = [0] * 60
    labels = np.array([*pause, 2, *pause, 2, 1, *pause, 2, 1, 0, 2, *[0] * 1000])
    files = {"a/b": tmp_path / "long.npy", "short": tmp_path / "short.npy"}
    np.save(files["a/b"], np.eye(3)[labels])
    np.save(files["short"], np.eye(3)[labels[:200]])
    passages = Passages(files, alphabet, frame_seconds=0.02)
    assert {name: written(own.argmax(axis=1)) for name, own in passages.items()} == {
        "a/b/0": [2, 2, 1],
        "a/b/1": [2, 1, 2],
        "short/0": [2, 2, 1, 2, 1, 2],
    }


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (16000, 2), (44100, 6)])
def test_any_rate_and_channels_give_the_same_samples(tmp_path, rate, channels):
    soundfile = pytest.importorskip("soundfile")
    pytest.importorskip("soxr")

    def tone(rate):
        return 0.1 * np.sin(2 * np.pi * 440 * np.arange(10 * rate) / rate)

    samples = np.zeros((10 * rate, channels))
    samples[:, -1] = channels * tone(rate)
    soundfile.write(tmp_path / "a.flac", samples, rate)
    found = np.concatenate(list(mono_blocks(tmp_path / "a.flac", 16000)))
    np.testing.assert_allclose(found[200:-200], tone(16000)[200:-200], atol=1e-3)


def test_a_folder_stands_for_its_recordings_and_names_must_differ(tmp_path):
    for name in ("b.WAV", "a.m4a", "notes.txt", "._b.wav"):
        (tmp_path / name).touch()
    assert list(named_files(tmp_path)) == ["a", "b"]
    with pytest.raises(InputError, match="both be called 'b'"):
        named_files([tmp_path, "b.flac"])


def test_whispers_alignment_is_the_best_of_all_paths():
    attention = np.random.default_rng(0).random((1, 3, 7))
    gains = ((attention - attention.mean(axis=1)[:, None]) / attention.std(axis=1)[:, None])[0]
    paths = [
        (*starts, 7) for starts in product(range(8), repeat=3) if list(starts) == sorted(starts)
    ]
    best = max(paths, key=lambda p: sum(gains[n, p[n] : p[n + 1]].sum() for n in range(3)))
    assert first_frames(attention).tolist() == list(best[:3])


def transcript(*words, name="talk"):
    timed = tuple(TimedWord(text, start, start + 0.25, 0.5) for text, start in words)
    return TimedTranscript(name, " ".join(word.text for word in timed), timed, "")


def test_each_format_is_laid_out_as_its_readers_expect():
    talk = transcript(("red", 0.5), ("fox.", 1), ("Hen", 1.5), ("owl", 3661), name="my talk")
    assert "".join(subtitles.srt(talk)) == (
        "1\n00:00:00,500 --> 00:00:01,500\nred fox.\n\n"
        "2\n00:00:01,500 --> 00:00:02,250\nHen\n\n"
        "3\n01:01:01,000 --> 01:01:01,750\nowl\n\n"
    )
    assert "".join(subtitles.webvtt(talk)).startswith(
        "WEBVTT\n\n00:00:00.500 --> 00:00:01.500\nred fox.\n\n"
    )
    assert list(subtitles.ctm([talk, transcript(("a", 2), name=";;b")]))[:2] == [
        "_;b 1 2.00 0.25 a 0.500\n",
        "my_talk 1 0.50 0.25 red 0.500\n",
    ]
    assert not "".join(subtitles.srt(transcript()))


def test_cues_are_short_and_keep_every_word():
    talk = transcript(*((f"word{n}", 0.3 * n) for n in range(200)))
    cues = [cue.splitlines()[2:] for cue in subtitles.srt(talk)]
    assert max(len(line) for cue in cues for line in cue) <= subtitles.LINE_LETTERS
    assert max(len(list(filter(None, cue))) for cue in cues) == 2
    assert [word for cue in cues for line in cue for word in line.split()] == talk.text.split()


def test_words_never_become_markup():
    words = ["<b>", "-->", "&amp;", "{\\an8}", "a\n\nb"]
    talk = transcript(*((word, 0.3 * n) for n, word in enumerate(words)))
    _, cue = subtitles.webvtt(talk)
    text = cue.split("\n", 1)[1].strip()
    assert not re.search("[<>]", text)
    assert html.unescape(text).split() == [*words[:-1], "a_b"]
    (cue,) = subtitles.srt(talk)
    assert not re.search(r"[<>{}\\]|\n\n", cue.split("\n", 2)[2].strip())
    assert [len(line.split()) for line in subtitles.ctm([talk])] == [6] * len(words)
