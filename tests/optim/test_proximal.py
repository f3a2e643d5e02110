from itertools import islice

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jlrlm.optim import apg, prox
from jlrlm.optim.penalties import L1, Nuclear

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def test_the_proxes_solve_their_problems():
    x, z = RNG.normal(size=(5, 4)), cvxpy.Variable((5, 4))
    ours = prox.soft_threshold(x, 0.8), prox.singular_value_threshold(x, 0.8).dense()
    for penalty, found in zip((cvxpy.sum(cvxpy.abs(z)), cvxpy.normNuc(z)), ours, strict=True):
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(z - x) / 2 + 0.8 * penalty)).solve(
            cvxpy.CLARABEL
        )
        np.testing.assert_allclose(found, z.value, atol=1e-3)


def test_the_partial_threshold_grows_its_rank_and_equals_the_full_one():
    x = jnp.array(
        RNG.normal(size=(200, 20)) @ RNG.normal(size=(20, 150)) + RNG.normal(size=(200, 150))
    )
    found = prox.partial_threshold(x, 40.0, x.T[:, :0], jax.random.key(0))
    assert (np.count_nonzero(found.values), len(found.values)) == (20, 32)
    np.testing.assert_allclose(
        found.dense(), prox.singular_value_threshold(x, 40.0).dense(), atol=1e-8
    )


def test_sparse_plus_low_rank_recovery_has_one_optimum_by_either_svd():
    data = RNG.normal(size=(60, 3)) @ RNG.normal(size=(3, 50)) + 9 * (RNG.random((60, 50)) < 0.03)
    smooth = apg.Smooth.of(lambda blocks: jnp.sum((blocks[0] + blocks[1] - data) ** 2) / 2)
    ends = []
    for key in (None, jax.random.key(0)):
        states = apg.iterate(
            apg.init((jnp.zeros(data.shape),) * 2, 5.0),
            smooth,
            [L1(0.3), Nuclear(2.0, key)],
        )
        *_, last = islice(states, 150)
        residual = np.asarray(data - sum(last.blocks))
        assert (np.abs(residual).max(), np.linalg.norm(residual, 2)) == pytest.approx(
            (0.3, 2), rel=1e-4
        )
        assert np.count_nonzero(last.memories[1].values) == 3
        ends.append(last.objective)
    assert ends[0] == pytest.approx(ends[1], rel=1e-9)
