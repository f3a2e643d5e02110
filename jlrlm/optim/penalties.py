"""Convex penalties. Each has a `value` and a `prox`, which is all that `apg` and `cmle` need.

A penalty may also have a `scale`: its block's step, relative to other blocks'. That is a number,
or an array of the block's rank, and is best about the inverse of the loss's curvature.
Two optional protocols serve a prox that is costly: `WarmStarted` and `Splittable`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jlrlm.errors import SettingError
from jlrlm.optim import unfoldings
from jlrlm.optim.prox import Svd, partial_threshold, singular_value_threshold, soft_threshold

Scalar = float | Array
Blocks = Any  # The variables of a problem: any pytree of arrays.
Penalties = Any  # A tree of the same structure, with a penalty in the place of each array.
Duals = tuple[Array, ...]  # A subgradient of each term of one block's penalty.

MOST_DUAL_STEPS = 1000  # For the prox of a sum of nuclear norms, which has no closed form.


class Penalty(Protocol):
    """A convex function of one block. For `cmle` it must be a pytree, such as a `NamedTuple`."""

    def value(self, x: Array) -> Array: ...

    def prox(self, x: Array, step: Scalar) -> Array:
        """Minimise `sum((z - x)^2 / step) / 2 + value(z)` over `z`.

        The step is a number, unless the penalty's `scale` is an array.
        """


class WarmStarted(Protocol):
    """A penalty whose prox starts from where the last one ended. `apg` prefers this call."""

    def __call__(self, x: Array, step: Scalar, memory: Any) -> tuple[Array, Array, Any]:
        """The prox at `step * scale`, the value there, and the next memory. The first is None."""


class Splittable(Protocol):
    """A sum of terms that keeps a dual variable for each. `cmle` prefers these methods."""

    def value(self, x: Array) -> Array: ...

    def start(self, x: Array) -> Duals: ...

    def backward(self, x: Array, duals: Duals, size: Array) -> tuple[Array, Duals]:
        """The next block and duals, from `x` after a gradient step of `size`, already scaled."""


def by_block(blocks: Blocks, penalties: Penalties) -> list[Any]:
    """The penalty of each leaf of `blocks`. At the top, a list matches a tuple.

    >>> by_block({"b": jnp.ones(2), "a": jnp.ones(3)}, {"a": L1(1.0), "b": L1(2.0)})
    [L1(weight=1.0, scale=1.0), L1(weight=2.0, scale=1.0)]
    """
    if {type(blocks), type(penalties)} == {list, tuple}:
        penalties = type(blocks)(penalties)
    structure: Any = jax.tree.structure(blocks)
    try:
        matched = structure.flatten_up_to(penalties)
    except ValueError:
        raise SettingError(
            f"The penalties do not match the blocks, {structure}. Give one in the place of each "
            f"array, and Entrywise() for none."
        ) from None
    for (path, _), penalty in zip(jax.tree.leaves_with_path(blocks), matched, strict=True):
        if not (callable(penalty) or hasattr(penalty, "value")):
            raise SettingError(
                f"A {type(penalty).__name__} cannot serve as the penalty of "
                f"blocks{jax.tree_util.keystr(path)}. Give a pytree, such as a NamedTuple, with "
                f"the methods value(x) and prox(x, step), or Entrywise() for none."
            )
    return matched


@jax.jit
def total(blocks: Blocks, penalties: Penalties) -> Array:
    """The sum of each penalty's value at its block."""
    pairs = zip(jax.tree.leaves(blocks), by_block(blocks, penalties), strict=True)
    return jnp.stack([penalty.value(x) for x, penalty in pairs]).sum()


def scale_of(penalty: object) -> Any:
    return getattr(penalty, "scale", 1.0)


def warm_prox(
    penalty: Penalty | WarmStarted, x: Array, step: Scalar, memory: Any
) -> tuple[Array, Array, Any]:
    """Call any penalty as a `WarmStarted` one. A plain one remembers nothing."""
    if callable(penalty):
        return penalty(x, step, memory)
    shrunk = penalty.prox(x, step * scale_of(penalty))
    return shrunk, penalty.value(shrunk), None


class L1(NamedTuple):
    """`sum(weight * |x|)`. The weight and the scale are numbers, or arrays of the block's rank."""

    weight: ArrayLike
    scale: ArrayLike = 1.0

    @jax.jit
    def value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(x))

    def prox(self, x: Array, step: Scalar) -> Array:
        return soft_threshold(x, step * self.weight)


class SquaredL2(NamedTuple):
    """`sum(weight * x^2) / 2`, with a weight and a scale as in `L1`."""

    weight: ArrayLike
    scale: ArrayLike = 1.0

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weight * x**2) / 2

    def prox(self, x: Array, step: Scalar) -> Array:
        return x / (1 + step * self.weight)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entrywise:
    """The elastic net `sum(l1 * |x| + ridge * x^2 / 2)`, perhaps with `x >= 0`.

    Each weight is a number, or an array of the block's rank. By default there is no penalty.
    """

    l1: ArrayLike = 0.0
    ridge: ArrayLike = 0.0
    nonnegative: bool = field(default=False, metadata={"static": True})
    scale: ArrayLike = 1.0

    def value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.ridge * x**2 / 2)

    def prox(self, x: Array, step: Scalar) -> Array:
        shrunk = SquaredL2(self.ridge).prox(L1(self.l1).prox(x, step), step)
        return jnp.maximum(shrunk, 0) if self.nonnegative else shrunk


