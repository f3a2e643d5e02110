import functools

import cvxpy
import numpy as np
import pytest

import jlrlm
from tests.support import story

RNG = np.random.default_rng(0)
ROWS = [
    {
        "topic": ["x", "y", "", "x|y"][n % 4],
        "text": " ".join(
            RNG.choice(["ab", "cb", "d", "e"], 4, p=np.roll([0.55, 0.25, 0.15, 0.05], n % 2))
        ),
    }
    for n in range(24)
]
WORDS = ["<unk>", "</s>", "ab", "cb", "d", "e"]
NUCLEAR, L1, RIDGE, FACTOR_L1, FACTOR_RIDGE = 1.5, 0.9, 0.3, 0.7, 0.2
CASES = {
    "bigram": {},
    "ridge on S": {"ridge_on": "sparse"},
    "no ridge": {"ridge": 0},
    "no L": {"rank": 0},
    "trigram": {"order": 3},
    "factors": {"factors": "topic"},
    "word features": {"features_of": "both"},
}


def last_letter(word):
    return [word[-1]] if word.endswith("b") else []


@functools.cache
def by_cvxpy(case):
    """Equations 4.7 and 5.3 with dense matrices: the optimum, its log likelihood and rank."""
    options, events = CASES[case], []
    for row in ROWS:
        words = ["<s>", *row["text"].split(), "</s>"]
        for at in range(1, len(words)):
            general = [
                "constant",
                *(
                    (back, words[at - back])
                    for back in range(1, min(options.get("order", 2), at + 1))
                ),
            ]
            general += last_letter(words[at - 1]) * ("features_of" in options)
            values = list(filter(None, row["topic"].split("|"))) * ("factors" in options)
            events.append(
                (general, [(v, f) for v in values for f in general[:2]], WORDS.index(words[at]))
            )

    def indicators(lists):
        names = list(dict.fromkeys(name for own in lists for name in own)) or [None]
        return np.array([[name in own for name in names] for own in lists], float)

    general, own = (indicators([event[part] for event in events]) for part in (0, 1))
    psi = indicators([[word, *last_letter(word) * ("features_of" in options)] for word in WORDS])
    sparse, low_rank, by_value = (
        cvxpy.Variable((x.shape[1], psi.shape[1])) for x in (general, general, own)
    )
    scores = (general @ (sparse + low_rank) + own @ by_value) @ psi.T
    loss = cvxpy.sum(cvxpy.log_sum_exp(scores, axis=1)) - cvxpy.sum(
        scores[np.arange(len(events)), [e[2] for e in events]]
    )
    ridged = sparse if "ridge_on" in options else sparse + low_rank
    penalty = NUCLEAR * cvxpy.normNuc(low_rank) + L1 * cvxpy.sum(cvxpy.abs(sparse))
    penalty += options.get("ridge", RIDGE) / 2 * cvxpy.sum_squares(ridged)
    penalty += FACTOR_L1 * cvxpy.sum(cvxpy.abs(by_value)) + FACTOR_RIDGE / 2 * cvxpy.sum_squares(
        by_value
    )
    problem = cvxpy.Problem(cvxpy.Minimize(loss + penalty), [low_rank == 0] * ("rank" in options))
    problem.solve(cvxpy.CLARABEL, canon_backend="SCIPY")
    return problem.value / len(events), -loss.value, np.sum(np.linalg.svd(low_rank.value)[1] > 1e-3)


def solve(case, **changes):
    settings = {
        "nuclear": NUCLEAR,
        "l1": L1,
        "ridge": RIDGE,
        "factor_l1": FACTOR_L1,
        "factor_ridge": FACTOR_RIDGE,
    }
    settings |= {"recipe": "paper", "tolerance": 1e-5, **CASES[case], **changes}
    options = {"order": settings.pop("order", 2), "factors": settings.pop("factors", ())}
    return jlrlm.train(
        ROWS,
        dev=["d0 d0"],
        settings=settings,
        features=[last_letter] * ("features_of" in settings),
        **options,
    )


@pytest.mark.parametrize("solver", ["apg", "factored"])
@pytest.mark.parametrize("case", CASES)
def test_both_solvers_reach_cvxpys_optimum_and_certify_it(case, solver):
    optimum, log_likelihood, rank = by_cvxpy(case)
    lm = solve(case, solver=solver)
    last = lm.info()["certificate"]
    assert last["objective"] == pytest.approx(optimum, rel=1e-5)
    assert last["gap"] <= 1e-5
    assert last["rank"] == rank
    for entry in lm.model.trace:  # The bound is true all along.
        assert entry["objective"] - entry["gap"] <= optimum + 1e-7
    assert lm.evaluate(ROWS).log10_probability * np.log(10) == pytest.approx(
        log_likelihood, rel=1e-3
    )


def test_with_a_base_unigram_the_solvers_agree_within_their_gaps():
    first, second = (
        solve("bigram", recipe="default", solver=s).info()["certificate"]
        for s in ("apg", "factored")
    )
    assert first["objective"] == pytest.approx(second["objective"], abs=1e-5)
    assert all(-1e-9 < entry["gap"] <= 1e-5 for entry in (first, second))


def test_a_solver_that_stops_short_says_so(caplog):
    solve("bigram", solver="factored", iterations=1)
    assert "stopped short" in caplog.text


def test_the_result_is_an_ordinary_model_that_beats_kneser_ney(tmp_path):
    lm = jlrlm.train(
        story(400, seed=0), dev=story(200, seed=1), order=2, settings={"solver": "factored"}
    )
    assert lm.summary.comparison.ratio < 0.97
    lm.save(tmp_path / "lm.jlm")
    assert jlrlm.load(tmp_path / "lm.jlm").info() == lm.info()
    result = lm.export(tmp_path / "lm.arpa", size=9000, dev=story(200, seed=1))
    assert result.table.perplexity < 1.05 * result.model.perplexity


def test_a_problem_too_large_is_refused_before_it_allocates(monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", "1")
    text = [f"a{n} b{n}" for n in range(3000)]
    with pytest.raises(
        jlrlm.JlrlmError, match=r"about \d+\.\d GB, .* 1\.0 GB. Use the fast trainer"
    ):
        jlrlm.train(text, dev=text[:1], order=2, settings={"solver": "apg"})
