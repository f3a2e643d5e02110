"""What an experiment works with: corpora, KenLM, a scratch folder and a stopwatch."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jlrlm
from experiments import stopwatch
from experiments.corpora import Dataset
from experiments.downloads import fetch
from jlrlm.errors import JlrlmError

Row = dict[str, Any]
T = TypeVar("T")
COLD = {"JLRLM_CACHE": "off"}  # Every timed command compiles anew.


class Cost(NamedTuple):
    cpu_seconds: float
    wall_seconds: float
    peak_gb: float
    output: str


def measure(*command: object, stdin: Path | None = None) -> Cost:
    """Run a program to its end. It inherits this process's cores."""
    with Path(stdin or os.devnull).open("rb") as source:
        done = subprocess.run(
            [sys.executable, "-I", stopwatch.__file__, *map(str, command)],
            stdin=source,
            capture_output=True,
            text=True,
            env=COLD | dict(os.environ),
        )
    if done.returncode:
        raise JlrlmError(f"{command[0]} failed:\n{done.stderr[-2000:]}")
    cpu, wall, peak = map(float, done.stdout.split())
    return Cost(cpu, wall, peak, done.stderr)


def median_cost(costs: Iterable[Cost]) -> Cost:
    ordered = sorted(costs)
    return ordered[len(ordered) // 2]


def cpu_seconds(work: Callable[[], T]) -> tuple[float, T]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


@contextmanager
def pinned(cores: int) -> Iterator[None]:
    """Keep this process, and those that it starts, on so many cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(before)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def fair_perplexity(result: jlrlm.Evaluation, dataset: Dataset) -> float:
    """Without unknown words, unless the corpus makes `<unk>` an ordinary word."""
    is_closed = dataset.name == "ptb" or dataset.word_list
    return result.perplexity if is_closed else result.perplexity_known


@dataclass(frozen=True)
class Bench:
    """What the command line asked for.

    Attributes:
        figures: The folder that plots go to.
        quick: Whether this is only a rehearsal, on made-up corpora.
        download: Whether a missing corpus that has a public address is fetched.
    """

    data: Path
    kenlm: Path | None
    scratch: Path
    figures: Path
    only: tuple[str, ...] = ()
    quick: bool = False
    download: bool = False

    def dataset(self, name: str) -> Dataset:
        dataset = Dataset(self.data, name)
        if self.download and not dataset.folder.exists():
            fetch(dataset.folder)
        return dataset

    def chosen(self, cases: Iterable[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
        """The cases that `--only` admits; each starts with its name."""
        return (case for case in cases if not self.only or case[0] in self.only)

    def few(self, items: Sequence[T]) -> Sequence[T]:
        """All of them or, in a rehearsal, the first."""
        return items[:1] if self.quick else items

    def jlrlm(self, *arguments: object) -> Cost:
        return measure(sys.executable, "-m", "jlrlm", *arguments)

    def program(self, name: str) -> str:
        if not (path := shutil.which(name, path=self.kenlm)):
            raise JlrlmError(f"KenLM's {name} was not found. Name its folder with --kenlm.")
        return path

    def lmplz(self, text: Path, order: int, arpa: Path, *options: object) -> Cost:
        files = ["--text", text, "--arpa", arpa, "-T", self.scratch]
        files += ["--discount_fallback"] * self.quick
        return measure(self.program("lmplz"), "-o", order, "-S", "2G", *files, *options)

    def query(self, arpa: Path, text: Path) -> tuple[float, float]:
        """KenLM's perplexity, with and without unknown words."""
        output = measure(self.program("query"), "-v", "summary", arpa, stdin=text).output
        including, excluding = re.findall(r"Perplexity \w+ OOVs:\s+(\S+)", output)
        return float(including), float(excluding)
