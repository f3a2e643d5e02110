import math

import pytest

from jlrlm.errors import DivergenceError
from jlrlm.optim.convergence import Iterate, Stop, converge


def halving(steps):
    yield Iterate("start")
    yield from (Iterate(f"x{n}", n, 0.5**n) for n in range(1, steps + 1))


@pytest.mark.parametrize(
    ("steps", "tolerance", "iterations", "expected"),
    [
        (99, 0.125, 3, ("x3", 3, 0.125, Stop.CONVERGED)),
        (99, 0, 2, ("x2", 2, 0.25, Stop.LIMIT)),
        (99, 0.1, 0, ("start", 0, math.inf, Stop.LIMIT)),
        (2, 0.1, 50, ("x2", 2, 0.25, Stop.STALLED)),
    ],
)
def test_the_loop_says_why_it_stopped(steps, tolerance, iterations, expected):
    outcome = converge(halving(steps), tolerance, iterations)
    assert outcome == expected
    assert (outcome.warning("the gap") is None) == (outcome.stop is not Stop.LIMIT)


def test_progress_follows_the_logarithm_of_the_error_and_ends_full():
    shown, seen = [], []

    def progress(items, desc, total):
        return (shown.append(item) or item for item in items)

    converge((seen.append(shown[-1]) or x for x in halving(99)), 0.5**5, 1000, progress)
    assert seen == [0, 0, 0, 25, 50, 75]
    assert shown == list(range(100))


def test_an_error_that_is_no_number_is_divergence():
    with pytest.raises(DivergenceError):
        converge([Iterate("x", 1, math.nan)], 0.1, 10)
