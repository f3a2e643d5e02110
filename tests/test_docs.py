"""The commands and examples in the manual run, and its tables are the saved results."""

import re
import shlex
from pathlib import Path

import pytest

from experiments import record
from tests.support import labelled_story, story

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))


@pytest.fixture
def workplace(run, slr):
    """The files that the manual speaks of."""
    for seed, name in enumerate(("train", "text", "dev", "test", "new")):
        Path(f"{name}.txt").write_text("\n".join(story(150, seed)))
    rows = (f"{row['topic']}\t{row['speaker']}\t{row['text']}\n" for row in labelled_story(150, 0))
    Path("talk.tsv").write_text("topic\tspeaker\ttext\n" + "".join(rows))
    Path("crawl.jsonl").write_text('{"text": "d0 n1"}')
    for split in ("dev", "test"):
        Path(f"{split}.tsv").write_text("utterance\tscore\ttext\nu\t-1\tn1 d0\nu\t-2\td0 n1\n")
        Path(f"{split}.ref.tsv").write_text("utterance\ttext\nu\td0 n1\n")
    slr.save("lm.jlm")
    return run


@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        "docs/using.md",
        "docs/arpa.md",
        "docs/rescoring.md",
        "docs/factors.md",
        "docs/words.md",
        "docs/exact.md",
        "docs/optim.md",
    ],
)
def test_the_examples_run(workplace, name):
    ran = 0
    for language, code in re.findall(
        r"```(sh|python)\n(.*?)```", (ROOT / name).read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(code, {})
            ran += 1
        for line in re.findall(r"^jlrlm (.*)", code, re.MULTILINE):
            ran += workplace(*shlex.split(line, comments=True)).exit_code == 0
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_current_and_the_readme_lists_the_page(page):
    text = page.read_text("utf-8")
    assert text == record.with_current_tables(text)
    assert f"(docs/{page.name})" in (ROOT / "README.md").read_text("utf-8")


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(
        r"^python3 .*pytest.*", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE
    )
    assert command in (ROOT / ".ci" / "run").read_text()
