"""Deciding whether a scoring job should leave NumPy for a GPU or TPU. Free of JAX until it does.

Sampling, conversion and decoding ask a model many questions of middling size. None of them alone
repays the seconds that an accelerator takes to start. So the host answers until it has spent about
that long, and the accelerator takes over from then on. That costs at most twice the better choice.
"""

from functools import cache
from importlib.util import find_spec

from jlrlm.runtime import forks

FEWEST_SCORES = 1 << 18  # A smaller call takes NumPy no longer than a round trip to the device.
START_UP_SCORES = 1 << 28  # What NumPy computes in the few seconds of JAX's start-up.
PLUGINS = ("jax_plugins", "libtpu")  # JAX reaches a GPU or a TPU through one of these packages.

_scores_so_far = 0


def pays(scores: int) -> bool:
    """Whether a call for this many scores, histories times words, should go to an accelerator."""
    global _scores_so_far
    if scores < FEWEST_SCORES or not (is_installed() and forks.jax_is_usable()):
        return False
    _scores_so_far += scores
    if _scores_so_far < START_UP_SCORES and not forks.jax_has_started():
        return False
    from jlrlm.runtime.mesh import DataMesh

    return DataMesh.current().kind == "accelerator"


@cache
def is_installed() -> bool:
    return any(map(find_spec, PLUGINS))
