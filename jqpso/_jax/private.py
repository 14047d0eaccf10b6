"""Looks up the names that JAX may move in any version. jqpso works without each of them."""

import functools
import pkgutil
import warnings
from typing import Any

import jax


@functools.cache
def find(name: str, loss: str) -> Any:
    """Return the object with a dotted name; or None, after a warning that says what is lost without it."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        advice = "Results are not affected. A newer jqpso may mend this."
        warnings.warn(f"JAX {jax.__version__} has no {name}, so {loss}. {advice}", stacklevel=2)
        return None
