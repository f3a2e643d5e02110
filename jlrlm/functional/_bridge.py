"""What the families share: from a `LanguageModel` to arrays, and from changed arrays back."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Int

from jlrlm.api.families import family_named
from jlrlm.api.language_model import LanguageModel
from jlrlm.api.training import train
from jlrlm.core.model import Model, scopes_of
from jlrlm.errors import InputError, SettingError, check_whole
from jlrlm.models import counted_likelihood
from jlrlm.models.cache.model import notice_base_only
from jlrlm.models.counted import CountedModel
from jlrlm.models.counted_likelihood import Batch, Likelihood
from jlrlm.models.task import Task, Untrained
from jlrlm.runtime.memory import memory_limit
from jlrlm.text.corpus import Corpus, Histories
from jlrlm.text.factors import Columns
from jlrlm.text.files import name_of
from jlrlm.text.reading import read_corpus
from jlrlm.text.records import Reader, Text
from jlrlm.text.vocabulary import EOS, NOTHING

Kind = TypeVar("Kind")
Tree = TypeVar("Tree")

LARGEST_BATCH = 1 << 20
INITIAL_SCALE = 0.01
Params = TypeVar("Params")

LOGIT_SCALE = 0.1  # Enough to tell components apart, and near the uniform distribution.


class Tokens(NamedTuple):
    """A fixed number of tokens, on the host. Padding is `</s>` after an empty history."""

    histories: Histories
    targets: Int[np.ndarray, " batch"]
    mask: Bool[np.ndarray, " batch"]  # False for padding.


def model_of(lm: LanguageModel, kind: type[Kind], family: str) -> Kind:
    """The model inside `lm`, which must be of the named family."""
    if not isinstance(lm, LanguageModel):
        raise SettingError(
            f"Expected a model from jlrlm.train or jlrlm.load, but got a {type(lm).__name__}."
        )
    if not isinstance(lm.model, kind):
        raise SettingError(
            f"jlrlm.functional.{family} takes a model trained with model={family!r}, "
            f"but this one is {lm.family!r}."
        )
    return lm.model


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse the options of `train` that ask for a fit."""
    for name in ("tune", "budget", "cache", "checkpoints"):
        if options.get(name):
            raise SettingError(
                f"`untrained` fits nothing, so it takes no {name!r}. Leave that out."
            )


def untrained(family: str, text: Text, options: dict[str, Any]) -> LanguageModel:
    check_options(options)
    if options.pop("model", family) != family:
        raise SettingError(f"This module makes {family!r} models. Leave 'model' out.")
    return train(text, model=Untrained(family), **options)


def task_of(
    lm: LanguageModel,
    text: Text,
    reader: Reader,
    weight_column: str | None = None,
    weights: Mapping[str, float] | None = None,
) -> tuple[Task, Any]:
    """The task and the settings that `lm` was made with. The text must be the same."""
    if lm.summary is None:
        raise SettingError("This model does not record its settings. Make one with `untrained`.")
    scopes = scopes_of(lm.model)
    columns = Columns(scopes.factors, weight_column, weights or {})
    records = reader.records(text)
    corpus = read_corpus(records, lm.tokenizer, columns, source=text, memory=memory_limit())
    task = Task(corpus.with_vocabulary(lm.vocabulary), lm.order, seed=lm.summary.seed)
    words = len(corpus) - corpus.num_sentences
    if words != lm.summary.words:
        raise another_text(text, f"it has {words:,} words, not {lm.summary.words:,}")
    if corpus.scopes != scopes:
        raise another_text(text, "its factors have other values")
    if counts := getattr(lm.model, "counts", None):  # A back-off table keeps none.
        ours, theirs = ((*x.index.keys, *x.counts) for x in (task.counts, counts))
        if not all(map(np.array_equal, ours, theirs)):
            raise another_text(text, "it has other n-grams")
    return task, family_named(lm.family).settings().updated(lm.summary.settings)


def another_text(text: Any, difference: str) -> InputError:
    return InputError(
        f"{name_of(text)} is not what the model was made from: {difference}. Give `problem` the "
        f"same text as `untrained`. To train on another, use `batches` and `loss`."
    )


def check_shapes(params: object, like: object) -> None:
    """Refuse another model's parameters. JAX would clamp their indices without complaint."""
    _check_structure(params, like)
    for (path, array), wanted in zip(
        jax.tree.leaves_with_path(params), jax.tree.leaves(like), strict=True
    ):
        if np.shape(array) != wanted.shape:
            raise SettingError(
                f"params{jax.tree_util.keystr(path)} has shape {np.shape(array)}, but this problem "
                f"needs {wanted.shape}. Take both from the same model."
            )


def shaped(*shape: int) -> Any:
    """Stands for an array in the `like` of `check_shapes` or `checked`."""
    return jax.ShapeDtypeStruct(shape, np.float32)


def with_model(lm: LanguageModel, model: Model) -> LanguageModel:
    """`lm` around a changed model. The held-out perplexity of the old one is dropped."""
    summary = lm.summary and replace(lm.summary, comparison=None, cache=None)
    return replace(lm, model=model, summary=summary)


def checked(params: object, like: object) -> Any:
    """NumPy copies of `params`, which must be finite and have the structure and shapes of `like`.

    The copies have the dtypes of `like`. A refusal names the array.
    """
    _check_structure(params, like)
    return jax.tree.map_with_path(_checked_array, params, like)


def _check_structure(params: object, like: object) -> None:
    if not operator.eq(jax.tree.structure(params), jax.tree.structure(like)):
        raise SettingError(
            f"Expected parameters like those that `params` returns, {jax.tree.structure(like)}, "
            f"but got {str(jax.tree.structure(params))[:200]}."
        )


