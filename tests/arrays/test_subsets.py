import numpy as np
import pytest

from jlrlm.arrays.subsets import inclusion_probs

ZIPF = np.append(np.arange(1, 301) ** -1.1, 0)


def test_chances_below_the_cap_are_in_proportion():
    chances = inclusion_probs(ZIPF, 50)
    free = (chances < 1) & (ZIPF > 0)
    assert chances.sum() == pytest.approx(50)
    assert np.ptp(chances[free] / ZIPF[free]) < 1e-9
    assert ZIPF[chances == 1].min() > ZIPF[free].max()
