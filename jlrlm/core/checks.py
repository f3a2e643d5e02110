"""Checks on what a model file holds. A checksum shows that each array is intact, not that they fit.

Each function returns what it checked, so the code that restores a model also declares its file.
In a shape, None stands for any length.

>>> ints({"words": np.array([4, 7])}, "words", None, below=5)
Traceback (most recent call last):
jlrlm.core.checks.MisfitError: the array 'words' has values that are not from 0 to 4
"""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

Arrays = Mapping[str, np.ndarray]
SMALLEST, LARGEST = math.ulp(0), float(np.finfo(np.float32).max)  # Of the positive floats.
ROUNDING = 1e-6  # A probability that was found by subtraction may be this far below zero.


class MisfitError(ValueError):
    """Parts of a file contradict each other. `reporting_damage` makes the user's message of it."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise MisfitError(problem)


def shaped(arrays: Arrays, name: str, *shape: int | None) -> np.ndarray:
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    needed = ", ".join("any" if length is None else str(length) for length in shape)
    require(fits, f"the array {name!r} has shape {list(array.shape)}, where [{needed}] is needed")
    return array


def floats(
    arrays: Arrays, name: str, *shape: int | None, least: float = -LARGEST, most: float = LARGEST
) -> np.ndarray:
    """Finite numbers, in single or double precision."""
    require(arrays[name].dtype.str[1:] in ("f4", "f8"), f"the array {name!r} is not of floats")
    return _within(shaped(arrays, name, *shape), name, least, most)


def probs(arrays: Arrays, name: str, *shape: int | None) -> np.ndarray:
    """Probabilities, or other floats that are never negative."""
    return floats(arrays, name, *shape, least=-ROUNDING)


def logs(arrays: Arrays, name: str, *shape: int | None) -> np.ndarray:
    """Logarithms, which may be minus infinity."""
    return floats(arrays, name, *shape, least=-math.inf)


def ints(
    arrays: Arrays,
    name: str,
    *shape: int | None,
    least: int = 0,
    below: int | None = None,
    dtype: type[np.integer] = np.int64,
) -> np.ndarray:
    """Whole numbers, stored in any width and returned as `dtype`."""
    require(arrays[name].dtype.kind in "iu", f"the array {name!r} is not of integers")
    most = np.iinfo(dtype).max if below is None else below - 1
    return _within(shaped(arrays, name, *shape), name, least, most).astype(dtype, copy=False)


def flags(arrays: Arrays, name: str, length: int | None) -> np.ndarray:
    """Zeros and ones, as booleans."""
    return ints(arrays, name, length, below=2, dtype=np.uint8).view(bool)


def keys(arrays: Arrays, name: str, below: int | None = None) -> np.ndarray:
    """Distinct whole numbers in ascending order, as a binary search needs them."""
    array = ints(arrays, name, None, below=below)
    require((array[1:] > array[:-1]).all(), f"the array {name!r} is out of order")
    return array


def stepped_keys(arrays: Arrays, name: str, below: int) -> np.ndarray:
    """As `keys`, from the steps between them."""
    return keys({name: np.cumsum(ints(arrays, name, None, below=below))}, name, below)


def number(
    header: Mapping[str, Any], name: str, least: float = 0.0, most: float = LARGEST
) -> float:
    value = typed(header[name], float, name)
    require(least <= value <= most, f"the field {name!r} is not from {least:g} to {most:g}")
    return value


def names(value: object, name: str, count: int | None = None) -> tuple[str, ...]:
    """Distinct strings: any number of them, or `count`."""
    items = typed(value, list, name) if not isinstance(value, tuple) else value
    is_text = all(isinstance(item, str) for item in items)
    require(is_text and len(set(items)) == len(items), f"the {name} are not distinct strings")
    require(count in (None, len(items)), f"there are {len(items)} {name}, where {count} are needed")
    return tuple(items)


def typed(value: Any, kind: Any, name: str) -> Any:
    """A JSON value as the type that an annotation names. An object becomes a dataclass.

    >>> typed([1, None], tuple[float | None, ...], "scales")
    (1, None)
    """
    origin = get_origin(kind)
    args = get_args(kind)
    if origin in (Union, UnionType):
        for option in args:
            with suppress(MisfitError):
                return typed(value, option, name)
    elif isinstance(value, dict) and is_dataclass(kind) and callable(kind):
        hints = get_type_hints(kind)
        return kind(**{key: typed(item, hints[key], key) for key, item in value.items()})
    elif origin is None:
        if kind is Any or isinstance(value, int | float if kind is float else kind):
            return value
    elif issubclass(origin, Mapping):
        if isinstance(value, dict):
            return {key: typed(item, args[1], key) for key, item in value.items()}
    elif issubclass(origin, Collection) and isinstance(value, list | tuple):
        return (tuple if origin is tuple else list)(typed(item, args[0], name) for item in value)
    raise MisfitError(f"the field {name!r} cannot be {value!r:.40}")


def _within(array: np.ndarray, name: str, least: float, most: float) -> np.ndarray:
    is_inside = not array.size or (least <= array.min().item() and array.max().item() <= most)
    require(is_inside, f"the array {name!r} has values that are not from {least:g} to {most:g}")
    return array