def _checked_array(path: tuple[Any, ...], given: Any, like: Any) -> np.ndarray:
    name = f"params{jax.tree_util.keystr(path)}"
    if isinstance(given, jax.core.Tracer):
        raise SettingError(f"{name} is being traced. Call with_params outside jit, grad and vmap.")
    array = np.asarray(given)
    if array.shape != like.shape:
        raise SettingError(f"{name} has shape {array.shape}, but this model needs {like.shape}.")
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise SettingError(f"{name} has dtype {array.dtype}, but must hold real numbers.")
    with np.errstate(over="ignore"):  # What overflows is refused just below.
        array = array.astype(like.dtype)
    if not (is_finite := np.isfinite(array)).all():
        first = np.unravel_index(np.argmin(is_finite), array.shape)
        raise SettingError(
            f"{name} is not finite in {array.size - is_finite.sum():,} of {array.size:,} entries, "
            f"first at {list(map(int, first))}. If training diverged, lower its learning rate."
        )
    return array


def token_batches(
    lm: LanguageModel,
    text: Text,
    batch_size: int,
    *,
    seed: int | None = None,
    reader: Reader | None = None,
) -> Iterator[Tokens]:
    """The tokens that `lm.evaluate(text)` scores, `batch_size` at a time. The last is padded.

    They come in the text's order or, given a seed, shuffled. Factor values are those of the
    text's table, or those that `lm.given` set.
    """
    notice_base_only(lm.cache, "These batches are for")
    corpus = _whole(list(lm.without_cache()._held_out(text, reader or Reader(), is_open=False)))
    groups = index_batches(len(corpus), batch_size, seed)
    return (_padded(corpus, lm.model.window, group, batch_size) for group in groups)


def index_batches(count: int, batch_size: int, seed: int | None) -> list[Int[np.ndarray, " _"]]:
    """The numbers below `count`, `batch_size` at a time: in order or, given a seed, shuffled."""
    check_whole("The batch size", batch_size, 1, LARGEST_BATCH)
    check_whole("The seed", seed or 0, 0)
    order = np.arange(count) if seed is None else np.random.default_rng(seed).permutation(count)
    return [order[start : start + batch_size] for start in range(0, count, batch_size)]


def small_random(key: jax.Array, like: Tree) -> Tree:
    """Parameters with the shapes of `like`, under which all outcomes are about equally likely."""
    return optax.tree.scale(INITIAL_SCALE, optax.tree.random_like(key, like, dtype=np.float32))


def _whole(pieces: list[Corpus]) -> Corpus:
    """The pieces of a text, each of which numbers its own unknown words, as one corpus."""
    first = pieces[0]
    ids = []
    novel = list[str]()
    for piece in pieces:
        ids.append(piece.ids + len(novel) * (piece.ids >= len(first.vocabulary)).astype(np.int32))
        novel += piece.novel
    values = [piece.values for piece in pieces if piece.values is not None]
    width = max((own.shape[1] for own in values), default=0)
    widened = [
        np.pad(own, ((0, 0), (0, width - own.shape[1])), constant_values=NOTHING) for own in values
    ]
    return replace(
        first,
        ids=np.concatenate(ids),
        novel=tuple(novel),
        values=np.vstack(widened) if widened else None,
    )


def _padded(corpus: Corpus, window: int, at: Int[np.ndarray, " tokens"], size: int) -> Tokens:
    mask = np.arange(size) < len(at)
    at = np.pad(at, (0, size - len(at)))
    histories = corpus.histories(window, at)
    histories.words[~mask] = histories.values[~mask] = NOTHING
    return Tokens(histories, np.where(mask, corpus.targets[at], np.int32(EOS)), mask)


@dataclass(frozen=True)
class Family(Generic[Params]):
    """The functions of `lrlm`, `plre` or `gaussian`, which differ only in their `Likelihood`."""

    name: str
    model_class: type[CountedModel]
    likelihood_of: Callable[[Any], Likelihood]

    def untrained(self, text: Text, **options: Any) -> LanguageModel:
        """The model that `jlrlm.train(text, **options)` starts from, for this family."""
        return untrained(self.name, text, options)

    def params(self, lm: LanguageModel) -> Params:
        """The model's parameters: a pytree of float32 arrays, which may take any finite values."""
        model, likelihood = self._parts(lm)
        return jax.tree.map(lambda x: jnp.array(x, jnp.float32), likelihood.params_of(model))

    def init(self, key: Array, lm: LanguageModel) -> Params:
        """Small random parameters, with the shapes of the model's."""
        flat, unravel = ravel_pytree(self.params(lm))
        return unravel(LOGIT_SCALE * jax.random.normal(key, flat.shape, flat.dtype))

    def batches(
        self,
        lm: LanguageModel,
        text: Text,
        batch_size: int = 512,
        *,
        seed: int | None = None,
        format: str | None = None,
        text_column: str | None = None,
        encoding: str | None = None,
    ) -> Iterator[Batch]:
        """The tokens that `lm.evaluate(text)` scores, in batches of one shape.

        They come in the text's order or, given a seed, shuffled.
        """
        parts = self._parts(lm)
        reader = Reader(format, text_column, encoding)
        tokens = token_batches(lm, text, batch_size, seed=seed, reader=reader)
        return counted_likelihood.batches(*parts, tokens)

    def with_params(self, lm: LanguageModel, params: Params) -> LanguageModel:
        """The model with these parameters. It scores, saves and exports like any other."""
        params = checked(params, self.params(lm))
        return with_model(lm, counted_likelihood.with_params(*self._parts(lm), params))

    def _parts(self, lm: LanguageModel) -> tuple[CountedModel, Likelihood]:
        model = model_of(lm, self.model_class, self.name)
        return model, self.likelihood_of(model)
