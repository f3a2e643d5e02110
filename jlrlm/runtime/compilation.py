"""`jit` for functions of many small kernels, which can take longer to compile than to run.

Under plain `jit`, the `tree` model takes twice as long to train on a few hundred lines.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

SMALL = 30_000  # With fewer entries than this, optimising the code costs more than it saves.
# On a CPU the first compiles three times as fast, and runs no slower. XLA may drop either option.
OLDER_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
UNOPTIMISED = ("xla_backend_optimization_level", 0)


def quick_jit(function: Callable[..., Result], size: int, *static: str) -> Callable[..., Result]:
    """`function` jitted for arrays of about `size` entries, with the named arguments static.

    The result cannot be called from inside another `jit`.
    """
    wanted = [OLDER_EMITTERS, UNOPTIMISED] if size < SMALL else [OLDER_EMITTERS]
    return _jitted(function, static, tuple(filter(is_known, wanted)))


@cache
def is_known(option: tuple[str, Any]) -> bool:
    """Whether this version of XLA takes the option.

    >>> is_known(("xla_no_such_option", True))
    False
    """
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _jitted(
    function: Callable[..., Any], static: tuple[str, ...], options: tuple[tuple[str, Any], ...]
) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static, compiler_options=dict(options))
