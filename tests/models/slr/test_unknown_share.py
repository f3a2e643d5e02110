import jlrlm
from tests.support import CASES

LOGS = CASES / "recognisers/logs"


def test_calibration_does_not_starve_the_new_dates_of_a_log():
    ours, theirs = (
        jlrlm.train(LOGS / "train.txt", model=model).evaluate(LOGS / "test.txt")
        for model in ("slr", "kn")
    )
    assert ours.perplexity < theirs.perplexity
    assert ours.perplexity_known < theirs.perplexity_known
