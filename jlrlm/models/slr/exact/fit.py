"""From a text to the convex problem, and from its solution to an ordinary model."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jlrlm.core.model_file import pack_json, unpack_json
from jlrlm.core.ngrams import distinct
from jlrlm.errors import SettingError
from jlrlm.models.slr.exact import factored, proximal
from jlrlm.models.slr.exact.problem import (
    Certificate,
    ConvexProblem,
    Point,
    by_word,
    certify,
    observed_counts,
)
from jlrlm.models.slr.features import Context, FeatureMap, Template, Words
from jlrlm.models.slr.layout import Layout, lexicon_for, morph_templates, tabulate, value_templates
from jlrlm.models.slr.model import SlrModel
from jlrlm.models.slr.pairs import Pairs
from jlrlm.models.slr.settings import SlrSettings
from jlrlm.models.task import Fit, Task
from jlrlm.optim.convergence import Iterate, Outcome, converge
from jlrlm.runtime.memory import check_room
from jlrlm.runtime.mesh import DataMesh
from jlrlm.text.corpus import Histories
from jlrlm.text.morphology import Lexicon
from jlrlm.text.vocabulary import BOS, NOTHING

SOLVERS = {"apg": proximal.solve, "factored": factored.solve}
BYTES_AN_ENTRY = {"apg": 400, "factored": 80}  # Of S, for all the dense copies that are made.
BIAS_RIDGE = 1.0
BLOCK_SCORES = 1 << 17
SINGLE_PRECISION_FROM = 1e-3  # Tolerances this loose let the factored solver use float32.
_log = logging.getLogger("jlrlm")


def _checked_layout(task: Task, settings: SlrSettings) -> tuple[Layout, tuple[int, int]]:
    """The layout, and the shape of S, if the solver can take them."""
    if any(settings.by_factor("factor_rank", task.corpus.scopes.factors)):
        raise SettingError("Only the fast trainer has low-rank corrections. Set factor_rank=0.")
    if settings.rank and not settings.nuclear:
        raise SettingError("With nuclear=0, L may fit anything. Raise it, or set rank=0 for no L.")
    layout = lay_out(task, settings, lexicon_for(task, settings))
    shape = (
        layout.model.contexts.size,
        len(task.corpus.vocabulary) + layout.word_features.max(initial=NOTHING) + 1,
    )
    check_room(
        BYTES_AN_ENTRY[str(settings.solver)] * shape[0] * int(shape[1]),
        f"The exact solver works on dense matrices of {shape[0]:,} by {shape[1]:,}, which",
        "Use the fast trainer (solver=fast), lower the order or the vocabulary size",
    )
    return layout, shape


def untrained(task: Task, settings: SlrSettings) -> Fit:
    """The model with S and L at zero."""
    layout, _ = _checked_layout(task, settings)
    model = layout.model
    general = model.features.size if settings.rank else 0
    zeros = model.parameters._replace(
        history=np.zeros((general, 0), np.float32), bias=_base(task, settings).astype(np.float32)
    )
    features = model.features if general else FeatureMap()
    return Fit(replace(model, features=features, parameters=zeros), settings)


def fit(task: Task, settings: SlrSettings) -> Fit:
    layout, shape = _checked_layout(task, settings)
    with jax.enable_x64(True):
        problem = state_problem(task, settings, layout)
        problem.mesh.agree(problem, settings, task.seed)
        general = layout.model.features.size if settings.rank else 0
        counts = np.asarray(observed_counts(jnp.zeros(shape, problem.base.dtype), problem))
        outcome, trace = _solve(problem, counts, general, task, settings)
        sparse, history, word, *_ = outcome.state
        # The features of predicted words are folded into each word's own weights.
        tables = by_word(sparse, problem), history, by_word(word.T, problem).T, problem.base
        model = with_solution(layout.model, *(np.asarray(table, np.float32) for table in tables))
    model = replace(model, trace=tuple(entry._asdict() for entry in trace))
    return Fit(model, settings, outcome.warning("the duality gap, in nats a token,"))


def _solve(
    problem: ConvexProblem, counts: np.ndarray, general: int, task: Task, settings: SlrSettings
) -> tuple[Outcome[Point], list[Certificate]]:
    """Run rounds until the gap or the iterations say to stop. Neither names the checkpoint, so a
    run that stopped short can be taken further."""
    checkpoint = task.checkpoints.of(*jax.tree.leaves(problem), settings.solver, general, task.seed)
    trace = list[Certificate]()
    memory = list[np.ndarray]()
    if saved := checkpoint.load():
        trace = [Certificate(*row) for row in unpack_json(saved[0])]
        memory = saved[4:]
    problem.mesh.agree(len(trace))

    def arrays(point: Point) -> list[np.ndarray]:
        return jax.tree.leaves((pack_json(trace), point[:3], point.memory))

    def rounds() -> Iterator[Iterate[Point]]:
        if saved:
            sparse, history, word = map(jnp.asarray, saved[1:4])
            point = Point(sparse, history, word, trace[-1].iterations, tuple(memory))
            yield Iterate(point, point.iterations, trace[-1].gap)
        for point in SOLVERS[str(settings.solver)](problem, counts, general, task.seed, memory):
            trace.append(last := certify(point, problem))
            _log.info(
                f"Iteration {last.iterations}: objective {last.objective:.5f}, gap {last.gap:.2g} "
                f"nats a token, rank {last.rank}, {last.non_zeros:,} sparse weights"
            )
            checkpoint.save(arrays(point))
            yield Iterate(point, last.iterations, last.gap)

    outcome = converge(rounds(), settings.tolerance, settings.iterations)
    checkpoint.save(arrays(outcome.state), is_last=True)
    return outcome, trace


def lay_out(task: Task, settings: SlrSettings, lexicon: Lexicon) -> Layout:
    """S and L share the thesis's features: an indicator of each history word, and a constant.

    Over a base unigram the constant is a bias, the row of S after the general ones. It is kept out
    of L, where it slows both solvers greatly.
    """
    features: list[Template] = [Words(skip=j) for j in range(task.order - 1)]
    if settings.bag:
        features.append(Words(scales=(1.0,) * settings.bag))
    features += [
        replace(kind, scales=(1.0,) * len(kind.scales))
        for kind in morph_templates(task.order, settings, lexicon)
    ]
    own = value_templates(task.order, 0)[1] if task.corpus.scopes else []
    sparse = [*features, Context(length=0)]
    low_rank = sparse if settings.base == "uniform" else features
    return tabulate(task.corpus, task.counts, low_rank, sparse + own, lexicon, settings)


def state_problem(task: Task, settings: SlrSettings, layout: Layout) -> ConvexProblem:
    model = layout.model
    examples = layout.examples
    size = len(model.vocabulary)
    general = model.features.size
    histories, which = Histories.of(examples.contexts).distinct()
    events, event_of = distinct(which * size + examples.targets)
    height = min(max(BLOCK_SCORES // size, 1), len(histories.words))
    mesh = DataMesh.current()
    spare = -len(histories.words) % (height * mesh.size)
    rows = np.pad(histories.words, ((0, spare), (0, 0)), constant_values=NOTHING)

    biases = int(settings.base != "uniform")
    factor_of_rows = np.zeros(model.contexts.size - general - biases, int)
    phrase_rows = model.pairs.keys[len(model.pairs) - len(model.phrases.values) :] // size
    factor_of_rows[phrase_rows - general - biases] = model.scopes.factor_ids[model.phrases.values]

    def by_row(for_general: float | None, for_bias: float, name: str) -> np.ndarray:
        for_factors = np.array(settings.by_factor(name, model.scopes.factors), float)[
            factor_of_rows
        ]
        return np.concatenate([np.full(general, for_general), [for_bias] * biases, for_factors])[
            :, None
        ]

    is_joint = settings.ridge_on == "sum" and settings.rank > 0
    is_single = settings.solver == "factored" and settings.tolerance >= SINGLE_PRECISION_FROM
    floats = {
        "totals": np.bincount(which, examples.weights, len(rows)).reshape(-1, height),
        "counts": np.bincount(event_of, examples.weights),
        "base": _base(task, settings),
        "l1": by_row(settings.l1, 0, "factor_l1"),
        "sparse_ridge": by_row(0 if is_joint else settings.ridge, BIAS_RIDGE, "factor_ridge"),
        "joint_ridge": settings.ridge if is_joint else 0,
        "nuclear": settings.nuclear,
    }
    return ConvexProblem(
        rows=jnp.asarray(rows.reshape(-1, height, rows.shape[1])),
        seen=jnp.asarray(np.stack([*np.divmod(events // size, height), events % size])),
        columns=jnp.asarray(
            np.where(layout.word_features >= 0, layout.word_features + size, NOTHING)
        ),
        mesh=mesh,
        **{name: jnp.asarray(x, jnp.float32 if is_single else float) for name, x in floats.items()},
    )


def _base(task: Task, settings: SlrSettings) -> Float[np.ndarray, " words"]:
    base = np.zeros(len(task.corpus.vocabulary))
    if settings.base != "uniform":
        base = np.log(np.maximum(task.kneser_ney.levels[0].probs, 1e-300))
    base[BOS] = -np.inf
    return base


def with_solution(
    model: SlrModel,
    sparse: Float[np.ndarray, "rows words"],
    history: Float[np.ndarray, "general rank"],
    word: Float[np.ndarray, "words rank"],
    base: Float[np.ndarray, " words"],
) -> SlrModel:
    """The model with a dense S and the factors of L. It keeps only what is not zero."""
    is_used = history.any(axis=0)
    keys = np.flatnonzero(sparse)
    parameters = model.parameters._replace(
        history=history[:, is_used], word=word[:, is_used], bias=base, sparse=sparse.ravel()[keys]
    )
    return replace(
        model,
        features=model.features if len(history) else FeatureMap(),
        pairs=Pairs(keys, model.pairs.shape),
        parameters=parameters,
        phrases=model.phrases._replace(
            weights=sparse[model.phrase_contexts(), model.phrases.words]
        ),
        trace=(),
    )
