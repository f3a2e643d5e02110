import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jlrlm
from jlrlm.models.slr.settings import SlrSettings
from tests.support import story


@pytest.fixture
def run(run, tiny):
    tiny.save("tiny.jlm")
    Path("text.txt").write_text("\n".join(story(600, seed=0)))
    return run


def test_the_demo_beats_kneser_ney_and_its_next_steps_work(run, monkeypatch):
    text = jlrlm.demo_text()  # `.ci/install` runs the demo on all of it.
    monkeypatch.setattr(jlrlm, "demo_text", lambda: text._replace(train=text.train[::4]))
    output = run("demo", "-o", "lm.jlm").stdout
    assert float(re.search(r"slr is ([\d.]+)% below Kneser-Ney", output)[1]) > 5
    assert 'jlrlm predict lm.jlm "the return"' in output
    assert "statement" in run("predict", "lm.jlm", "the return").stdout


def test_training_reports_on_stdout_and_chats_on_stderr(run):
    result = run(
        "train", "-", "-o", "lm.jlm", "--set", "rank=8", stdin=Path("text.txt").read_bytes()
    )
    assert re.match(
        r"Perplexity on \d+ tokens set aside.*below Kneser-Ney", result.stdout, re.DOTALL
    )
    assert "Read 600 sentences" in result.stderr
    assert "rank=8" in run("info", "lm.jlm").stdout
    assert json.loads(run("info", "lm.jlm", "--json").stdout)["rank"] == 8


def test_eval_prints_the_promised_fields(run):
    assert json.loads(
        run("eval", "tiny.jlm", "-", "--json", stdin="red owl\n").stdout
    ) == pytest.approx(
        {
            "perplexity": (0.6 * 0.05 * 0.3) ** (-1 / 3),
            "perplexity_known": (0.6 * 0.3) ** (-1 / 2),
            "tokens": 3,
            "unknown": 1,
            "sentences": 1,
            "log10_probability": -2.045757,
        }
    )


def test_score_prints_a_line_for_each_line(run):
    assert (
        run("score", "tiny.jlm", stdin="red\tfox\n\n").stdout == "-0.864867\tred fox\n-0.823909\t\n"
    )
    per_token = run("score", "tiny.jlm", "--per-token", "--no-eos", stdin="red\n").stdout
    assert per_token == "-0.221849\tred -0.221849\n"


def test_score_passes_records_through_and_overwrites_nothing(run):
    record = {"id": 7, "text": "red owl", "tokens": ["x"], "meta": {"note": "\u00e9"}}
    output = run("score", "tiny.jlm", "--json", "--unknown-penalty", 2, stdin=json.dumps(record))
    scored = json.loads(output.stdout)
    assert {name: scored[name] for name in record} == record
    assert (scored["jlrlm_tokens"], scored["unknown"]) == (3, 1)
    assert scored["perplexity"] == pytest.approx(10 ** (4.045757 / 3))


def test_json_has_null_for_the_perplexity_of_nothing(run):
    assert '"perplexity": null' in run("score", "tiny.jlm", "--json", "--no-eos", stdin="\n").stdout


def test_text_cannot_steer_the_terminal(run):
    assert run("score", "tiny.jlm", stdin="\x1b[2Jred\n").stdout.endswith("\t\\x1b[2Jred\n")


def test_predict_and_sample(run):
    assert run("predict", "tiny.jlm", "red", "--starts-with", "f").stdout == "fox\t0.35\n"
    assert json.loads(run("predict", "tiny.jlm", "--top", 1, "--json").stdout)[0]["word"] == "red"
    assert run("sample", "tiny.jlm", "red", "-n", 2, "--temperature", 0).stdout == "red fox\n" * 2


def test_models_lists_families_and_settings(run):
    assert re.search(r"^slr .*\nkn ", run("models").stdout, re.MULTILINE)
    assert all(f"\n{name} " in run("models", "slr").stdout for name in SlrSettings.declared())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train missing.txt -o lm.jlm", "missing.txt: there is no such file"),
        ("train text.txt --dev missing.txt -o lm.jlm", "missing.txt: there is no such file"),
        ("train tiny.jlm -o lm.jlm", "tiny.jlm is a jlrlm model, not text"),
        ("train missing.txt -o nowhere/lm.jlm", "nowhere/lm.jlm cannot be written"),
        ("train text.txt -o .", "not a file that may be replaced"),
        ("train text.txt -o ./text.txt", "both read and written"),
        ("train text.txt -o lm.jlm --set rnak=3", "Did you mean 'rank'"),
        ("train text.txt -o tiny.jlm --set rate=1e30 --set rank=8", "diverged"),
        ("eval text.txt tiny.jlm", "text.txt is not a model"),
        ("score tiny.jlm text.txt --unknown-penalty -5", "at least 0"),
        ("predict tiny.jlm --top 0", "at least 1"),
        ("sample tiny.jlm --temperature -1", "at least 0"),
        ("models knn", "Did you mean 'kn'"),
    ],
)
def test_a_refusal_is_one_line_and_changes_no_file(run, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run.refusal(*command.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ctrl_c_leaves_the_old_model(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("jlrlm.cli.training.progress_bar", interrupted)
    assert run.attempt("train", "text.txt", "-o", "tiny.jlm").exit_code == 1
    assert jlrlm.load("tiny.jlm").family == "kn"


@pytest.mark.parametrize(
    "command",
    [
        "--help",
        "models slr",
        "train text.txt -o kn.jlm --model kn",
        "eval tiny.jlm text.txt",
        "predict slr.jlm",
    ],
)
def test_light_commands_never_import_jax(run, slr, command):
    slr.save("slr.jlm")
    arguments = [sys.executable, "-X", "importtime", "-m", "jlrlm", *command.split()]
    imports = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    assert re.search(r"\| +numpy\n", imports)
    assert not re.search(r"\| +jax\n", imports)


def test_two_commands_replace_lmplz_and_the_file_works_as_a_model(run, slr):
    slr.save("lm.jlm")
    report = run("export", "lm.jlm", "-o", "lm.arpa.gz", "--size", 900, "--dev", "text.txt")
    assert "900 entries" in report.stderr
    assert "The file loses" in report.stdout
    assert "arpa" in run("info", "lm.arpa.gz").stdout
    weights = run("mix", "lm.arpa.gz", "tiny.jlm", "--dev", "text.txt", "-o", "mixed.jlm").stdout
    assert weights.startswith("1.0000  lm.arpa.gz")
    assert len(run("sample", "mixed.jlm").stdout.splitlines()) == 5


def test_training_writes_arpa_if_the_name_says_so(run):
    run("train", "text.txt", "--model", "kn", "-o", "lm.arpa")
    assert (
        run("train", "text.txt", "--model", "kn", "-o", "-").stdout == Path("lm.arpa").read_text()
    )
    assert "both read and written" in run.refusal("export", "lm.arpa", "-o", "lm.arpa")


def test_compiled_code_is_kept_privately_and_used_again_without_a_word(run):
    command = [
        sys.executable,
        "-m",
        "jlrlm",
        "train",
        "text.txt",
        "--dev",
        "dev.txt",
        "-o",
        "a.jlm",
    ]
    Path("dev.txt").write_text("\n".join(story(100, seed=1)))
    environment, seen = dict(os.environ, JLRLM_CACHE="cache"), []
    for _ in range(2):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        entries = sorted(Path("cache").rglob("*-cache"))
        seen.append((entries, Path("a.jlm").read_bytes(), len(done.stderr.splitlines())))
    assert seen[0] == seen[1]
    assert entries[0].parent.stat().st_mode & 0o077 == 0
