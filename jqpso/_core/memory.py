"""Gives a stored memory the types that its part uses now."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jqpso._core.types import ArrayLike, PyTree


class Leaves(NamedTuple):
    """The arrays of a stored pytree whose class was not at hand when it was read."""

    arrays: tuple[ArrayLike, ...]


def shaped_like(memory: PyTree, like: PyTree) -> PyTree:
    """Return a memory in the structure of another. Fields are matched by name, or else arrays by their order."""
    if _has_leaves(memory) or _has_leaves(like):
        return jax.tree.unflatten(jax.tree.structure(like), map(_typed, jax.tree.leaves(memory), jax.tree.leaves(like)))
    if isinstance(memory, Mapping) and hasattr(like, "_fields"):
        return type(like)(**memory)
    return memory._asdict() if isinstance(like, Mapping) and hasattr(memory, "_fields") else memory


def raw(array: ArrayLike) -> ArrayLike:
    """Return an array, or the numbers of a JAX key."""
    return jax.random.key_data(array) if is_key(array) else array


def is_key(array: object) -> bool:
    """Whether it is a JAX key, or the shape of one."""
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _has_leaves(tree: PyTree) -> bool:
    return any(isinstance(node, Leaves) for node in jax.tree.leaves(tree, lambda node: isinstance(node, Leaves)))


def _typed(array: ArrayLike, like: ArrayLike) -> ArrayLike:
    return jax.random.wrap_key_data(jnp.asarray(raw(array))) if is_key(like) else raw(array)
