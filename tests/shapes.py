"""Enforces jlrlm's jaxtyping annotations while the tests run.

Only annotations that mention an array are checked; mypy has the rest. Within one call, axes of the
same name must have the same length, unless the name starts with `_`. A NumPy array may stand for a
JAX one, and integers, signed or not, for floats.

jaxtyping's own import hook wraps every function, with arrays or without, which doubles the time
that the tests take to start.
"""

import ast
import dataclasses
import functools
import inspect
import sys
from collections import Counter
from contextlib import contextmanager
from importlib.machinery import PathFinder, SourceFileLoader
from typing import Any, get_args, get_origin

import jax
import jaxtyping
import pytest
from jaxtyping import AbstractArray, AnnotationError, Float, Int, Integer, Real, jaxtyped
from typeguard import TypeCheckError, check_type

DECORATOR = "__shapes_checked__"
WIDER_DTYPES = {Int: Integer, Float: Real}
CALLS_CHECKED = 20  # Of each function in each test. An inner loop repeats its shapes.

calls = Counter()
faults = {}  # By function, since `report` last ran.
_reported = set()


def enforce():
    assert "jlrlm" not in sys.modules
    sys.meta_path.insert(0, _Finder)


def report():
    """After a test: fail if it broke an annotation. Each function is blamed once."""
    __tracebackhide__ = True
    new = [message for function, message in faults.items() if function not in _reported]
    _reported.update(faults)
    faults.clear()
    calls.clear()
    if new:
        pytest.fail("\n".join(["An array does not match its annotation.", *new]), pytrace=False)


@contextmanager
def unchecked():
    """For a test of what the product does with arrays that break their annotations."""
    jaxtyping.config.update("jaxtyping_disable", True)
    try:
        yield
    finally:
        jaxtyping.config.update("jaxtyping_disable", False)


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name.startswith("jlrlm.") and (spec := super().find_spec(name, path, target)):
            spec.loader = _Loader(name, spec.origin)
            return spec
        return None


class _Loader(SourceFileLoader):
    def get_code(self, name):
        tree = ast.parse(self.get_source(name))
        _decorate(tree)
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        setattr(module, DECORATOR, checked)
        super().exec_module(module)


def _decorate(parent):
    for node in parent.body:
        decorator = ast.copy_location(ast.Name(DECORATOR, ast.Load()), node)
        if isinstance(node, ast.FunctionDef):
            node.decorator_list.append(decorator)  # Innermost, so that `jit` traces the check.
        elif isinstance(node, ast.ClassDef):
            node.decorator_list.insert(0, decorator)
            _decorate(node)


def checked(thing):
    if inspect.isclass(thing):
        # JAX rebuilds a pytree around batches and placeholders, so only host data is checked.
        if dataclasses.is_dataclass(thing) and not _holds_jax_arrays(thing):
            thing.__init__ = checked(thing.__init__)
        return thing
    annotations = inspect.get_annotations(thing)
    if not (
        hints := {name: _unquoted(hint) for name, hint in annotations.items() if _arrays_in(hint)}
    ):
        return thing
    signature = inspect.signature(thing)

    @functools.wraps(thing)
    def wrapper(*args, **kwargs):
        __tracebackhide__ = True
        result = thing(*args, **kwargs)  # First, so that tests see the product's own refusals.
        calls[thing] += 1
        if calls[thing] <= CALLS_CHECKED and not jaxtyping.config.jaxtyping_disable:
            _check(thing, hints, _arguments(signature, args, kwargs) | {"return": result})
        return result

    return wrapper


def _arguments(signature, args, kwargs):
    given = signature.bind(*args, **kwargs).arguments
    return {k: v for k, v in given.items() if "VAR" not in signature.parameters[k].kind.name}


def _check(function, hints, values):
    values = {name: values[name] for name in hints if name in values}
    with jaxtyped("context"):
        for name, value in values.items():
            try:
                check_type(value, hints[name])
            except AnnotationError:  # An axis such as `rows+1`, where no argument has `rows`.
                continue
            except TypeCheckError:
                found = ", ".join(f"{key}: {_sketch(own)}" for key, own in values.items())
                where = f"{function.__module__}.{function.__qualname__}"
                faults.setdefault(where, f"{where}: {name} is not {hints[name]}. Found {found}")


def _sketch(value):
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_sketch, value[:4]))})"
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "shape") else type(value).__name__


def _arrays_in(hint):
    """The array annotations within a hint, which are widened as this module's docstring says."""
    if not (inspect.isclass(hint) and issubclass(hint, AbstractArray)):
        return [array for part in get_args(hint) for array in _arrays_in(part)]
    if hint.array_type is jax.Array:
        hint.array_type = Any
    hint.dtypes = WIDER_DTYPES.get(hint.dtype, hint.dtype).dtypes
    return [hint]


def _unquoted(hint):
    """A type in quotes, as in `tuple["Pairs", Rows]`, is not checked."""
    if get_origin(hint) is tuple:
        return tuple[tuple(map(_unquoted, hint.__args__))]
    return Any if isinstance(hint, str) else hint


def _holds_jax_arrays(cls):
    arrays = (array for field in dataclasses.fields(cls) for array in _arrays_in(field.type))
    return any(array.array_type is Any for array in arrays)
