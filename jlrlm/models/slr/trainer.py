"""The fast trainer: row-sparse Adagrad on the sampled loss plus penalties, as pure functions.

A step picks its tokens, draws its negatives and finds their sparse weights, all on the device.

Ridge on both factors, (lambda / 2)(|U|^2 + |W|^2), is lambda times the nuclear norm of L at its
minimum. A step touches only its batch's rows, so the penalties are amortised: a row pays a share
of its penalty each time that it is used, and the shares add up to the whole over an epoch.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, UInt32

from jlrlm.arrays.rows import add_rows, peek_rows, take_rows
from jlrlm.models.slr.epochs import Passes
from jlrlm.models.slr.equations import Params
from jlrlm.models.slr.layout import Examples
from jlrlm.models.slr.likelihood import Candidates, sampled_log_probs, touched
from jlrlm.models.slr.sampling import GOLDEN_STRIDE, Sampler, Support
from jlrlm.optim.adagrad import adagrad_rows
from jlrlm.runtime.mesh import DataMesh

FIRST_ACCUMULATORS = Params(
    history=0.01, word=0.01, bias=1.0, sparse=0.1, correction=0.01, core=0.01
)
# The learning rates hold for the first tenth of training, and then fall linearly to zero.
SCHEDULE_STEPS = 1000
SCHEDULE = optax.linear_schedule(1.0, 0.0, transition_steps=900, transition_begin=100)
UNROLLED = 24  # Slots. Within an unrolled loop, XLA adds each row as it gathers it.

Floats = Array | np.ndarray


class Penalties(NamedTuple):
    """The share of its penalty that a row pays each time that it is used."""

    history_ridge: Float[Floats, " features"]  # Whenever the feature occurs.
    word_ridge: Float[Floats, " rows"]  # Whenever the word is drawn.
    sparse_l1: Float[Floats, " pairs"]  # Both whenever the pair occurs.
    sparse_ridge: Float[Floats, " pairs"]
    correction_ridge: Float[Floats, " values"]  # Whenever the value is active.
    core_ridge: Float[Floats, ""]  # For each token.


class TrainingSetup(NamedTuple):
    """What stays fixed during training."""

    rates: Params[float]
    penalties: Penalties
    scales: Float[Floats, " slots"]  # x_f.
    word_features: Int[Floats, "words extra"]  # More rows of W, which add to a word's own.
    is_seen: Bool[Floats, " rows"]  # Of W's rows, those that the text has. Others are frozen.
    signed_pairs: int  # The first so many sparse weights may be negative. They must be frozen.
    support: Support
    sampler: Sampler
    first_phase: UInt32[Floats, ""]
    first_progress: float  # How far along the schedule of rates training starts, from 0 to 1,
    progress_per_step: float  # and how far each step takes it.
    mesh: DataMesh


class Problem(NamedTuple):
    """A text on the devices, with its penalties and the schedule of its steps."""

    setup: TrainingSetup
    passes: Passes

    @property
    def steps(self) -> int:
        """How many steps training takes. The learning rate is zero after the last."""
        return math.prod(self.passes.order.shape[-2:])

    def scaled(self, nuclear: Any = 1.0, l1: Any = 1.0, ridge: Any = 1.0) -> "Problem":
        """The problem with those penalties multiplied. The factors may be traced."""
        factors = nuclear, nuclear, l1, ridge, nuclear, 1.0
        penalties = Penalties(*map(jnp.multiply, factors, self.setup.penalties))
        return self._replace(setup=self.setup._replace(penalties=penalties))


class TrainState(NamedTuple):
    params: Params[Any]  # On the host or on the devices.
    accumulators: Params[Any]  # Adagrad's, one for each row. An infinite one freezes its row.


def init(params: Params[Any], is_seen: Bool[Floats, " rows"]) -> TrainState:
    """The first state, in NumPy or in JAX. W gains a row of zeros for each feature of words."""
    xp = params.word.__array_namespace__()
    words = len(params.bias)
    params = params._replace(
        word=xp.pad(params.word, ((0, len(is_seen) - len(params.word)), (0, 0)))
    )
    sums = jax.tree.map(
        lambda table, first: xp.full(len(table), first, table.dtype), params, FIRST_ACCUMULATORS
    )
    # A word that the text lacks keeps the share that Kneser-Ney gives it.
    word = xp.where(is_seen, sums.word, np.inf)
    bias = xp.where(is_seen[:words], sums.bias, np.inf)
    return TrainState(params, sums._replace(word=word, bias=bias))


def folded(params: Params[Any], word_features: Int[Floats, "words extra"]) -> Params[Any]:
    """The trainer's tables as a model's: S clipped at zero, and word features folded into W."""
    word = params.word[: len(params.bias)]
    for rows in word_features.T:
        word = word + params.word[rows] * (rows >= 0)[:, None]
    return params._replace(word=word, sparse=params.sparse.clip(min=0))


def step(
    state: TrainState, problem: Problem, number: int | Int[Any, ""]
) -> tuple[TrainState, Float[Array, ""]]:
    """Take the step with this number. Returns the new state, and the batch's loss before the step.

    Each device takes its part of the batch. They exchange the gradients of the rows that they
    touched, never a whole table's, and then all make the same update.
    """
    setup, passes = problem
    number = jnp.asarray(number, jnp.int32)
    phase = setup.first_phase + number.astype(jnp.uint32) * np.uint32(GOLDEN_STRIDE)

    def on_device(common: tuple[Params[Array], TrainingSetup, Array], part: Passes) -> Any:
        params, setup, (phase, number) = common
        return gradient(params, setup, part.batch(number), phase)

    common = state.params, setup, (phase, number)
    losses, numbers, gradients = setup.mesh.all_gather(on_device, common, passes)
    pace = SCHEDULE(SCHEDULE_STEPS * (setup.first_progress + number * setup.progress_per_step))
    rates = [pace * rate for rate in setup.rates]
    by_slot, squares = unpooled(gradients.history, numbers.history, state, setup, rates[0])
    gradients = gradients._replace(history=by_slot)
    known = Params(squares, *[None] * 5)
    updated = map(adagrad_rows, *state, numbers, gradients, rates, known)
    return TrainState(*map(Params._make, zip(*updated, strict=True))), losses.sum()


def gradient(
    params: Params[Array], setup: TrainingSetup, examples: Examples[Array], phase: UInt32[Array, ""]
) -> tuple[Float[Array, " 1"], Params[Array], Params[Array]]:
    """A batch's loss, the rows that it touches, and the penalised loss's gradient in those rows.

    Differentiating the gathered rows, not the tables, keeps the gradient as small as the batch.
    U's gradient is taken for the summed rows that `pooled` gives, and leaves out U's penalty.
    """
    drawn = Candidates.draw(examples, setup.support, setup.sampler, phase)
    numbers = touched(params, examples, drawn)
    of_features = jnp.where(drawn.words[:, None] < 0, -1, setup.word_features[drawn.words])
    numbers = numbers._replace(word=jnp.column_stack([drawn.words, of_features]))
    history, scales = pooled(params, examples.features, setup.scales)
    rows = jax.tree.map(take_rows, params, numbers)._replace(history=history)
    is_active = (rows.sparse > 0) | (numbers.sparse < setup.signed_pairs)

    def objective(rows: Params[Array]) -> tuple[Array, Array]:
        by_word = rows._replace(word=rows.word.sum(axis=1))
        log_probs = sampled_log_probs(by_word, examples, scales, drawn)
        loss = -jnp.sum(examples.weights * log_probs)
        return loss + amortised_penalty(rows, numbers, examples, setup.penalties), loss

    clipped = rows._replace(sparse=jnp.where(is_active, rows.sparse, 0))
    gradients, loss = jax.grad(objective, has_aux=True)(clipped)
    # S is non-negative. A weight at or below zero counts as zero, and can only move back up.
    sparse = jnp.where(is_active, gradients.sparse, jnp.minimum(gradients.sparse, 0))
    return loss[None], numbers, gradients._replace(sparse=sparse)


def pooled(
    params: Params[Array], features: Int[Array, "batch slots"], scales: Float[Floats, " slots"]
) -> tuple[Float[Array, "batch parts rank"], Float[Array, " parts"]]:
    """Fewer rows and scales that give the same scores: the slots are added up into the last.

    A row for every slot of every token would be the largest array of a step by far. Only the two
    slots that a tensor term reads stay apart.
    """
    apart = 2 * bool(params.core.size)
    x = jnp.where(features >= 0, scales[None, :], 0)

    def add_slot(total: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return total + slot[0][:, None] * peek_rows(params.history, slot[1]), None

    zeros = jnp.zeros((len(features), params.history.shape[1]), params.history.dtype)
    total, _ = jax.lax.scan(add_slot, zeros, (x.T[apart:], features.T[apart:]), unroll=UNROLLED)
    rows = jnp.concatenate([take_rows(params.history, features[:, :apart]), total[:, None]], axis=1)
    return rows, jnp.append(scales[:apart], 1)


def unpooled(
    gradients: Float[Array, "batch parts rank"],
    features: Int[Array, "batch slots"],
    state: TrainState,
    setup: TrainingSetup,
    rate: ArrayLike,
) -> tuple[Float[Array, "batch slots rank"], Float[Array, "batch slots"]]:
    """The gradient in each slot's row of U, and the mean square of the loss's part of it.

    Adagrad's accumulator thus leaves the ridge out. So the ridge takes an implicit step, which
    damps the gradient by 1 + step * ridge and is stable however large the ridge is.
    """
    apart = gradients.shape[1] - 1
    slots = np.arange(features.shape[1])
    parts = np.minimum(slots, apart)
    x = jnp.where(slots < apart, 1, setup.scales)[None, :]
    ridge = peek_rows(setup.penalties.history_ridge, features)
    own = gradients[:, parts] if apart else gradients
    steps = rate * jax.lax.rsqrt(peek_rows(state.accumulators.history, features))
    of_loss, of_row = (factor / (1 + steps * ridge) for factor in (x, ridge))
    rows = peek_rows(state.params.history, features)
    by_slot = of_loss[:, :, None] * own + of_row[:, :, None] * rows
    squares = x**2 * jnp.mean(gradients**2, axis=2)[:, parts]
    # Depending on `steps` makes XLA read the accumulators before it adds the squares to them.
    # Otherwise it copies all of them twice in every step.
    return by_slot, jnp.where(steps > 0, squares, 0)


def amortised_penalty(
    rows: Params[Array], numbers: Params[Array], examples: Examples[Array], penalties: Penalties
) -> Float[Array, ""]:
    """The shares of the penalties, apart from U's, that a batch pays for its gathered `rows`."""
    size = len(examples.targets)
    own = examples.pairs.ravel()
    is_negative = jnp.arange(len(numbers.word))[:, None] >= size
    sparse = rows.sparse[: len(own)]
    return (
        _ridge(is_negative * take_rows(penalties.word_ridge, numbers.word), rows.word)
        + _ridge(take_rows(penalties.sparse_ridge, own), sparse)
        + jnp.sum(take_rows(penalties.sparse_l1, own) * sparse)
        + _ridge(take_rows(penalties.correction_ridge, numbers.correction), rows.correction)
        + _ridge(penalties.core_ridge * jnp.count_nonzero(examples.weights), rows.core)
    )


