"""The kinds of acoustic model, and their settings. Free of JAX."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from jlrlm.acoustic.states import States
from jlrlm.models.settings import Settings, setting

REFERENCE_FRAMES = 10_000


class Kind(NamedTuple):
    degree: int  # Of the scores, as polynomials of the acoustic vector.
    is_nuclear: bool  # Otherwise the penalty is a ridge.
    strength: float  # At `REFERENCE_FRAMES`.

    @property
    def moves(self) -> dict[str, tuple[float, ...]]:
        """The factors by which tuning moves the strength. Results depend less on a ridge."""
        return {"strength": (1.4, 1 / 1.4) if self.is_nuclear else (2, 1 / 2)}

    def shape(self, settings: "AcousticSettings", states: States) -> tuple[int, ...]:
        """The tensor's shape: its acoustic modes, the phone, and any classes before and after."""
        neighbours = (len(states.classes) + 1,) * 2 * states.is_factored
        return (*(settings.components + 1,) * self.degree, len(states.phones), *neighbours)

    def default_strength(self, frames: int) -> float:
        """A nuclear weight must keep up with the gradient's noise, which grows as a root."""
        growth = math.sqrt(frames / REFERENCE_FRAMES) if self.is_nuclear else 1
        return float(f"{self.strength * growth:.2g}")


KINDS = {
    "linear": Kind(1, False, 10),  # Equation 6.10 of Hutchinson (2013).
    "second-order": Kind(2, False, 300),  # 6.11.
    "low-rank": Kind(2, True, 70),  # 6.13 and 6.16.
}


@dataclass(frozen=True)
class AcousticSettings(Settings):
    strength: float | None = setting(
        None, "The ridge, or the nuclear weight of each mode", float, least=0.001
    )
    components: int = setting(40, "Principal components kept of the stacked MFCCs", least=1)
    reach: int = setting(6, "Frames heard on each side, taking every second one", most=50)
    stride: int = setting(1, "Train on one frame in this many", least=1)
    classes: int = setting(4, "Factored states: classes of neighbour to learn", least=2)
    class_weight: float = setting(0.3, "Factored states: a class's code, beside a shared 1")
    class_strength: float = setting(0.15, "Factored states: share of strength on class modes")
    tolerance: float = setting(0.03, "Stop at this relative residual", least=1e-4, most=1)
    iterations: int = setting(500, "Most iterations of CMLE", least=1)
