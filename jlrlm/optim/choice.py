"""The conditional logit: which weights make the chosen option of each set the likeliest?

It is solved by Newton's method. On 10,000 sets, SciPy's L-BFGS takes about twenty times as long.
"""

from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlrlm.optim.convergence import Iterate, converge

NEWTON_STEPS = 50
SETS_AT_ONCE = 512  # So that a Newton step needs no second copy of the options.


class ChoiceFit(NamedTuple):
    weights: Float[np.ndarray, " features"]
    gain: float  # Log likelihood above that of zero weights, in nats.
    optimism: float  # How much of the gain will not carry over to new sets (Akaike's estimate).


def fit_choices(
    options: Float[np.ndarray, "sets options features"],
    ridge: float,
    *,
    prior: Float[np.ndarray, " features"] | None = None,
    offsets: Float[np.ndarray, "sets options"] | None = None,
    tolerance: float = 0.01,
) -> ChoiceFit:
    """Minimise `sum(logsumexp(s) - s[:, 0]) + ridge / 2 * |w - prior|^2` over `w`.

    The scores `s` are `offsets + options @ w`, and option 0 of each set was chosen. Newton's
    method stops within about `tolerance` nats.
    """
    sets, _, size = options.shape
    flat = (options - options[:, :1]).reshape(-1, size)
    base = 0 if offsets is None else offsets - offsets[:, :1]
    centre = np.zeros(size) if prior is None else prior

    def penalty(weights: np.ndarray) -> float:
        return float(ridge / 2 * np.sum((weights - centre) ** 2))

    def evaluate(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = (flat @ weights.astype(flat.dtype)).reshape(sets, -1) + base
        peak = scores.max(axis=1, keepdims=True)
        odds = np.exp(scores - peak)
        total = odds.sum(axis=1, keepdims=True)
        loss = np.sum(np.log(total) + peak, dtype=np.float64)
        return float(loss) + penalty(weights), odds / total

    def newton(loss: float, probs: np.ndarray) -> Iterator[Iterate[Any]]:
        """The error is the fall that the gradient predicts for the next step."""
        weights = np.zeros(size)
        for done in count():
            gradient = ridge * (weights - centre)
            information = np.zeros((size, size))
            for start in range(0, sets, SETS_AT_ONCE):
                own = flat.reshape(sets, -1, size)[block := slice(start, start + SETS_AT_ONCE)]
                weighted = own * probs[block, :, None]
                means = weighted.sum(axis=1, dtype=np.float64)
                information += (
                    weighted.reshape(-1, size).T @ own.reshape(-1, size) - means.T @ means
                )
                gradient += means.sum(axis=0)
            step = np.linalg.solve(information + ridge * np.eye(size), gradient)
            while step @ gradient > tolerance and not (trial := evaluate(weights - step))[0] < loss:
                step /= 2
            yield Iterate((weights, loss, information), done, float(step @ gradient))
            weights = weights - step
            loss, probs = trial

    start, probs = evaluate(np.zeros(size))
    weights, loss, information = converge(newton(start, probs), tolerance, NEWTON_STEPS).state
    gain = start - penalty(np.zeros(size)) - loss + penalty(weights)
    optimism = np.trace(np.linalg.solve(information + ridge * np.eye(size), information))
    return ChoiceFit(weights, float(gain), float(optimism))