def penalty(params: Params[Array], problem: Problem) -> Float[Array, ""]:
    """The whole penalty: each row's share, times the number of times that an epoch uses the row."""
    setup, (examples, _, offsets) = problem
    shares = setup.penalties

    def uses(of_rows: Floats, rows: Array) -> Array:
        return add_rows(jnp.zeros(len(of_rows), jnp.int32), rows, 1)

    draws = jnp.exp(setup.sampler.log_inclusion_probs) * (examples.targets.size / offsets.shape[-1])
    by_row = jnp.pad(draws, (0, len(shares.word_ridge) - len(draws)))
    by_row = add_rows(by_row, setup.word_features, draws[:, None])
    pairs = uses(shares.sparse_l1, examples.pairs)
    return (
        _ridge(shares.history_ridge * uses(shares.history_ridge, examples.features), params.history)
        + _ridge((shares.word_ridge * by_row)[: len(params.word)], params.word)
        + _ridge(shares.sparse_ridge * pairs, params.sparse)
        + jnp.sum(shares.sparse_l1 * pairs * jnp.abs(params.sparse))
        + _ridge(
            shares.correction_ridge * uses(shares.correction_ridge, examples.values),
            params.correction,
        )
        + _ridge(shares.core_ridge * jnp.count_nonzero(examples.weights), params.core)
    )


def _ridge(weights: ArrayLike, rows: Array) -> Float[Array, ""]:
    squares = jnp.sum(rows**2, axis=range(jnp.ndim(weights), rows.ndim))
    return jnp.sum(weights * squares) / 2