class NonNegative(NamedTuple):
    """A penalty, confined to x >= 0. It must ignore signs, and never fall as an entry grows."""

    penalty: Any  # A `Penalty`; for `apg` alone, a `WarmStarted` serves too.

    @property
    def scale(self) -> ArrayLike:
        return scale_of(self.penalty)

    def value(self, x: Array) -> Array:
        return self.penalty.value(x)

    def prox(self, x: Array, step: Scalar) -> Array:
        return self.penalty.prox(jnp.maximum(x, 0), step)

    def __call__(self, x: Array, step: Scalar, memory: Any) -> tuple[Array, Array, Any]:
        return warm_prox(self.penalty, jnp.maximum(x, 0), step, memory)


class Nuclear(NamedTuple):
    """`weight * |x|_*` of a matrix. The memory is the SVD of the last prox.

    With a key, `apg` takes a partial SVD that starts from the previous one. Its rank follows the
    values, so under `jit` the SVD is always the full one.
    """

    weight: Scalar
    key: Array | None = None
    scale: ArrayLike = 1.0

    def value(self, x: Array) -> Array:
        return self.weight * unfoldings.singular_values(x, 0).sum()

    def prox(self, x: Array, step: Scalar) -> Array:
        if jnp.ndim(step):  # A threshold cannot differ by entry.
            return TensorNuclear((self.weight, None)).prox(x, step)
        return unfoldings.threshold(x, 0, step * self.weight)

    def __call__(
        self, x: Array, step: Scalar, memory: Svd | None
    ) -> tuple[Array, Array, Svd | None]:
        if jnp.ndim(self.scale):
            shrunk = self.prox(x, step * scale_of(self))
            return shrunk, self.value(shrunk), None
        threshold = step * scale_of(self) * self.weight
        is_traced = isinstance(x, jax.core.Tracer)
        if self.key is None or is_traced:
            svd = kept = singular_value_threshold(x, threshold)
            if is_traced and memory is not None:  # What a compiled loop carries keeps its shape.
                kept = Svd(*(part[..., : len(memory.values)] for part in svd))
        else:
            start = x.T[:, :0] if memory is None else memory.right
            svd = kept = partial_threshold(x, float(threshold), start, self.key)
        return svd.dense(), self.weight * svd.values.sum(), kept


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TensorNuclear:
    """`sum(weights[n] * |unfold(x, n)|_*)`. A mode whose weight is None is left free.

    A matrix has the same norm both ways, so give it `(weight, None)`.
    """

    weights: Sequence[ArrayLike | None]
    scale: ArrayLike = 1.0

    @property
    def terms(self) -> list[tuple[int, ArrayLike]]:
        return [(mode, weight) for mode, weight in enumerate(self.weights) if weight is not None]

    def value(self, x: Array) -> Array:
        return jnp.stack([w * unfoldings.singular_values(x, n).sum() for n, w in self.terms]).sum()

    @jax.jit
    def prox(self, x: Array, step: Scalar) -> Array:
        """The prox, by repeating `backward` until the duals settle. `cmle` calls it once a step."""
        size = jnp.asarray(step, x.dtype)
        rounding = 16 * jnp.finfo(x.dtype).eps * jnp.abs(x).max()

        def improve(state: tuple[Array, Duals, Array, Array]) -> tuple[Array, Duals, Array, Array]:
            _, duals, _, done = state
            shrunk, updated = self.backward(x, duals, size)
            changes = [jnp.abs(size * (a - b)).max() for a, b in zip(updated, duals, strict=True)]
            return shrunk, updated, jnp.stack(changes).max() > rounding, done + 1

        start = x, self.start(x), jnp.array(True), jnp.array(0)
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < MOST_DUAL_STEPS), improve, start)[0]

    def start(self, x: Array) -> Duals:
        if len(self.weights) != x.ndim or not self.terms:
            raise SettingError(
                f"The weights {self.weights} do not suit a block of shape {x.shape}. "
                f"Give a number or None for each mode, and at least one number."
            )
        signs = (jnp.all(jnp.greater_equal(weight, 0)) for _, weight in self.terms)
        if not all(isinstance(sign, jax.core.Tracer) or sign for sign in signs):
            raise SettingError(f"The weights are {self.weights}. Each must be at least 0, or None.")
        return tuple(jnp.zeros_like(x) for _ in self.terms)

    def backward(self, x: Array, duals: Duals, size: Array) -> tuple[Array, Duals]:
        # A threshold cannot differ by entry. It suits the longest step, and others go part way.
        longest = jnp.max(size)
        reach = len(duals) * longest
        guess = x - size * sum(duals)
        total = jnp.zeros_like(x)
        updated = []
        for (mode, weight), dual in zip(self.terms, duals, strict=True):
            shifted = guess + reach * dual
            low_rank = unfoldings.threshold(shifted, mode, reach * weight)
            total += low_rank
            # At a weight of 0 the difference is rounding, by which no residual can be measured.
            updated.append(jnp.where(jnp.greater(weight, 0), (shifted - low_rank) / reach, 0))
        share = size / longest
        return share * total / len(duals) + (1 - share) * guess, tuple(updated)
