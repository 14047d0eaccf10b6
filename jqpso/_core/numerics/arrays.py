"""Array operations shaped for the compiler, on arrays whose batch axes come last."""

import contextlib
import contextvars
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.types import PyTree

# A loop over smaller arrays is compiled into one function, which is faster still and cannot hold a barrier.
FEWEST_MATERIALISED = 32
_is_one_of_many = contextvars.ContextVar("is_one_of_many", default=False)


@contextlib.contextmanager
def every_barrier(holds: bool) -> Iterator[None]:
    """While one swarm of a tile is traced, have `materialise` act on small arrays too. The tile's are larger."""
    token = _is_one_of_many.set(holds)
    try:
        yield
    finally:
        _is_one_of_many.reset(token)


def materialise(tree: PyTree) -> PyTree:
    """Have arrays computed once. XLA would otherwise repeat the generator in each of their consumers."""
    return (
        lax.optimization_barrier(tree)
        if _is_one_of_many.get() or max(leaf.size for leaf in jax.tree.leaves(tree)) >= FEWEST_MATERIALISED
        else tree
    )


def choose(where: Array, points: Array, otherwise: Array) -> Array:
    """`jnp.where` for points. LLVM unrolls a bare select over a tile into scalar code, three times slower.

    The minimum changes no finite number, but makes the loop long enough to be vectorised instead.
    """
    return jnp.minimum(jnp.where(where, points, otherwise), jnp.finfo(points.dtype).max)


def total(x: Array, axis: int) -> Array:
    """Sum along an axis. On a CPU a window vectorises over the trailing axes, where a reduction does not."""
    if x.shape[axis] == 0 or math.prod(x.shape[axis + 1 :]) == 1:
        return x.sum(axis)
    window = [size if i == axis else 1 for i, size in enumerate(x.shape)]
    return lax.reduce_window(x, 0.0, lax.add, window, [1] * x.ndim, "VALID").squeeze(axis)


def least(x: Array, axis: int) -> Array:
    """The minimum along an axis, in the manner of `total`."""
    if x.shape[axis] == 1 or math.prod(x.shape[axis + 1 :]) == 1:
        return x.min(axis)
    window = [size if i == axis else 1 for i, size in enumerate(x.shape)]
    return lax.reduce_window(x, jnp.inf, lax.min, window, [1] * x.ndim, "VALID").squeeze(axis)


def numbered(count: int, batch_ndim: int) -> Array:
    """Return `0 .. count - 1` as `[count, *batch]`, with batch axes of length one."""
    return lax.iota(jnp.int32, count).reshape((count,) + (1,) * batch_ndim)


def like(array: Array, points: Array) -> Array:
    """Give a number, a point or some rows the leading axes that they lack, so that they broadcast against `points`."""
    return jnp.asarray(array)[(None,) * (points.ndim - jnp.ndim(array))]


def pick(rows: Array, index: Array) -> Array:
    """Take from `[row, ..., *batch]` the row `index [*batch]` of each swarm."""
    if rows.shape[0] == 1:
        return rows[0]
    index = index.reshape((1,) * (rows.ndim - index.ndim) + index.shape)
    return jnp.take_along_axis(rows, index, axis=0, mode="promise_in_bounds")[0]


def take(rows: Array, indices: Array) -> Array:
    """Return `rows[indices]`: from `rows [particle, ...]` those at `indices [n]`, as `[n, ...]`."""
    return jnp.take_along_axis(rows, jnp.expand_dims(indices, range(1, 1 + rows.ndim - indices.ndim)), axis=0)


def lowest(points: Array, values: Array) -> tuple[Array, Array]:
    """Return the first of `points [n, dim, *batch]` with the lowest of `values [n, *batch]`, and that value."""
    if values.shape[0] == 1:
        return points[0], values[0]
    return pick(points, values.argmin(0)), values.min(0)


def either(where: Array, this: PyTree, that: PyTree) -> PyTree:
    """Choose between two trees of arrays `[..., *batch]`, swarm by swarm, by `where [*batch]`."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(where, b.shape), a, b), this, that)
