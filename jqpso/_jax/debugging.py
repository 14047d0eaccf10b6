"""Keeps jqpso's own kernels compiled under `jax.disable_jit`, which a user sets to debug their function."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

_was_disabled = contextvars.ContextVar("jit_was_disabled", default=False)


@contextlib.contextmanager
def jit_enabled() -> Iterator[None]:
    """Undo `jax.disable_jit` in this thread and for now."""
    if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        yield
        return
    token = _was_disabled.set(True)
    try:
        with jax.disable_jit(False):
            yield
    finally:
        _was_disabled.reset(token)


def is_debugging() -> bool:
    """Within `jit_enabled`, whether the user has disabled `jit`."""
    return _was_disabled.get()
