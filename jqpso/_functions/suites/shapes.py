"""The basic functions that the suites share. Each maps `z [n, dim, *batch]` to `[n, *batch]`.

Sines, logarithms and powers are polynomials. They vectorise.
`1 − cos 2πz` is written `2 sin² πz`, which is exact near the optimum.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._core.numerics.arrays import materialise, total
from jqpso._core.numerics.elementary import exp, log, sin_pi_squared


def along(values: np.ndarray, like: Array) -> Array:
    """Lay one constant for each coordinate along the second axis of `like`."""
    return jnp.asarray(values, like.dtype).reshape((1, -1) + (1,) * (like.ndim - 2))


def rising(z: Array, top: float) -> Array:
    """From 1 in the first coordinate to `top` in the last, geometrically."""
    return along(top ** np.linspace(0, 1, z.shape[1]), z)


def sin_squared(z: Array) -> Array:
    """sin² z"""
    return sin_pi_squared(z * (1 / math.pi))


def logarithm(z: Array) -> Array:
    """ln z, and 0 where z is not positive."""
    return materialise(log(jnp.where(z > 0, z, 1)))


def power(z: Array, exponent: Array | float) -> Array:
    """z to a positive power, and 0 where z is not positive."""
    return jnp.where(z <= 0, 0, exp(exponent * logarithm(z)))


def ripples(z: Array) -> Array:
    """10 Σ (1 − cos 2πzᵢ)"""
    return 20 * total(materialise(sin_pi_squared(z)), 1)


def rastrigin(z: Array) -> Array:
    """Σ zᵢ² + 10 (1 − cos 2πzᵢ)"""
    return total(materialise(z**2 + 20 * sin_pi_squared(z)), 1)


def ellipsoid(z: Array) -> Array:
    """Σ 10^(6 (i − 1) / (n − 1)) zᵢ²"""
    return total(rising(z, 1e6) * z**2, 1)


def discus(z: Array) -> Array:
    """10⁶ z₁² + the other zᵢ²"""
    return total(along(np.where(np.arange(z.shape[1]), 1, 1e6), z) * z**2, 1)


def bent_cigar(z: Array) -> Array:
    """z₁² + 10⁶ times the other zᵢ²"""
    return total(along(np.where(np.arange(z.shape[1]), 1e6, 1), z) * z**2, 1)


def valley(z: Array, following: Array) -> Array:
    """Rosenbrock's terms, for coordinates and those that follow them."""
    return 100 * (z**2 - following) ** 2 + (z - 1) ** 2


def rosenbrock(z: Array) -> Array:
    """Σ 100 (zᵢ² − zᵢ₊₁)² + (zᵢ − 1)²"""
    return total(valley(z[:, :-1], z[:, 1:]), 1)


def schaffer_f7(z: Array) -> Array:
    """(mean of √sᵢ (1 + sin²(50 sᵢ^0.2)))², with sᵢ = √(zᵢ² + zᵢ₊₁²)"""
    squares = z[:, :-1] ** 2 + z[:, 1:] ** 2
    terms = power(squares, 0.25) * (1 + sin_squared(50 * power(squares, 0.1)))
    return (total(materialise(terms), 1) / (z.shape[1] - 1)) ** 2


def weierstrass(z: Array, terms: int) -> Array:
    """Σᵢ Σₖ 2⁻ᵏ (cos 2π3ᵏ(zᵢ + ½) − cos π3ᵏ)"""
    k, z = np.arange(terms), z[:, None]
    return total(total(materialise(along(2 * 0.5**k, z) * sin_pi_squared(along(3.0**k, z) * z)), 1), 1)


def katsuura(z: Array) -> Array:
    """10 / n² (Π (1 + i Σⱼ |2ʲzᵢ − round(2ʲzᵢ)| / 2ʲ)^(10 / n^1.2) − 1), for j to 32"""
    dim, doubled = z.shape[1], along(2.0 ** np.arange(1, 33), z[:, None]) * z[:, None]
    teeth = total(materialise(jnp.abs(doubled - jnp.floor(doubled + 0.5)) * along(0.5 ** np.arange(1, 33), doubled)), 1)
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * total(logarithm(1 + along(np.arange(dim) + 1, z) * teeth), 1))


def two_funnels(z: Array) -> Array:
    """Lunacek's two spheres: the deeper at 0, and a wider one beside it."""
    dim = z.shape[1]
    s = 1 - 1 / (2 * math.sqrt(dim + 20) - 8.2)
    return jnp.minimum(total(z**2, 1), dim + s * total((z + 2.5 + math.sqrt((2.5**2 - 1) / s)) ** 2, 1))
