"""The experiments' quick mode, and their downloads."""

import hashlib
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from click.testing import CliRunner

import jlrlm
from experiments import downloads, record
from experiments.__main__ import EXPERIMENTS, main
from experiments.bench import measure

# One from each file whose first row needs none of KenLM's programs.
REHEARSED = [
    "slr-default",
    "cache-keystrokes",
    "thesis-spectra",
    "factors-small-domain",
    "keywords-scotus",
    "thesis-languages",
    "plre-orders",
    "lrlm-ranks",
    "gaussian-recipes",
    "tensor-lm",
    "scale-growth",
    "tree-orders",
    "tagger-small",
    "acoustic-ranks",
    "families",
]


def test_every_experiment_is_listed_has_results_and_is_shown():
    listed = [line.split()[0] for line in CliRunner().invoke(main).stdout.splitlines()]
    manual = "".join(page.read_text("utf-8") for page in record.DOCS.rglob("*.md"))
    assert sorted(listed) == sorted(path.stem for path in record.RESULTS.glob("*.json"))
    assert [name for name in EXPERIMENTS if f"<!-- results: {name} -->" not in manual] == []


@pytest.mark.parametrize("name", REHEARSED)
def test_a_rehearsal_fills_the_saved_columns_and_changes_no_file(name):
    def stamps():
        return [
            path.stat().st_mtime for f in (record.DOCS, record.RESULTS) for path in f.rglob("*")
        ]

    before, result = stamps(), CliRunner().invoke(main, [name, "--quick"], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert result.stdout.splitlines()[0] == record.markdown(record.saved(name)[:1]).splitlines()[0]
    assert stamps() == before


def test_a_commands_peak_memory_is_its_own():
    ballast = b"x" * 400_000_000
    cost = measure(sys.executable, "-c", "print(len(b'x' * 100_000_000))")
    assert cost.output == "100000000\n"
    assert 0.1 < cost.peak_gb < 0.2 < len(ballast) / 1e9


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A folder that a server on the loopback address offers in place of the real host."""
    (folder := tmp_path / "mirror").mkdir()
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_a_corpus_is_fetched_whole_or_not_at_all(mirror, tmp_path, monkeypatch):
    checksum = hashlib.sha256(b"red fox").hexdigest()
    files = {"train.txt": ("a", checksum), "dev.txt": ("b", checksum)}
    monkeypatch.setitem(downloads.FILES, "ptb", files)
    (mirror / "a").write_bytes(b"red fox")
    for content, message in ((None, "could not be fetched"), (b"red f", "wrong SHA-256")):
        if content:
            (mirror / "b").write_bytes(content)
        with pytest.raises(jlrlm.InputError, match=message):
            downloads.fetch(tmp_path / "ptb")
        assert not (tmp_path / "ptb").exists()
    (mirror / "b").write_bytes(b"red fox")
    downloads.fetch(tmp_path / "ptb")
    assert (tmp_path / "ptb" / "dev.txt").read_bytes() == b"red fox"


def test_nettalk_is_split_by_a_hash_of_the_word():
    text = "A notice of four words.\nfox\tfaX\t>1<\t0\nowl\tW-l\t1<<\t0\nhen\thE\t>1\t0\n"
    tables = downloads.split_nettalk(text)
    rows = [row for table in tables.values() for row in table.decode().splitlines()[1:]]
    assert sorted(rows) == ["fox\tf o x\tf a X", "owl\to w l\tW - l"]


def test_a_missing_corpus_says_how_to_get_it(tmp_path):
    result = CliRunner().invoke(main, ["slr-default", "--only", "ptb", "--data", str(tmp_path)])
    assert "Add --download" in result.stderr
