"""Finds out from Python's stack which of JAX's transformations is tracing the running code."""

import itertools
import traceback
import types

# JAX's functions that call their argument once, and use its trace many times. `fori_loop` and `lax.map` call these.
_REPEATING = {"scan": "a loop of JAX", "while_loop": "a loop of JAX", "vmap_f": "jax.vmap"}


def repeated_by(inner: types.FrameType, outer: types.CodeType) -> str | None:
    """Name the loop or the `vmap` that stands between a frame and the call of some code above it, if there is one."""
    callers = (frame for frame, _ in traceback.walk_stack(inner))
    frames = itertools.takewhile(lambda frame: frame.f_code is not outer, callers)
    names = (frame.f_code.co_name for frame in frames if frame.f_globals.get("__name__", "").startswith("jax."))
    return next((_REPEATING[name] for name in names if name in _REPEATING), None)
