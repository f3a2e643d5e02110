"""Knowing when JAX may not be used: its threads do not survive a fork, and a call then hangs."""

import multiprocessing
import os
import sys

from jlrlm.errors import JlrlmError


def jax_has_started() -> bool:
    # The table is private; should it move, take an imported JAX for a started one. Its public
    # readers take a lock, which a fork may have left held.
    bridge = sys.modules.get("jax._src.xla_bridge")
    return "jax" in sys.modules and bool(getattr(bridge, "_backends", True))


def _note_fork() -> None:
    global _inherited
    _inherited = jax_has_started()


# A worker may import jlrlm only after the fork, too late for the hooks.
_inherited = (
    multiprocessing.parent_process() is not None
    and multiprocessing.get_start_method(allow_none=True) != "spawn"
    and jax_has_started()
)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def jax_is_usable() -> bool:
    return not _inherited


def require_jax() -> None:
    if _inherited:
        raise JlrlmError(
            "This process was forked from one that had used JAX, so training here would hang. "
            "Start workers with multiprocessing.get_context('spawn'). Scoring works either way."
        )
