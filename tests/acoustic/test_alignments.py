import numpy as np
import pytest
import soundfile

from jlrlm import acoustic
from jlrlm.acoustic.alignments import read_alignment, read_ctm
from jlrlm.acoustic.phones import read_phone_table
from jlrlm.acoustic.speech import SpeechReader
from jlrlm.errors import InputError

SEGMENTS = [(0, 0.25, "sil"), (0.25, 0.5, "é"), (0.5, 1, "s")]
INTERVALS = [(0, 0.25, ""), (0.25, 0.5, "é"), (0.5, 1, "s")]
SHORT_GRID = (
    'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n1\n<exists>\n3\n'
    '"IntervalTier"\n"words"\n0\n1\n1\n0\n1\n"say ""2"""\n'
    '"TextTier"\n"tones"\n0\n1\n1\n0.3\n"H*"\n'
    '"IntervalTier"\n"phones"\n0\n1\n3\n' + "".join(f'{a}\n{b}\n"{p}"\n' for a, b, p in INTERVALS)
)
LONG_GRID = (
    'File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = 1\ntiers? <exists>\n'
    'size = 1\nitem []:\n  item [1]:\n    class = "IntervalTier"\n    name = "Ann"\n'
    "    xmin = 0\n    xmax = 1\n    intervals: size = 3\n"
    + "".join(
        f'    intervals [{at}]:\n      xmin = {a}\n      xmax = {b}\n      text = "{p}"\n'
        for at, (a, b, p) in enumerate(INTERVALS, 1)
    )
)


def read(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return [segment[:3] for segment in read_alignment(folder / name, 16000)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.phn", "0 4000 sil\n4000 8000 é\n8000 16000 s\n"),
        ("a.PHN", "\ufeff# Aligned\r\n\r\n8000  16000 s \r\n0\t4000\tsil\r\n4000 8000 e\u0301"),
        ("a.phn", 'start,end,phone\n"0","4000","sil"\n4000,8000,é\n8000,16000,s\n,,\n'),
        ("a.phn", "0;0,25;sil\n0,25;0,5;é\n0,5;1;s\n"),
        ("a.lab", "0 2500000 sil -80.5\n2500000 5000000 é -7.1 word\n5000000 10000000 s -3\n.\n"),
        ("a.lab", "0.000\t0.250\tsil\n\\\t100\t4000\n0.250\t0.500\té\n0.500\t1.000\ts\n"),
        ("a.lab", "separator ;\nnfields 1\n#\n0.25 125 sil\n0.5 125 é\n1.0 125 s\n"),
        ("a.lab", "0 .25 x^x-sil+é=s@x_x/A:0|1;2\n.25 .5 x^sil-é+s=x@1-2+3\n.5 1 sil^é-s+x=x[2]\n"),
        ("a.lab", "0 .25 sil+é\n.25 .5 sil-é+s\n.5 1 é-s\n"),
        ("a.TextGrid", SHORT_GRID),
        ("a.TextGrid", LONG_GRID),
    ],
    ids=range(11),
)
def test_every_layout_gives_the_same_segments(tmp_path, name, text):
    assert read(tmp_path, name, text) == SEGMENTS


def test_a_hyphen_in_a_phone_is_no_context(tmp_path):
    assert read(tmp_path, "a.phn", "0 4000 ax-h\n4000 8000 +noise+\n")[0][2] == "ax-h"


@pytest.mark.parametrize("where", ["beside", "named", "one each"])
def test_a_ctm_aligns_each_recording_that_it_names(tmp_path, where):
    (folder := tmp_path / "ann").mkdir()
    ctm = {
        "a": ";; Phones\na 1 0.50 0.50 s_E 0.9\na 1 0.00 0.26 sil\na 1 0.25 0.25 é_B\n",
        "b": "ann_b A 0 1 t\n",
    }
    for name, lines in ctm.items():
        soundfile.write(folder / f"{name}.wav", np.zeros(16000), 16000)
        own = {"beside": folder / "all.ctm", "named": tmp_path / "ctm"}
        with own.get(where, folder / f"{name}.ctm").open("a", encoding="utf-8") as file:
            file.write(lines)
    given = tmp_path / "ctm" if where == "named" else None
    assert list(acoustic.transcripts(folder, alignments=given)) == [["sil", "é", "s"], ["t"]]


def test_a_ctm_gives_ends_from_durations_and_names_a_faulty_line(tmp_path):
    (path := tmp_path / "a.ctm").write_text(
        "a 1 0 0.26 sil\na 1 0.25 0.25 é\na 1 .5 .5 s\n", "utf-8"
    )
    assert [segment[:3] for segment in read_ctm(path)["a"]] == SEGMENTS
    path.write_text("a 1 0 0.25 sil\na 1 0.25 s\n")
    with pytest.raises(InputError, match=r"a\.ctm, line 2"):
        read_ctm(path)


