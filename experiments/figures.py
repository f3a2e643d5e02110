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


def tree_orders(rows: list[Row], path: Path) -> None:
    """A line for each penalty and a panel for each corpus, from `tree-orders`."""
    corpora = list(dict.fromkeys(row["corpus"] for row in rows))
    with panels(path, len(corpora)) as panel:
        for row in rows:
            orders = [int(name) for name in row if name.isdigit()]
            style = {"color": "0.4", "linestyle": "--"} if row["model"] == "kn" else {"marker": "."}
            axes = panel[corpora.index(row["corpus"])]
            axes.plot(orders, [row[str(order)] for order in orders], label=row["model"], **style)
            axes.set(title=row["corpus"], xlabel="order", ylabel="test perplexity")
        panel[0].legend(frameon=False)
