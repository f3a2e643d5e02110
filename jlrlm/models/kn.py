"""Modified Kneser-Ney as a family: the baseline that every other model is compared with."""

from dataclasses import dataclass

from jlrlm.core.kneser_ney import FALLBACK_DISCOUNTS
from jlrlm.models.settings import Settings
from jlrlm.models.task import Fit, Task


@dataclass(frozen=True)
class KnSettings(Settings):
    """Kneser-Ney estimates all that it needs from the counts."""


def fit(task: Task, settings: KnSettings) -> Fit:
    estimate, remark = task.kneser_ney, None
    if orders := [str(n) for n, level in enumerate(estimate.levels, 1) if level.fell_back]:
        remark = (
            f"The text is too small or too repetitive to estimate discounts at order "
            f"{', '.join(orders)}; using the fallback discounts {FALLBACK_DISCOUNTS}."
        )
    return Fit(estimate.to_backoff(task.corpus.vocabulary), settings, remark)
