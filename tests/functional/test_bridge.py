import jax.numpy as jnp
import numpy as np
import pytest

import jlrlm
from jlrlm.functional import _bridge
from jlrlm.text import reading
from tests.support import story


@pytest.mark.parametrize("seed", [None, 3])
def test_batches_hold_each_token_once_with_its_unknown_words_spelled(kn, seed, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CHARACTERS", 100)
    text = [f"{line} new{number}" for number, line in enumerate(story(30, 5))]
    total, spelled = 0, []
    for histories, targets, mask in _bridge.token_batches(kn, text, 64, seed=seed):
        assert len(targets) == len(histories.words) == 64
        total += kn.model.log_probs(histories, targets)[mask].sum()
        novel = histories.words[:, -1] - len(kn.vocabulary)
        spelled += [histories.novel[number] for number in novel[novel >= 0]]
    assert total / np.log(10) == pytest.approx(kn.evaluate(text).log10_probability)
    assert {f"new{number}" for number in range(30)} <= set(spelled)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"w": np.ones(3)}, r"params\['w'\] has shape \(3,\), but this model needs \(2,\)"),
        ({"w": np.array([0, np.nan])}, r"params\['w'\] is not finite in 1 of 2 .* at \[1\]"),
        ({"w": np.array([1e300, 0])}, "not finite"),
        ({"w": np.array([1j, 0])}, "real numbers"),
        ([np.ones(2)], "Expected parameters like"),
    ],
)
def test_bad_parameters_are_refused_by_name(given, message):
    with pytest.raises(jlrlm.SettingError, match=message):
        _bridge.checked(given, {"w": np.zeros(2, np.float32)})


def test_parameters_of_another_precision_take_the_models():
    (found,) = _bridge.checked([jnp.ones(2, jnp.bfloat16)], [np.zeros(2, np.float32)])
    assert found.dtype == np.float32
