"""Input past a limit is refused at once, and a pipe is answered a line at a time."""

import gzip
import json
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import jlrlm
from jlrlm.acoustic.settings import AcousticSettings
from jlrlm.api.families import FAMILIES
from jlrlm.tagging.settings import TaggerSettings
from jlrlm.text import lines
from jlrlm.text.records import Reader

JLRLM = [sys.executable, "-m", "jlrlm"]
CAPPED = """
import resource, sys
from click.testing import CliRunner
from jlrlm.cli import jlrlm
with open("/proc/self/statm") as pages:
    size = int(pages.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 300_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for line in sys.argv[1:]:
    print(CliRunner().invoke(jlrlm, line.split(), catch_exceptions=False).stderr.splitlines()[-1])
"""
PAST_A_LIMIT = {
    "score m.jlm line.gz": "line 2 is longer than the limit of 10,000,000",
    "train line.gz -o a": "line 2 is longer than the limit of 10,000,000",
    "info line.gz": "line 2 is longer than the limit of 10,000,000",
    "sample m.jlm -n 1000000000": "from 0 to 10000000",
    "sample m.jlm --max-tokens 1000000000": "from 1 to 1000000",
    "eval m.jlm line.gz --bootstrap 1000000000": "from 2 to 1000000",
    f"predict m.jlm --top {10**30}": "from 1 to 9223372036854775807",
    "multiwords t.txt --rounds 1000000000": "from 1 to 1000",
    "train line.gz -o a --processes 1000000000 --coordinator 127.0.0.1:1": "from 1 to",
}


@pytest.mark.skipif(sys.platform != "linux", reason="Caps memory as only Linux can.")
def test_what_is_past_a_limit_is_refused_within_300_megabytes_and_30_seconds(run, tiny):
    tiny.save("m.jlm")
    Path("t.txt").write_text("red fox")
    Path("line.gz").write_bytes(gzip.compress(b"red\n") + gzip.compress(b"fox " * 2**18) * 2000)
    ran = subprocess.run(
        [sys.executable, "-c", CAPPED, *PAST_A_LIMIT], capture_output=True, text=True, check=True
    )
    for said, wanted in zip(ran.stdout.splitlines(), PAST_A_LIMIT.values(), strict=True):
        assert said.startswith("Error: ")
        assert wanted in said


def test_the_limit_is_on_a_sentence_wherever_it_comes_from(tmp_path, monkeypatch, tiny):
    with pytest.raises(jlrlm.InputError, match="line 2 is longer"):
        tiny.score(["a", "a" * (lines.LONGEST_LINE + 1)])
    monkeypatch.setattr(lines, "LONGEST_LINE", 100)
    (tmp_path / "a.json").write_text(json.dumps([{"text": "a"}] * 50))
    assert len(list(Reader().records(tmp_path / "a.json"))) == 50


def test_every_whole_setting_has_a_limit():
    for settings in (
        *(f.settings() for f in FAMILIES.values()),
        TaggerSettings(),
        AcousticSettings(),
    ):
        for name, setting in settings.declared().items():
            if setting.kind in (int, tuple):
                with pytest.raises(jlrlm.SettingError, match=r"from \d+ to \d+"):
                    settings.updated({name: "10000000000"})


@pytest.mark.parametrize(
    "questions",
    [
        ["red fox\n", "\n", "red hen\r\n"],
        ['id,text\n1,"red\nfox"\n', "2,red hen\n\n"],
        ['{"text": "red fox"}\n', '{"text": "red hen"}\n'],
    ],
    ids=["text", "csv", "jsonl"],
)
def test_each_line_on_a_pipe_is_answered_before_the_next_is_written(run, tiny, questions):
    tiny.save("m.jlm")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*JLRLM, "score", "m.jlm", "-"], **pipes) as scorer:
        (watchdog := threading.Timer(60, scorer.kill)).start()
        try:
            for question in questions:
                scorer.stdin.write(question.encode())
                score, text = scorer.stdout.readline().decode().rstrip("\r\n").split("\t")
                assert float(score) == pytest.approx(tiny.score([text])[0], abs=1e-6)
                assert set(text.split()) == set(re.findall("red|fox|hen", question))
        finally:
            watchdog.cancel()
