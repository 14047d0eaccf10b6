"""Whether JAX is running, found out without importing or starting it."""

import sys


def has_started() -> bool:
    """Whether JAX has started a backend, and with it some threads."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
