"""`sweep_ranks`: how held-out perplexity depends on a model's rank."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jlrlm.analysis.plots import RankTrial, check_plot, plot_ranks
from jlrlm.api.families import FAMILIES, family_named
from jlrlm.api.training import train
from jlrlm.errors import SettingError
from jlrlm.text.files import STANDARD_STREAM, PathLike, display_name
from jlrlm.text.records import Text

RANKS = (25, 50, 100, 150, 200, 250, 300)
REREAD = ("vocab", "features", "vectors")  # The other inputs of `train`.
_log = logging.getLogger("jlrlm")


def sweep_ranks(
    text: Text,
    dev: Text,
    ranks: int | str | Iterable[int | str] = RANKS,
    *,
    model: str = "lrlm",
    order: int = 2,
    settings: Mapping[str, object] | None = None,
    plot: PathLike | None = None,
    **options: Any,
) -> list[RankTrial]:
    """Train a model at each rank, and score it on `dev`. Other options are those of `train`.

    Args:
        ranks: Numbers, or their spelling, as in "25,50,100".
        plot: A .png, .svg or .pdf file to draw the result in.
    """
    defaults = family_named(model).settings()
    settings = dict(settings or {})
    if not (declared := defaults.declared().get("rank")):
        ranked = [name for name, row in FAMILIES.items() if "rank" in row.settings().declared()]
        raise SettingError(f"The {model} model has no rank. Sweep one of: {', '.join(ranked)}.")
    if "rank" in settings:
        raise SettingError("A sweep sets the rank itself. List the ranks to try with --ranks.")
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        ranks = str(ranks).replace(",", " ").split()
    if not (parsed := sorted({declared.parse("A rank", rank) for rank in ranks})):
        raise SettingError("There are no ranks to try. Give some, such as 25,50,100.")
    if plot is not None:
        check_plot(plot)
    text = _rereadable(text)
    dev = _rereadable(dev)
    trials = []
    options |= {name: _rereadable(options[name]) for name in REREAD if name in options}
    for rank in parsed:
        options["settings"] = settings | {"rank": rank}
        summary = train(text, dev=dev, model=model, order=order, **options).summary
        assert summary
        assert summary.comparison
        trials.append(RankTrial(rank, *summary.comparison.perplexities))
        _log.info("Rank %d: perplexity %.2f", rank, trials[-1].perplexity)
    if plot is not None:
        plot_ranks(trials, f"{model}, order {order}", plot)
    return trials


def _rereadable(source: Any) -> Any:
    """Keep what an iterator holds, and refuse a stream, which the first rank would use up."""
    source = list(source) if isinstance(source, Iterator) else source
    items = source if isinstance(source, list | tuple) else [source]
    paths = (
        [source] if isinstance(source, str) else [x for x in items if isinstance(x, os.PathLike)]
    )
    for path in map(os.fspath, paths):
        if path == STANDARD_STREAM or (os.path.exists(path) and Path(path).is_fifo()):  # noqa: PTH110
            raise SettingError(
                f"A sweep reads its input once for each rank, and {display_name(path)} can be read "
                f"only once. Give a file instead; it may be compressed."
            )
    return source
