"""Pictures of what a model learned, after the figures of Hutchinson (2013)."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.errors import SettingError, import_extra
from jlrlm.text.files import PathLike, check_writable, writing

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


@contextmanager
def panels(path: PathLike, count: int = 1) -> Iterator[Any]:
    """Axes side by side, which are saved on leaving."""
    kind = check_plot(path)
    # A bare Figure needs no display, and leaves the state of pyplot alone.
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (3 + 3 * count, 3.8), layout="constrained"
    )
    row = figure.subplots(1, count)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    yield row
    with writing(path) as stream:
        figure.savefig(stream, format=kind, dpi=120)


def plot_ranks(trials: Sequence[RankTrial], label: str, path: PathLike) -> None:
    """Perplexity against rank (figure 3.2)."""
    ranks, perplexities, baselines = zip(*sorted(trials), strict=True)
    with panels(path) as axes:
        axes.plot(ranks, perplexities, marker="o", label=label)
        axes.axhline(baselines[0], color="0.4", linestyle="--", label="modified Kneser-Ney")
        axes.set(xlabel="rank", ylabel="held-out perplexity", xlim=(0, None))
        axes.locator_params(axis="x", integer=True)
        axes.legend(frameon=False)


def plot_spectrum(values: Float[np.ndarray, " rank"], path: PathLike) -> None:
    """Singular values, largest first (figure 3.1)."""
    with panels(path) as axes:
        axes.plot(np.arange(1, len(values) + 1), values, marker=".")
        axes.set(xlabel="direction", ylabel="singular value of L", xlim=(0, None), ylim=(0, None))
        axes.locator_params(axis="x", integer=True)


def plot_weights(sparse: np.ndarray, low_rank: np.ndarray, path: PathLike) -> None:
    """The two parts of the bigram weights, on one scale (figure 4.1)."""
    limit = max(np.percentile(np.abs([sparse, low_rank]), 99.8), 1e-9)
    with panels(path, 2) as row:
        for axes, matrix, title in zip(
            row, (sparse, low_rank), ("Sparse, S", "Low rank, L"), strict=True
        ):
            image = axes.imshow(
                matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest"
            )
            axes.set(
                title=title, xlabel="next word, by frequency", ylabel="last word, by frequency"
            )
        row[0].figure.colorbar(image, ax=row, label="weight")


def plot_convergence(trace: Sequence[Mapping[str, float]], path: PathLike) -> None:
    iterations = [entry["iterations"] for entry in trace]
    labels = {
        "objective": "objective, nats a token",
        "gap": "duality gap, nats a token",
        "rank": "rank",
    }
    with panels(path, 3) as row:
        for axes, (name, label) in zip(row, labels.items(), strict=True):
            axes.plot(iterations, [max(entry[name], 1e-12) for entry in trace], marker="o")
            axes.set(xlabel="iteration", ylabel=label, yscale="log" if name == "gap" else "linear")
        row[-1].set_ylim(bottom=0)
        row[-1].locator_params(axis="y", integer=True)


def plot_precision(curves: Mapping[str, Sequence[float]], path: PathLike) -> None:
    """The share of each list's first entries that a dictionary has (figures 4.6 and 4.7)."""
    with panels(path) as axes:
        lines = [axes.plot(np.arange(1, len(c) + 1), 100 * np.array(c))[0] for c in curves.values()]
        axes.set(xlabel="length of the list", ylabel="% in the dictionary", ylim=(0, 101))
        for text in axes.legend(lines, list(curves), frameon=False).get_texts():
            text.set_parse_math(False)
