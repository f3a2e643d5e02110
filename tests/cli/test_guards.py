"""No command destroys a file, drops a pipe's text, or ignores an option in silence."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import pytest

import jlrlm
from jlrlm.cli import guards, options
from jlrlm.cli import jlrlm as commands
from jlrlm.cli.devices import use_compilation_cache
from tests.support import story

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Uses Unix's pipes and signals.")
TEXT = "new york is big\nnew york is old\n"


@pytest.fixture(autouse=True)
def _files(run, tiny):
    tiny.save("m.jlm")
    Path("t.txt").write_text(TEXT)


def shell(line, **arguments):
    line = line.replace("jlrlm", f'"{sys.executable}" -m jlrlm')
    return subprocess.run(line, shell=True, capture_output=True, text=True, **arguments)


@pytest.fixture
def pipe():
    source, sink = os.pipe()
    os.write(sink, TEXT.encode())
    os.close(sink)
    yield f"/dev/fd/{source}"
    os.close(source)


def test_multiwords_reads_a_pipe_once(run, pipe):
    run("multiwords", pipe, "--method", "frequency", "--top", 1, "-o", "joined.txt")
    assert Path("joined.txt").read_text().count("_") == 2


@pytest.mark.parametrize(
    "line",
    ["train {0} --dev {0} --model kn -o a", "train {0} --vocab {0} -o a", "eval m.jlm {0} {0}"],
)
@pytest.mark.parametrize("is_stdin", [False, True])
def test_a_pipe_that_is_named_twice_is_refused(run, pipe, line, is_stdin):
    arguments = line.format("-" if is_stdin else pipe).split()
    assert "only once" in run.refusal(*arguments, stdin=TEXT)


@pytest.mark.parametrize("line", ["train - -o t.txt < t.txt", "score m.jlm t.txt >> t.txt"])
def test_a_redirected_input_is_not_written_to(line):
    assert "both read and written" in shell(f"jlrlm {line}").stderr
    assert Path("t.txt").read_text() == TEXT


@pytest.mark.parametrize(
    "line",
    [
        "train t.txt -o link.txt",
        "train m.jlm --tokens t.txt -o t.txt",
        "export m.jlm --arpa-tokens t.txt -o t.txt",
        "multiwords t.txt --dictionary m.jlm --plot t.txt",
        "train t.txt --features lattices/u.slf -o lattices/u.slf",
        "export m.jlm --for flashlight --dev t.txt --lexicon link.txt -o a.arpa",
        "rescore m.jlm lattices --weight 1 -o lattices/u.slf",
    ],
)
def test_no_input_is_an_output_under_any_name(run, line):
    os.link("t.txt", "link.txt")
    Path("lattices").mkdir()
    Path("lattices/u.slf").write_text("VERSION=1.0\n")
    assert "both read and written" in run.refusal(*line.split())


def test_every_option_that_writes_is_known_to_the_guards():
    for command in guards.leaves(commands):
        for param in command.params:
            writes = not {"-o", "--plot", "--save"}.isdisjoint(param.opts)
            assert writes == (param.name in guards.OUTPUTS)


def test_standard_output_by_name_is_appended_to(run):
    run("export", "m.jlm", "-o", "m.arpa")
    shell("jlrlm export m.jlm -o /dev/stdout >> t.txt", check=True)
    assert Path("t.txt").read_text() == TEXT + Path("m.arpa").read_text()


def test_a_model_is_sent_whole_to_an_open_file_or_a_named_pipe(tiny):
    with Path("t.txt").open("ab") as log:
        tiny.save(f"/dev/fd/{log.fileno()}")
    assert Path("t.txt").read_bytes() == TEXT.encode() + Path("m.jlm").read_bytes()
    os.mkfifo("fifo")
    (writer := threading.Thread(target=tiny.save, args=["fifo"])).start()
    assert Path("fifo").read_bytes() == Path("m.jlm").read_bytes()
    writer.join()


def test_a_signal_while_saving_leaves_the_old_file_and_no_draft():
    program = (
        "import os; from jlrlm.text.files import writing\n"
        "with writing('t.txt') as stream: stream.write(b'new'); os.kill(os.getpid(), 15)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGTERM
    assert sorted(os.listdir()) == ["m.jlm", "t.txt"]  # noqa: PTH208
    assert Path("t.txt").read_text() == TEXT


def test_a_second_file_for_one_option_is_not_passed_over(run):
    command = "train t.txt --model kn -o a --dev m.jlm --dev t.txt"
    assert "--dev is given 2 times" in run.refusal(*command.split())


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux lists the CPU's instructions.")
def test_like_hosts_share_the_compilation_cache_that_only_the_first_process_writes(monkeypatch):
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    folders = []
    for host, machine in [("first", "x86_64"), ("second", "x86_64"), ("third", "aarch64")]:
        monkeypatch.setattr(os, "environ", {"JLRLM_CACHE": "cache"})
        monkeypatch.setattr("platform.node", lambda host=host: host)
        monkeypatch.setattr("platform.machine", lambda machine=machine: machine)
        use_compilation_cache()
        folders.append(os.environ["JAX_COMPILATION_CACHE_DIR"])
    assert folders[0] == folders[1] != folders[2]


def test_a_damaged_entry_of_the_compilation_cache_is_replaced(tmp_path):
    program = """
from pathlib import Path
from jlrlm.cli.devices import use_compilation_cache
use_compilation_cache()
import jax
def compiled():
    jax.clear_caches()
    assert jax.jit(lambda x: x + 1)(1) == 2
    return sorted(Path("cache").glob("*/*lambda*-cache"))
(entry,) = compiled()
size = entry.stat().st_size
entry.write_bytes(entry.read_bytes()[: size // 2])
assert compiled() == [entry] and entry.stat().st_size > 0.9 * size
compiled()
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    ran = subprocess.run(
        [sys.executable, "-c", program],
        env=environment | {"JLRLM_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert (ran.returncode, "compilation cache" in ran.stderr) == (0, False), ran.stderr


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("eval m.jlm t.txt --seed 1", "--seed has no effect without --bootstrap"),
        ("eval m.jlm t.txt --text-column a", "--text-column does not apply"),
        ("info m.jlm --arpa-unk x", "--arpa-unk has no effect on a model file"),
        ("train t.txt --model kn -o a --checkpoint-seconds 9", "without --checkpoints"),
        ("train t.txt --model kn -o a --devices 1", "no effect on a kn model"),
        ("train t.txt --model kn -o a --order 2 --order 1", "--order is given 2 times"),
        ("multiwords t.txt --method product --combine zipper", "with one ranking"),
        ("export m.jlm -o a --skip-bad-rows", "--skip-bad-rows has no effect without --dev"),
        ("sample m.jlm --seed 1 --temperature 0", "--seed has no effect at temperature 0"),
    ],
)
def test_an_option_without_effect_draws_a_notice(run, line, said):
    assert said in run(*line.split()).stderr


def test_options_that_take_effect_draw_none(run):
    jlrlm.train(story(50, seed=0), model="kn").save("m.jlm")
    stderr = run("eval", "m.jlm", "t.txt", "--seed", 1, "--bootstrap", 5, "--json").stderr
    assert not stderr


def test_an_option_depends_only_on_others_of_its_command():
    for command in guards.leaves(commands):
        flags = set(map(options.flag_of, command.params))
        for param in command.params:
            assert not isinstance(param, options.Option) or {*param.needs, *param.unless} <= flags
