import jax
import numpy as np
import pytest

import jlrlm
from jlrlm.core import quantisation
from jlrlm.functional import slr as functions
from tests.support import story

TEXT, DEV, TEST = story(600, seed=0), story(200, seed=1), story(100, seed=2)


@pytest.mark.parametrize("shape", [(70_001,), (900, 96), (50, 2, 8, 96)])
def test_rounding_is_within_a_step_and_storing_loses_nothing(shape):
    rng = np.random.default_rng(0)
    table = (rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, (*shape[:-1], 1))).astype("f4")
    rounded = quantisation.rounded(table)
    assert (np.abs(rounded - table) <= np.abs(table).max(axis=-1, keepdims=True) / 127).all()
    assert quantisation.encode(table) is None
    rounded.flat[-1] = np.pi  # As after adapting: one block is no longer rounded.
    stored = quantisation.encode(rounded)
    assert sum(array.nbytes for array in stored.values()) < 0.27 * table.nbytes
    np.testing.assert_array_equal(quantisation.decode(stored), rounded)


def test_the_model_its_file_and_its_printed_figure_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(quantisation, "SMALLEST_TABLE", 100)
    small, full = (
        jlrlm.train(TEXT, dev=DEV, settings={"precision": name}) for name in ("int8", "float32")
    )
    changed = functions.with_params(
        small, jax.tree.map(lambda x: 1.01 * x, functions.params(small))
    )
    for name, lm in {"small": small, "full": full, "changed": changed}.items():
        lm.save(tmp_path / name)
        np.testing.assert_array_equal(jlrlm.load(tmp_path / name).score(TEST), lm.score(TEST))
    printed = small.summary.comparison.model.perplexity
    assert printed == pytest.approx(small.evaluate(DEV).perplexity, rel=1e-6)
    assert 0 < abs(printed / full.summary.comparison.model.perplexity - 1) < 0.002
    assert (tmp_path / "small").stat().st_size < (tmp_path / "full").stat().st_size / 2
