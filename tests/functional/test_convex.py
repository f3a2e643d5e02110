"""The thesis's convex problem as a pure loss, against enumeration and against `train`."""

import re
from pathlib import Path

import jax
import jax.test_util
import numpy as np
import pytest

import jlrlm
from jlrlm.errors import SettingError
from jlrlm.functional import convex
from tests.support import labelled_story, story

GUIDE = Path(__file__).parents[2] / "docs" / "research" / "functional.md"
ROWS = labelled_story(40, 0)


def test_the_guides_trainer_reaches_the_optimum_that_train_certifies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("train.txt").write_text("\n".join(story(25, 0)))
    trainer = re.search(r"```python\n(.*?)```", GUIDE.read_text("utf-8"), re.DOTALL)[1]
    assert len(trainer.splitlines()) <= 30
    exec(trainer, names := {})
    theirs = jlrlm.train("train.txt", dev=story(9, 1), order=2, settings={"recipe": "paper"})
    certified = theirs.info()["certificate"]
    ours = names["certificate"]
    assert -certified["gap"] <= ours.objective - certified["objective"] <= ours.gap
    with jax.enable_x64(True):
        again, theirs_here = (
            convex.certify(convex.params(lm), names["problem"])
            for lm in (jlrlm.load("thesis.jlm"), theirs)
        )
    assert again.objective == pytest.approx(ours.objective, rel=1e-5)
    assert theirs_here.objective == pytest.approx(certified["objective"], rel=1e-5)


@pytest.mark.parametrize("more", [{}, {"base": "kn"}, {"rank": 0}], ids=str)
def test_the_objective_is_the_models_likelihood_and_its_gradient_is_right(more):
    settings = {"ridge": 0, "factor_ridge": 0, "l1": 0.5, "factor_l1": 0.5, "nuclear": 2} | more
    lm = convex.untrained(ROWS, factors="topic", vocab_size=12, settings=settings)
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        problem = convex.problem(lm, ROWS)
        sparse, low_rank = params = convex.Params(
            *(rng.normal(size=x.shape) for x in convex.params(lm))
        )
        loss, penalty = (float(part(params, problem)) for part in (convex.loss, convex.penalty))
        objective = jax.jit(lambda x: convex.loss(x, problem) + convex.penalty(x, problem))
        jax.test_util.check_grads(objective, (params,), order=1, modes=["rev"], eps=1e-7, rtol=1e-4)
    expected = -convex.with_params(lm, params).evaluate(ROWS).log10_probability * np.log(10)
    if "base" in more:  # The bias is one row of S, with a ridge of 1 and no l1.
        expected += np.sum(sparse[len(low_rank)] ** 2) / 2
        sparse = np.delete(sparse, len(low_rank), axis=0)
    assert loss == pytest.approx(expected, rel=1e-5)
    nuclear = np.linalg.svd(low_rank, compute_uv=False).sum()
    assert penalty == pytest.approx(0.5 * np.abs(sparse).sum() + 2 * nuclear)


def test_what_does_not_fit_is_refused(slr):
    lm = convex.untrained(ROWS, order=2, vocab_size=12)
    other = convex.params(convex.untrained(ROWS, order=2, vocab_size=9))
    with pytest.raises(SettingError, match="Take both from the same model"):
        convex.loss(other, convex.problem(lm, ROWS))
    with pytest.raises(SettingError, match=r"params\.sparse has shape"):
        convex.with_params(lm, other)
    with pytest.raises(SettingError, match="has solver=fast"):
        convex.params(slr)
    with pytest.raises(SettingError, match="Set features_of=history"):
        convex.untrained(
            [row["text"] for row in ROWS],
            settings={"affixes": True},
            features=lambda word: [word[0]],
        )
