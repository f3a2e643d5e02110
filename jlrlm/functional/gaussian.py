"""The Gaussian mixture language model, as pure functions. See docs/research/functional.md."""

from jlrlm.functional._bridge import Family
from jlrlm.models.counted_likelihood import Batch, log_probs, logits, loss
from jlrlm.models.gaussian.likelihood import Likelihood, Params
from jlrlm.models.gaussian.model import GaussianModel

__all__ = [
    "Batch",
    "Params",
    "batches",
    "init",
    "log_probs",
    "logits",
    "loss",
    "params",
    "with_params",
]

_family = Family[Params]("gaussian", GaussianModel, Likelihood.of)
params, init = _family.params, _family.init
batches, with_params = _family.batches, _family.with_params
