"""The distribution of a frame's state given its sound: parameters, without files or options."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jlrlm.acoustic.features import Affine, Frames, stack
from jlrlm.acoustic.settings import AcousticSettings
from jlrlm.acoustic.states import States

if TYPE_CHECKING:
    from jlrlm.acoustic.likelihood import Layout, Polynomials


@dataclass(frozen=True, eq=False)
class Classifier:
    """`tensor` is W of equation 6.10, 6.12 or 6.14 in Hutchinson (2013)."""

    settings: AcousticSettings
    states: States
    front_end: Affine
    tensor: np.ndarray
    biases: Float[np.ndarray, " states"]

    @property
    def layout(self) -> "Layout":
        from jlrlm.acoustic.likelihood import Layout

        return Layout(self.states.seen, self.states.code(self.settings.class_weight))

    @cached_property
    def polynomials(self) -> "Polynomials":
        from jlrlm.acoustic import likelihood

        return likelihood.polynomials(likelihood.Params(self.tensor, self.biases), self.layout)

    def vectors(self, utterance: Frames) -> Float[np.ndarray, "frames width"]:
        return self.front_end(stack(utterance.cepstra, self.settings.reach))

    def log_posteriors(self, utterance: Frames) -> Float[np.ndarray, "frames states"]:
        from jlrlm.acoustic import likelihood

        return likelihood.log_posteriors(self.polynomials, self.vectors(utterance))
