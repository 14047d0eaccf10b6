"""Ranks and orders within each swarm, whose batch axes come last."""

import jax.numpy as jnp
from jax import Array

from jqpso._core.numerics.arrays import choose, materialise, numbered, total

# Up to this many keys, comparing all pairs is faster than XLA's sort, which does not vectorise.
_FEW_KEYS = 128


def sum_up_to(keys: Array, amounts: Array) -> Array:
    """Sort `[n, *batch]` by `keys`, ties by index, and give each element the running sum of `amounts` there."""
    if len(keys) > _FEW_KEYS:
        order = jnp.argsort(keys, axis=0, stable=True)
        return jnp.put_along_axis(amounts, order, jnp.take_along_axis(amounts, order, 0).cumsum(0), 0, inplace=False)
    keys, amounts = materialise((keys, amounts))
    index = numbered(len(keys), keys.ndim - 1)
    before = jnp.where(index[:, None] <= index[None], keys[:, None] <= keys[None], keys[:, None] < keys[None])
    return total(materialise(choose(before, amounts[:, None], jnp.zeros((), amounts.dtype))), 0)


def ranks(keys: Array) -> Array:
    """Rank `[n, *batch]` from 0 for the lowest, ties by index."""
    return sum_up_to(keys, jnp.ones(keys.shape, jnp.float32)).astype(jnp.int32) - 1


def precedes(keys: Array, on_a_tie: Array, others: Array) -> Array:
    """Return 1 where `keys` are below `others`, `on_a_tie` where they are equal, and else 0. This form vectorises."""
    return jnp.minimum(jnp.where(keys < others, 1, 0) + jnp.where(keys == others, on_a_tie, 0), 1)
