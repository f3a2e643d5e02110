"""Filling in a tensor of low n-rank from a few noisy entries."""

from collections.abc import Iterator
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.bench import Bench, Row
from jlrlm.optim import cmle
from jlrlm.optim.penalties import TensorNuclear

SIZE, RANK, NOISE = 50, 3, 0.1
WEIGHTS = (8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.12, 0.06)


def recovery(bench: Bench) -> Iterator[Row]:
    """Tensor completion by CMLE, with the nuclear norm of every unfolding or of only one."""
    rng = np.random.default_rng(0)
    core, factors = rng.normal(size=(RANK,) * 3), rng.normal(size=(3, SIZE, RANK))
    truth = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    truth /= truth.std()
    noisy, draws = truth + NOISE * rng.normal(size=truth.shape), rng.random(truth.shape)
    for share, modes in product((0.05, 0.1, 0.2, 0.4), (1, 3)):
        hidden, dev = draws >= share, draws < share / 10
        fits = _path(noisy, ~hidden & ~dev, modes)
        weight, found = min(fits, key=lambda fit: np.linalg.norm((fit[1] - noisy)[dev]))
        error = np.linalg.norm((found - truth)[hidden]) / np.linalg.norm(truth[hidden])
        yield {
            "entries seen": f"{share:.0%}",
            "unfoldings": modes,
            "weight": weight,
            "relative error": round(float(error), 3),
            "n-rank": " x ".join(map(str, cmle.n_rank(found))),
        }


def _path(noisy: np.ndarray, seen: np.ndarray, modes: int) -> Iterator[tuple[float, np.ndarray]]:
    """The solution at each weight, starting from that at the last."""
    start: cmle.State | list[Array] = [jnp.zeros(noisy.shape)]
    for weight in WEIGHTS:
        penalty = TensorNuclear([weight] * modes + [None] * (3 - modes))
        found = cmle.solve(start, _squared_error, [penalty], (noisy, seen), tolerance=0.001)
        start = found.state
        yield weight, np.asarray(found.blocks[0])


def _squared_error(blocks: tuple[Array, ...], data: tuple[Array, Array]) -> Array:
    values, seen = data
    return jnp.sum(seen * (blocks[0] - values) ** 2) / 2