CALL = "call {0} 0 0.6 aa\ncall {1} 0.1 0.4 s\ncall {1} 0.595 0.4 t\ncall {0} 0.6 0.4 iy\n"
STEREO = np.column_stack([np.full(8000, 0.25), np.full(8000, -0.5)])


def sides(folder):
    return [
        (recording.name, recording.samples.mean(), [s.phone for s in recording.segments])
        for recording in SpeechReader().read(folder)
    ]


@pytest.mark.parametrize("channels", ["AB", "ab", "12", "01"])
@pytest.mark.parametrize("is_split", [False, True])
def test_each_channel_of_a_ctm_is_an_utterance_with_its_own_audio(tmp_path, channels, is_split):
    (tmp_path / "all.ctm").write_text(CALL.format(*channels))
    first, second = (f"call-{channel.upper()}" for channel in channels)
    files = {first: STEREO[:, 0], second: STEREO[:, 1]} if is_split else {"call": STEREO}
    for name, samples in files.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, 8000)
    assert sides(tmp_path) == [(first, 0.25, ["aa", "iy"]), (second, -0.5, ["s", "t"])]


@pytest.mark.parametrize(("channel", "level"), [("A", 0.25), ("B", -0.5), ("1", -0.125)])
def test_a_lone_channel_is_heard_alone_unless_it_is_a_placeholder(tmp_path, channel, level):
    (tmp_path / "call.ctm").write_text(f"call {channel} 0 1 aa\n")
    soundfile.write(tmp_path / "call.wav", STEREO, 8000)
    assert sides(tmp_path) == [("call", level, ["aa"])]


def test_two_channels_need_audio_with_two(tmp_path):
    (tmp_path / "call.ctm").write_text(CALL.format("A", "B"))
    soundfile.write(tmp_path / "call.wav", STEREO[:, 0], 8000)
    with pytest.raises(InputError, match=r"channels A, B, and .*call\.wav has 1.*call-A\.wav"):
        sides(tmp_path)


def test_milliseconds_are_not_taken_for_samples(tmp_path):
    soundfile.write(tmp_path / "a.wav", STEREO, 8000)
    (tmp_path / "a.phn").write_text("0 400 aa\n400 1000 s\n")
    with pytest.raises(InputError, match=r"line 2: the phones end at 0\.125 s of 1.*in seconds"):
        sides(tmp_path)
    (tmp_path / "a.phn").write_text("0 0.1 aa\n")
    assert sides(tmp_path) == [("a", -0.125, ["aa"])]


def test_praats_utf16_is_read(tmp_path):
    assert read(tmp_path, "a.TextGrid", LONG_GRID, "utf-16") == SEGMENTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 4000 sil\n4000 8000\n", "line 2: '4000 8000' is not a start"),
        ("0 4000\n4000 8000 s\n", "line 1: '0 4000' is not a start"),
        ("n/a 4000 sil\n4000 8000 s\n", "line 1: 'n/a 4000 sil' is not a start"),
        ("0 4000 sil\n8000 4100 s\n", "line 2: 's' runs from 0.5 s"),
        ("0 4000 sil\n3000 8000 s\n", "line 2: 's' starts at 0.1875 s, before 'sil' ends"),
        ("she had your dark suit\n", "has no phones"),
        (LONG_GRID[:-30], "line 22: the TextGrid breaks off"),
        (SHORT_GRID.replace("phones", "other"), "which tier"),
    ],
    ids=[
        "ragged",
        "ragged-first",
        "no-title",
        "backwards",
        "overlap",
        "transcript",
        "cut",
        "tiers",
    ],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.phn\W+{message}"):
        read(tmp_path, "a.phn", text)


@pytest.mark.parametrize(
    "text",
    [
        "ao aa\nh# sil\nq\n",
        "# Folds\nao\taa\nh#\tsil\t\nq\n",
        '"ao","aa"\r\nh#;sil\r\nq,\r\n',
    ],
)
def test_a_phone_table_maps_first_cells_to_second(tmp_path, text):
    (tmp_path / "fold").write_text(text)
    assert read_phone_table(tmp_path / "fold") == {"ao": "aa", "h#": "sil", "q": ""}


@pytest.mark.parametrize("second", ["ao ow", "ax ah ah"])
def test_a_phone_with_two_targets_is_refused(tmp_path, second):
    (tmp_path / "fold").write_text(f"ao aa\n{second}\n")
    with pytest.raises(InputError, match="fold, line 2"):
        read_phone_table(tmp_path / "fold")
