from itertools import islice

import numpy as np
import pytest

from jlrlm.arrays.subsets import inclusion_probs, systematic_draws

ZIPF = np.append(np.arange(1, 301) ** -1.1, 0)


@pytest.mark.parametrize("size", [1, 20, 299, 300, 500])
def test_every_item_is_drawn_as_often_as_its_chance_says(size):
    chances = inclusion_probs(ZIPF, size)
    draws = np.stack(list(islice(systematic_draws(chances, np.random.default_rng(0)), 20_000)))
    assert draws.shape[1] == min(size, 300)
    assert (np.diff(np.sort(draws), axis=1) > 0).all()
    counts = np.bincount(draws.ravel(), minlength=len(ZIPF))
    assert counts[:-1].min() > 0
    assert counts[-1] == 0
    # Independent draws would stray by up to 200; evenly spread ones stay within a few.
    assert np.abs(counts - chances * len(draws)).max() < 6


def test_chances_below_the_cap_are_in_proportion():
    chances = inclusion_probs(ZIPF, 50)
    free = (chances < 1) & (ZIPF > 0)
    assert chances.sum() == pytest.approx(50)
    assert np.ptp(chances[free] / ZIPF[free]) < 1e-9
    assert ZIPF[chances == 1].min() > ZIPF[free].max()
