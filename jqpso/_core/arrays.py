"""Array operations shaped for the compiler, on arrays whose batch axes come last."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Up to this size, a batch of matrix products is faster lane by lane than through a library.
_SMALL_MATRIX = 32
# Up to this many keys, comparing all pairs is faster than XLA's sort, which does not vectorise.
_FEW_KEYS = 128

# Cody and Waite's split: the first two are so short that their multiples are exact.
_PI_IN_PIECES = (201 / 2**6, 2029 / 2**21, 1.509957990978376432e-7)
# ln(1 + t) / t, interpolated at the Chebyshev points of [1/√2 − 1, √2 − 1].
_LOG = (1, -0.49999997, 0.33333671, -0.25001148, 0.19972050, -0.16588489, 0.14834787, -0.14159647, 0.08787266)


def materialise(tree: Any) -> Any:
    """Have arrays computed once. XLA would otherwise repeat the generator in each of their consumers."""
    return lax.optimization_barrier(tree)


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


def numbered(count: int, batch_ndim: int) -> Array:
    """Return `0 .. count - 1` as `[count, *batch]`, with batch axes of length one."""
    return lax.iota(jnp.int32, count).reshape((count,) + (1,) * batch_ndim)


def pick(rows: Array, index: Array) -> Array:
    """Take from `[row, ..., *batch]` the row `index [*batch]` of each swarm."""
    if rows.shape[0] == 1:
        return rows[0]
    index = index.reshape((1,) * (rows.ndim - index.ndim) + index.shape)
    return jnp.take_along_axis(rows, index, axis=0, mode="promise_in_bounds")[0]


def lowest(points: Array, values: Array) -> tuple[Array, Array]:
    """Return the first of `points [n, dim, *batch]` with the lowest of `values [n, *batch]`, and that value."""
    if values.shape[0] == 1:
        return points[0], values[0]
    return pick(points, values.argmin(0)), values.min(0)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate by Horner's rule, lowest power first."""
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def log_inverse(u: Array) -> Array:
    """Return ln(1/u) for float32 `u` in (0, 1), in a quarter of the instructions of a general logarithm."""
    bits = lax.bitcast_convert_type(u, jnp.int32)
    exponent = (bits - 0x3F3504F3) >> 23  # leaves a mantissa in [1/√2, √2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    t = mantissa - 1
    return exponent.astype(jnp.float32) * -math.log(2) - t * polynomial(t, _LOG)


def _sin_pi(r: Array) -> Array:
    """Return sin(πr) for |r| ≤ ½, by as much of its Taylor series as the precision can tell."""
    terms = 11 if r.dtype == jnp.float64 else 7
    taylor = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return r * polynomial(r * r, taylor)


def _nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def sin_pi_squared(x: Array) -> Array:
    """Return sin²(πx) to a few ulps. Unlike the float64 sine of a CPU, this vectorises."""
    return jnp.square(_sin_pi(x - _nearest(x)))


def sine(x: Array) -> Array:
    """Return sin(x) to a few ulps, for |x| up to 1e4 in float32 and 1e7 in float64."""
    whole = _nearest(x / math.pi)
    for piece in _PI_IN_PIECES:
        x -= whole * piece
    return _sin_pi(jnp.where(whole == 2 * _nearest(whole / 2), x, -x) / math.pi)


def transform(matrix: Array | None, x: Array) -> Array:
    """Multiply each of `x [n, dim, *batch]` by `matrix [dim, dim, *batch]`. None is the identity."""
    if matrix is None:
        return x
    if matrix.ndim > 2 and len(matrix) <= _SMALL_MATRIX:
        return total(matrix[None] * materialise(x)[:, None], 2)
    # GPUs multiply matrices in reduced precision unless told not to.
    return jnp.einsum("ij...,nj...->ni...", matrix, x, precision=lax.Precision.HIGHEST)


def sum_up_to(keys: Array, amounts: Array) -> Array:
    """Sort `[n, *batch]` by `keys`, ties by index, and give each element the running sum of `amounts` there."""
    if len(keys) > _FEW_KEYS:
        order = jnp.argsort(keys, axis=0, stable=True)
        return jnp.put_along_axis(amounts, order, jnp.take_along_axis(amounts, order, 0).cumsum(0), 0, inplace=False)
    keys, amounts = materialise((keys, amounts))
    index = numbered(len(keys), keys.ndim - 1)
    before = (keys[:, None] < keys[None]) | ((keys[:, None] == keys[None]) & (index[:, None] <= index[None]))
    return total(materialise(choose(before, amounts[:, None], jnp.zeros((), amounts.dtype))), 0)


def ranks(keys: Array) -> Array:
    """Rank `[n, *batch]` from 0 for the lowest, ties by index."""
    return sum_up_to(keys, jnp.ones_like(keys)).astype(jnp.int32) - 1
