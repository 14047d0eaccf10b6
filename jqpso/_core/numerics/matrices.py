"""Linear algebra on one matrix for each swarm, whose batch axes come last."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.numerics.arrays import materialise, numbered, total

MOST_FOR_MATRICES = 100  # variables; beyond, a matrix costs too much for each point, and is slow to learn
# Up to this size, a batch of matrices is faster lane by lane than through a library.
_SMALL_MATRIX = 32


def transform(matrix: Array | None, x: Array) -> Array:
    """Multiply each of `x [n, dim, *batch]` by `matrix [dim, dim, *batch]`. None is the identity."""
    if matrix is None:
        return x
    if matrix.ndim > 2 and len(matrix) <= _SMALL_MATRIX:
        return total(matrix[None] * materialise(x)[:, None], 2)
    # GPUs multiply matrices in reduced precision unless told not to.
    return jnp.einsum("ij...,nj...->ni...", matrix, x, precision=lax.Precision.HIGHEST)


def outer(left: Array, right: Array) -> Array:
    """Sum the outer products of the rows of two arrays `[n, dim, *batch]`, to `[dim, dim, *batch]`."""
    if len(left) == 1 or (left.ndim > 2 and left.shape[1] <= _SMALL_MATRIX):
        return total(left[:, :, None] * right[:, None], 0)
    return jnp.einsum("ni...,nj...->ij...", left, right, precision=lax.Precision.HIGHEST)


def product(left: Array, right: Array) -> Array:
    """Multiply two matrices of one swarm."""
    if right.shape[1] <= _SMALL_MATRIX:
        left, right = materialise((left, right))
        return (left[:, :, None] * right[None]).sum(1)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def identity(dim: int, like: Array) -> Array:
    """Return the matrix `[dim, dim, *batch]`, for the batch and the type of `like [*batch]`."""
    index = numbered(dim, like.ndim)
    return jnp.broadcast_to(index[:, None] == index[None], (dim, dim, *like.shape)).astype(like.dtype)


def cholesky(matrix: Array) -> Array:
    """Return the lower triangle A with A Aᵀ = `matrix [dim, dim, *batch]`. It holds NaN if there is none."""
    if matrix.ndim == 2 or len(matrix) > _SMALL_MATRIX:
        return swarm_by_swarm(functools.partial(lax.linalg.cholesky, symmetrize_input=False), matrix)
    index = numbered(len(matrix), matrix.ndim - 2)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = materialise(jnp.where(index >= k, rest[k] / jnp.sqrt(rest[k, k])[None], 0))
        return rest - column[:, None] * column[None], column

    return lax.scan(eliminate, matrix, numbered(len(matrix), 0))[1].swapaxes(0, 1)


def swarm_by_swarm(fun: Callable[[Array], Array], matrix: Array) -> Array:
    """Apply a LAPACK routine to each swarm's `matrix [rows, columns, *batch]`. The batch axis stays last.

    On a CPU it takes one matrix at a time. Given a batch, it would wait for XLA's threads to share the work, and
    when each of those is running a tile that does the same, they all wait for ever.
    """
    if matrix.ndim == 2:
        return fun(matrix)
    matrices = jnp.moveaxis(matrix, -1, 0)
    return jnp.moveaxis(lax.platform_dependent(matrices, cpu=lambda m: lax.map(fun, m), default=jax.vmap(fun)), 0, -1)
