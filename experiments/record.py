"""Results as data, and the tables in the docs that are made from them."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from experiments import figures
from experiments.bench import Row

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
FIGURES = DOCS / "figures"
HEADLINES = {
    ("tl", 3): "Tagalog news, 76k tokens",
    ("tr", 3): "Turkish, 93k",
    ("ami-100k", 5): "English meetings, 100k",
    ("ptb", 5): "Penn Treebank, 930k",
}


def machine() -> Row:
    cpuinfo = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = {name: version(name) for name in ("jlrlm", "jax", "numpy", "scipy")}
    cpu = names[0] if names else platform.processor()
    return {"cpu": cpu, "cores_used": cores, "python": platform.python_version(), **packages}


def save(path: Path, rows: list[Row], *, merge: bool) -> None:
    """Write the rows. With `merge`, saved rows stay unless a new one starts with the same cell."""
    if merge and path.exists():
        groups: dict[object, list[Row]] = {}
        for batch in (json.loads(path.read_text("utf-8"))["rows"], rows):
            firsts = [next(iter(row.values())) for row in batch]
            groups |= {a: [r for r, b in zip(batch, firsts, strict=True) if a == b] for a in firsts}
        rows = [row for group in groups.values() for row in group]
    lines = ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in rows)
    path.write_text(f'{{"machine": {json.dumps(machine())},\n "rows": [\n{lines}\n]}}\n', "utf-8")


def saved(name: str) -> list[Row]:
    if name == "headline-perplexity":
        return headline_perplexity()
    return json.loads((RESULTS / f"{name}.json").read_text("utf-8"))["rows"]


def headline_perplexity() -> list[Row]:
    """The README's rows of `slr-default`, with those of `cache-perplexity` beside them."""
    defaults = {(row["corpus"], row["order"]): row for row in saved("slr-default")}
    rows = []
    for (corpus, order), text in HEADLINES.items():
        own = defaults[corpus, order]
        cached = (
            str(row["with the cache, across sentences"])
            for row in saved("cache-perplexity")
            if row["corpus"] == corpus
        )
        rows.append(
            {
                "text": text,
                "order": order,
                "Kneser-Ney, as in KenLM": own["kn"],
                "jlrlm": own["slr"],
                "both with a cache, across sentences": ", and ".join(cached),
            }
        )
    return rows


def markdown(rows: list[Row]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[_cell(row.get(name)) for name in columns] for row in rows]
    return "".join(
        f"| {' | '.join(line)} |\n" for line in [columns, ["---"] * len(columns), *cells]
    )


def _cell(value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else str(value).replace("|", "\\|")


def with_current_tables(page: str) -> str:
    """Put the saved results between each `<!-- results: NAME -->` and `<!-- end -->`."""

    def table(match: re.Match[str]) -> str:
        return f"<!-- results: {match[1]} -->\n{markdown(saved(match[1]))}<!-- end -->"

    return re.sub(r"<!-- results: ([\w-]+) -->.*?<!-- end -->", table, page, flags=re.DOTALL)


def update_docs() -> None:
    for page in (DOCS.parent / "README.md", *DOCS.rglob("*.md")):
        page.write_text(with_current_tables(page.read_text("utf-8")), "utf-8")
    figures.gains(saved("slr-default"), FIGURES / "gains.png")
    figures.tree_orders(saved("tree-orders"), FIGURES / "tree-orders.png")
