"""The shape annotations are enforced, inside `jit` too."""

import jax
import numpy as np
import pytest

from jlrlm.arrays.segments import to_dense
from jlrlm.core.ngrams import narrow
from tests import shapes


def test_axes_of_one_name_must_agree():
    values, columns = np.ones((2, 1)), np.zeros((2, 3), int)  # JAX itself would broadcast them.
    jax.jit(to_dense, static_argnums=2)(values, columns, 4)
    with pytest.raises(pytest.fail.Exception, match=r"to_dense: columns is not.*batch width"):
        shapes.report()


def test_floats_are_not_taken_for_integers_unless_checks_are_off():
    with shapes.unchecked():
        narrow(np.ones(2))
    assert not shapes.faults
    narrow(np.ones(2))
    with pytest.raises(pytest.fail.Exception, match=r"narrow: values is not.*float64\[2\]"):
        shapes.report()
