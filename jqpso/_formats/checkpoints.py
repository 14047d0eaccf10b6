"""The digest by which a checkpoint of jqpso 0.1 knows its call."""

import hashlib

import jax
import numpy as np

from jqpso._core.node import Node
from jqpso._core.types import PyTree

# The names of the classes and the order of their fields go into it, as they were then.
_STORED_AS = {"Merit": "Task"}
_LEFT_OUT = {("Traced", "constants"), ("TracedObjective", "per_lane"), ("Start", "spent"), ("Monitor", "votes")}


def settings_digest(jobs: PyTree) -> str:
    """Sum up the numbers and the options of jobs."""
    sha = hashlib.sha256()

    def add(node: PyTree) -> None:
        if isinstance(node, Node):
            name = type(node).__name__
            sha.update(_STORED_AS.get(name, name).encode())
            node = [value for field, value in sorted(vars(node).items()) if (name, field) not in _LEFT_OUT]
        if isinstance(node, tuple | list):
            for item in node:
                add(item)
        elif isinstance(node, str):
            sha.update(node.encode())
        elif isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
            add(jax.random.key_data(node))
        elif isinstance(node, jax.Array | np.ndarray | np.generic | int | float):
            sha.update(np.asarray(node).astype(complex).tobytes())

    add(jobs)
    return sha.hexdigest()
