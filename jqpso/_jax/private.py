"""Looks up the names that JAX may move in any version. jqpso works without each of them."""

import functools
import pkgutil
from typing import Any

import jax

from jqpso._checks import warn


@functools.cache
def find(name: str, loss: str) -> Any:
    """Return the object with a dotted name; or None, after a warning that says what is lost without it."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        warn(f"JAX {jax.__version__} has no {name}, so {loss}. Results are not affected. A newer jqpso may mend this.")
        return None
