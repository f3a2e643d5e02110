"""The commands and examples in the manual run, and its tables are the saved results."""

import re
import shlex
from pathlib import Path

import pytest

import jlrlm
from experiments import record
from experiments.made_up import write_tagged
from experiments.made_up_speech import write_speech
from jlrlm.cli import jlrlm as commands
from jlrlm.decoding.demo import DemoSet, Splits, write_demo_files
from tests.support import labelled_story, story

ROOT = Path(__file__).parents[1]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))


@pytest.fixture
def workplace(run, slr):
    """The files that the manual speaks of."""
    spoken = Splits(["the quick brown fox jumps over a lazy dog"], story(3, 0), story(3, 1))
    write_demo_files(Path(), DemoSet.of(spoken))
    Path("words.txt").write_text("fox\n")
    for seed, name in enumerate(("train", "text", "dev", "test", "new")):
        Path(f"{name}.txt").write_text("\n".join(story(150, seed)))
    rows = (f"{row['topic']}\t{row['speaker']}\t{row['text']}\n" for row in labelled_story(150, 0))
    Path("talk.tsv").write_text("topic\tspeaker\ttext\n" + "".join(rows))
    Path("crawl.jsonl").write_text('{"text": "d0 n1"}')
    for split in ("dev", "test"):
        Path(f"{split}.tsv").write_text("utterance\tscore\ttext\nu\t-1\tn1 d0\nu\t-2\td0 n1\n")
        Path(f"{split}.said.tsv").write_text("utterance\ttext\nu\td0 n1\n")
    for seed, split in enumerate(("train", "dev", "test")):
        write_speech(f"speech/{split}", 4, seed)
        write_tagged(Path(f"{split}.conllu"), story(30, seed))
    slr.save("lm.jlm")
    return run


def examples(page):
    """Its Python blocks, and the commands of its shell blocks, in order."""
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            yield code
        for line in re.findall(r"^jlrlm (.*)", code.replace("\\\n", ""), re.MULTILINE):
            yield shlex.split(line, comments=True)


@pytest.mark.parametrize(
    "page", [page for page in (README, *PAGES) if any(examples(page))], ids=lambda page: page.name
)
def test_the_examples_run(workplace, page):
    for example in examples(page):
        if isinstance(example, list):
            assert workplace(*example).exit_code == 0
        elif "pyctcdecode" not in example:  # tests/test_clients.py runs that one.
            exec(example, {})


def test_the_interface_page_names_every_command_and_public_name():
    page = (ROOT / "docs" / "interface.md").read_text("utf-8")
    methods = [name for name in vars(jlrlm.LanguageModel) if not name.startswith("_")]
    listed = set(re.findall(r"`(\w+)", page))
    assert not {*commands.commands, *jlrlm.__all__, *methods} - listed


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", prose):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_tables_are_current(page):
    text = page.read_text("utf-8")
    assert text == record.with_current_tables(text)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*", README.read_text("utf-8"), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
