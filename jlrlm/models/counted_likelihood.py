"""A `CountedModel`'s probabilities as pure functions of its parameters.

A family supplies a `Likelihood` over the words that training saw. The functions here add the
unseen words, the padding and the mean, as `CountedModel` does in NumPy.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jlrlm.errors import SettingError
from jlrlm.models.counted import CountedModel, Windows, Words
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, EOS


class Likelihood(Protocol):
    """A pytree of all that one model fixes: its vocabulary, n-grams and ranks.

    Parameters are unconstrained, mostly as logits. `probs` is the same tree after `constrain`.
    """

    def params_of(self, model: Any) -> Any:
        """On the host: parameters from which `constrain` gives the model's own arrays."""

    def constrain(self, params: Any) -> Any:
        """Turn logits into probabilities, and logarithms into variances."""

    def restore(self, model: Any, probs: Any) -> CountedModel:
        """On the host: the model with other arrays."""

    def look_up(self, model: Any, windows: Windows, words: Words) -> Any:
        """On the host: the rows of the model's tables that each token needs."""

    def log_probs(self, probs: Any, rows: Any) -> Float[Array, " batch"]: ...

    def next_log_probs(self, probs: Any, rows: Any) -> Float[Array, "batch vocabulary"]:
        """Any finite number may stand for `<s>` and the unseen words."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """Tokens, and all that their scores depend on beside the parameters.

    Attributes:
        targets: The id of each predicted word.
        mask: False for the padding that fills the last batch.
    """

    targets: Int[Array, " batch"]
    mask: Bool[Array, " batch"]
    _rows: Any
    _likelihood: Likelihood
    _is_unseen: Bool[Array, " vocabulary"]
    _unseen: Float[Array, ""]
    _shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # Of the parameters.


def batches(
    model: CountedModel, likelihood: Likelihood, tokens: Iterable[tuple[Histories, Words, Any]]
) -> Iterator[Batch]:
    """A batch for each of (histories, targets, mask). They share the model's tables."""
    shared = jax.device_put((likelihood, model.is_unseen, np.float32(model.unseen)))
    shapes = _shapes(likelihood.params_of(model))
    for histories, targets, mask in tokens:
        windows = histories.last(model.window, len(model.vocabulary))
        # The likelihood is never asked for an unseen word, whose gradient would be NaN.
        rows = likelihood.look_up(model, windows, np.where(model.is_unseen[targets], EOS, targets))
        yield Batch(*jax.device_put((targets, mask, rows)), *shared, _shapes=shapes)  # type: ignore[misc]


def logits(params: Any, batch: Batch) -> Float[Array, "batch vocabulary"]:
    """The natural log probability of every word after each history; `<s>` has minus infinity."""
    seen = batch._likelihood.next_log_probs(_constrained(params, batch), batch._rows)
    return _with_unseen(seen, batch._is_unseen[None, :], batch).at[:, BOS].set(-jnp.inf)


def log_probs(params: Any, batch: Batch) -> Float[Array, " batch"]:
    """The natural log probability of each token, and zero for padding."""
    seen = batch._likelihood.log_probs(_constrained(params, batch), batch._rows)
    return jnp.where(batch.mask, _with_unseen(seen, batch._is_unseen[batch.targets], batch), 0)


def loss(params: Any, batch: Batch) -> Float[Array, ""]:
    """The mean negative log-likelihood of the batch's tokens, in nats."""
    return -log_probs(params, batch).sum() / jnp.maximum(batch.mask.sum(), 1)


def with_params(model: CountedModel, likelihood: Likelihood, params: Any) -> CountedModel:
    # Long sums drift in float32, and only the CPU is sure to have float64.
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        wide = jax.tree.map(lambda x: x.astype(np.float64), params)
        probs = jax.jit(type(likelihood).constrain)(jax.device_get(likelihood), wide)
        return likelihood.restore(model, jax.tree.map(lambda x: np.array(x, np.float32), probs))


def _with_unseen(seen: Array, is_unseen: Array, batch: Batch) -> Array:
    log_seen_share = jnp.log1p(-batch._unseen * batch._is_unseen.sum())
    return jnp.where(is_unseen, jnp.log(batch._unseen), seen + log_seen_share)


def _constrained(params: Any, batch: Batch) -> Any:
    if _shapes(params) != batch._shapes:  # JAX would clamp the indices without complaint.
        raise SettingError(
            f"The parameters have shapes {_shapes(params)}, but this batch was made for "
            f"{batch._shapes}. Take both from the same model."
        )
    return batch._likelihood.constrain(params)


def _shapes(params: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(map(np.shape, jax.tree.leaves(params)))
