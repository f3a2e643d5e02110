"""The convex tensor language model: problem 7.2 of Hutchinson (2013), solved by CMLE.

A tensor over words would have billions of weights, so words are first reduced to a few features:
the strongest directions of a fast model's vectors. With those held fixed,

    score(w, h) = b[w] + A x_1 [1, Omega(h_-1)] x_2 [1, Omega(h_-2)] x_3 Psi(w) + S[h, w]

is linear in the tensor A and the sparse weights S. The ones give A its linear terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jlrlm.arrays.rows import add_cells, take_rows
from jlrlm.core.ngrams import Rows
from jlrlm.errors import SettingError, notice
from jlrlm.models.slr import fast
from jlrlm.models.slr.equations import Params, scores, tensor_term
from jlrlm.models.slr.layout import Layout
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Task
from jlrlm.optim import cmle
from jlrlm.optim.convergence import converge
from jlrlm.optim.penalties import Entrywise, TensorNuclear
from jlrlm.text.corpus import Histories
from jlrlm.text.vocabulary import BOS, NOTHING

BLOCK_SCORES = 1 << 18
BYTES_A_CELL = 40


class HistoryBlocks(NamedTuple):
    """The distinct histories, in blocks, and the statistics of the words that followed them."""

    features: Float[Array, "blocks 2 histories k+1"]  # [1, Omega] of the last two words.
    totals: Float[Array, "blocks histories"]  # How often each history occurs.
    cells: Int[Array, "blocks cells"]  # Places in a flat [histories, words] with a sparse weight,
    pairs: Int[Array, "blocks cells"]  # and its number.
    word: Float[Array, "words k"]  # Psi.
    bias: Float[Array, " words"]
    observed: tuple[Float[Array, "k+1 k+1 k"], Float[Array, " pairs"]]


def loss(blocks: tuple[Array, ...], text: HistoryBlocks) -> Float[Array, ""]:
    """The negative log likelihood of (A, S), up to a constant, over the whole vocabulary."""
    tensor, sparse = blocks

    @jax.checkpoint  # One block's scores are held at a time.
    def normalisers(block: tuple[Array, ...]) -> Array:
        features, totals, cells, pairs = block
        zeros = jnp.zeros((len(totals), len(text.bias)), sparse.dtype)
        sums = add_cells(zeros, cells, take_rows(sparse, pairs))
        every = scores(tensor_term(tensor, *features), text.word, sums, text.bias)
        return jnp.sum(totals * jax.nn.logsumexp(every, axis=1))

    observed = sum(jnp.sum(x * seen) for x, seen in zip(blocks, text.observed, strict=True))
    return jax.lax.map(normalisers, text[:4]).sum() - observed


def train(task: Task, settings: SlrSettings, layout: Layout) -> Params[np.ndarray]:
    if task.corpus.scopes or task.word_features or settings.affixes or settings.bag:
        raise SettingError("solver=cmle takes no factors, word features or bag. Use solver=fast.")
    model = layout.model
    examples = layout.examples
    size = min(settings.tensor, settings.rank, len(model.vocabulary), model.features.size)
    histories, which = Histories.of(np.hstack([examples.features, examples.contexts])).distinct()
    contexts = histories.words[:, examples.features.shape[1] :]
    cells = int(model.pairs.fanouts[contexts].sum())
    cmle.check_tensor(
        (size + 1, size + 1, size),
        "Lower the setting 'tensor' or the vocabulary size, or use solver=fast",
        besides=BYTES_A_CELL * cells,
    )
    state = fast.descend(fast.start(task, settings, layout), task, settings, layout)
    first = fast.finished(state, layout)
    slots = examples.features[:, :2].T
    omega = np.add(*(reduced(first.history, rows[rows >= 0], size) for rows in slots))
    psi = reduced(first.word, examples.targets, size)
    text = history_blocks(layout, histories.words, which, omega, psi, first.bias)
    tensor, sparse = _solve(text, first.sparse, task, settings, layout)
    return _as_tables(tensor, omega, psi, first._replace(sparse=sparse), slots[1])


def reduced(table: Float[np.ndarray, "rows rank"], used: Rows, size: int) -> np.ndarray:
    """The `size` principal components of the rows in `used`, with a mean square length of 1."""
    shares = np.bincount(used, minlength=len(table))[:, None] / max(len(used), 1)
    centred = (table - (shares * table).sum(axis=0)) * (shares > 0)
    variances, axes = np.linalg.eigh(centred.T @ (shares * centred))
    scale = np.sqrt(max(variances[-size:].sum(), 1e-12))
    return (centred @ axes[:, ::-1][:, :size] / scale).astype(np.float32)


def history_blocks(
    layout: Layout,
    histories: Int[np.ndarray, "histories slots"],
    which: Rows,
    omega: Float[np.ndarray, "rows k"],
    psi: Float[np.ndarray, "words k"],
    bias: Float[np.ndarray, " words"],
) -> HistoryBlocks:
    """Sum up the text. `histories` holds features and contexts, and `which` each token's row."""
    examples = layout.examples
    pairs = layout.model.pairs
    blocks = -(-len(histories) * len(psi) // BLOCK_SCORES)
    spare = -len(histories) % blocks
    rows = np.pad(histories, ((0, spare), (0, 0)), constant_values=NOTHING)
    features = np.pad(np.pad(omega, ((0, 1), (0, 0))), ((0, 0), (1, 0)), constant_values=1)
    totals = np.bincount(which, examples.weights, len(rows))

    def in_blocks(by_history: np.ndarray) -> np.ndarray:
        """Neighbours go to different blocks, which then hold about as many cells each."""
        return by_history.reshape(-1, blocks, *by_history.shape[1:]).swapaxes(0, 1)

    found = [pairs.cells(block) for block in in_blocks(rows[:, examples.features.shape[1] :])]
    cells = np.full((2, blocks, max(len(places) for places, _ in found)), NOTHING, np.int32)
    for block, both in enumerate(found):
        cells[:, block, : len(both[0])] = both
    followers = np.zeros((len(rows), psi.shape[1]), np.float32)
    np.add.at(followers, which, examples.weights[:, None] * psi[examples.targets])
    last, before = features[rows[:, :2].T]
    tokens, slots = np.nonzero(examples.pairs >= 0)
    observed = (
        np.stack([(before * column[:, None]).T @ followers for column in last.T]),
        np.bincount(examples.pairs[tokens, slots], examples.weights[tokens], len(pairs)),
    )
    return HistoryBlocks(
        jnp.asarray(np.stack([in_blocks(last), in_blocks(before)], axis=1)),
        jnp.asarray(in_blocks(totals)),
        jnp.asarray(cells[0]),
        jnp.asarray(cells[1]),
        jnp.asarray(psi),
        jnp.asarray(bias).at[BOS].set(-jnp.inf),
        jax.tree.map(jnp.asarray, observed),
    )


def _solve(
    text: HistoryBlocks, sparse: np.ndarray, task: Task, settings: SlrSettings, layout: Layout
) -> tuple[np.ndarray, np.ndarray]:
    of_tensor, counts = text.observed
    ridge = ((settings.ridge or 0) * fast.RIDGE_GROWTH**layout.groups).astype(np.float32)
    # The steps are scaled by about the inverse of each weight's curvature.
    penalties = (
        TensorNuclear((settings.tensor_penalty,) * 3, scale=8 / text.totals.sum()),
        Entrywise(settings.l1 or 0, ridge, nonnegative=True, scale=1 / (counts + ridge)),
    )
    start = jnp.zeros(of_tensor.shape, counts.dtype), jnp.asarray(sparse, counts.dtype)
    iterates = cmle.by_residual(cmle.init(start, penalties), loss, penalties, text)
    outcome = converge(iterates, settings.tolerance, settings.iterations, task.progress)
    if warning := outcome.warning("CMLE's residual"):
        notice(warning)
    tensor, sparse = map(np.asarray, outcome.state.blocks)
    return tensor, sparse


def _as_tables(
    tensor: np.ndarray, omega: np.ndarray, psi: np.ndarray, first: Params[np.ndarray], second: Rows
) -> Params[np.ndarray]:
    """A row of U is a word's features, which only the core reads, and then its linear term."""
    is_second = np.isin(np.arange(len(omega)), second)[:, None]
    linear = np.where(is_second, omega @ tensor[0, 1:], omega @ tensor[1:, 0])
    size = psi.shape[1]
    return first._replace(
        history=np.hstack([omega, linear]),
        word=np.pad(psi, ((0, 0), (size, 0))),
        bias=first.bias + psi @ tensor[0, 0],
        core=np.pad(tensor[1:, 1:], ((0, 0), (0, 0), (size, 0))),
    )
