"""Refuses to compute in a process that was forked after JAX had started, where JAX has lost its threads."""

import os
import threading

from jqpso._jax.backends import has_started


def _has_only_pythons_threads() -> bool:
    return os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) <= threading.active_count()


def _after_a_fork() -> None:
    global _is_forked
    _is_forked = has_started()


_is_forked = has_started() and _has_only_pythons_threads()  # where the fork came before jqpso was imported
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)


def refuse_if_forked() -> None:
    """Raise a RuntimeError in a process in which JAX cannot run."""
    if _is_forked:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start processes with spawn: "
            "multiprocessing.get_context('spawn').Pool(), or ProcessPoolExecutor(mp_context=...) with that context."
        )
