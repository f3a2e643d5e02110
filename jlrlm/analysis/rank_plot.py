"""Perplexity against rank, as a picture (Hutchinson, 2013, figure 3.2)."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jlrlm.errors import SettingError, import_extra
from jlrlm.formats.files import PathLike, check_writable, writing

FORMATS = ("png", "svg", "pdf")


class RankTrial(NamedTuple):
    """Held-out perplexity at one rank, beside Kneser-Ney's of the same order."""

    rank: int
    perplexity: float
    kneser_ney: float


def check_plot(path: PathLike) -> str:
    """Refuse now a plot that could not be made later. Returns its format."""
    if (kind := Path(path).suffix[1:].lower()) not in FORMATS:
        raise SettingError(f"The plot is {path}. End its name with .{', .'.join(FORMATS)}.")
    import_extra("matplotlib", "plot")
    check_writable(path)
    return kind


def plot_ranks(trials: Sequence[RankTrial], label: str, path: PathLike) -> None:
    kind, (ranks, perplexities, baselines) = check_plot(path), zip(*sorted(trials), strict=True)
    # A bare Figure needs no display, and leaves the state of pyplot alone.
    figure = import_extra("matplotlib.figure", "plot").Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(ranks, perplexities, marker="o", label=label)
    axes.axhline(baselines[0], color="0.4", linestyle="--", label="modified Kneser-Ney")
    axes.set(xlabel="rank", ylabel="held-out perplexity", xlim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with writing(path) as stream:
        figure.savefig(stream, format=kind, dpi=120)
