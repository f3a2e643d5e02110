"""The docs' figures, drawn from saved results."""

from pathlib import Path

from experiments.bench import Row
from jlrlm.analysis.plots import panels

NAMES = {
    "ami-25k": "English meetings, 25k",
    "ami-100k": "English meetings, 100k",
    "ami-200k": "English meetings, 200k",
    "vi": "Vietnamese, 48k",
    "yue": "Cantonese, 115k",
    "tl": "Tagalog, 76k",
    "ps": "Pashto, 101k",
    "tr": "Turkish, 93k",
    "ptb": "Penn Treebank, 930k",
}


def gains(rows: list[Row], path: Path) -> None:
    """How far the default trigram's perplexity lies below Kneser-Ney's, from `slr-default`."""
    trigrams = sorted((row for row in rows if row["order"] == 3), key=lambda row: -row["ratio"])
    with panels(path) as axes:
        names = [NAMES[row["corpus"]] for row in trigrams]
        bars = axes.barh(names, [100 * (1 - row["ratio"]) for row in trigrams])
        axes.bar_label(bars, [f"{row['kn']:.0f} → {row['slr']:.0f}" for row in trigrams], padding=4)
        axes.set(xlabel="test perplexity below Kneser-Ney's, %", title="Trigrams, default settings")
        axes.margins(x=0.25)
