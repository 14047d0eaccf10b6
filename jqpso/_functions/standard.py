"""The papers' thirteen test functions, in their standard forms.

Each formula maps `x [n, dim, *batch]` to `[n, *batch]`. Where a textbook form subtracts nearly equal
terms at the optimum, as in `1 − cos 2πx`, an equal form that does not is used: `2 sin² πx`.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jqpso._core.numerics.arrays import materialise, total
from jqpso._core.numerics.elementary import sin_pi_squared, sine
from jqpso._core.numerics.matrices import transform
from jqpso._functions.facts import FACTS
from jqpso._functions.function import Function, index

FUNCTIONS: dict[str, Function] = {}


def _function(formula: Callable[[Array], Array]) -> Function:
    bound, *facts = FACTS[formula.__name__]
    FUNCTIONS[formula.__name__] = Function(formula, -bound, bound, *facts)  # type: ignore[arg-type]
    return FUNCTIONS[formula.__name__]


@_function
def sphere(x: Array) -> Array:
    """Σ xᵢ²"""
    return total(x**2, 1)


@_function
def rosenbrock(x: Array) -> Array:
    """Σ 100 (xᵢ₊₁ − xᵢ²)² + (xᵢ − 1)²"""
    return total(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2, 1)


@_function
def rastrigin(x: Array) -> Array:
    """Σ xᵢ² − 10 cos 2πxᵢ + 10"""
    return total(materialise(x**2 + 20 * sin_pi_squared(x)), 1)


@_function
def griewank(x: Array) -> Array:
    """Σ xᵢ² / 4000 − Π cos(xᵢ / √i) + 1"""
    cosines = 1 - 2 * sin_pi_squared(x * materialise(1 / (2 * math.pi * jnp.sqrt(index(x)))))
    return total(x**2, 1) / 4000 + (1 - materialise(cosines).prod(1))


@_function
def ackley(x: Array) -> Array:
    """20 + e − 20 exp(−0.2 √(mean xᵢ²)) − exp(mean cos 2πxᵢ)"""
    radius = jnp.sqrt(total(x**2, 1) / x.shape[1])
    ripple = total(materialise(sin_pi_squared(x)), 1) / x.shape[1]
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * ripple)


def _schwefel_terms(x: Array) -> Array:
    return total(materialise(x * sine(jnp.sqrt(jnp.abs(x)))), 1)


@_function
def schwefel(x: Array) -> Array:
    """418.9829 n − Σ xᵢ sin √|xᵢ|"""
    return 418.9829 * x.shape[1] - _schwefel_terms(x)


@_function
def schwefel_2_26(x: Array) -> Array:
    """−Σ xᵢ sin √|xᵢ|"""
    return -_schwefel_terms(x)


@_function
def schaffer_f6(x: Array) -> Array:
    """0.5 + (sin² √(Σ xᵢ²) − 0.5) / (1 + 0.001 Σ xᵢ²)²"""
    squares = total(x**2, 1)
    damping = 0.001 * squares
    return (sine(jnp.sqrt(squares)) ** 2 + damping * (1 + 0.5 * damping)) / (1 + damping) ** 2


@_function
def noisy_quartic(x: Array) -> Array:
    """Σ i xᵢ⁴ + a uniform draw from (0, 1)"""
    return total(index(x) * x**4, 1)


@_function
def schwefel_2_21(x: Array) -> Array:
    """max |xᵢ|"""
    return jnp.abs(x).max(1)


@_function
def step(x: Array) -> Array:
    """Σ ⌊xᵢ + 0.5⌋²"""
    return total(jnp.floor(x + 0.5) ** 2, 1)


@_function
def schwefel_2_22(x: Array) -> Array:
    """Σ |xᵢ| + Π |xᵢ|"""
    return total(jnp.abs(x), 1) + jnp.abs(x).prod(1)


@_function
def schwefel_1_2(x: Array) -> Array:
    """Σᵢ (Σⱼ₌₁..ᵢ xⱼ)²"""
    # XLA's running sum is slower than a triangular matrix, unless that is large.
    return total(
        transform(jnp.tri(x.shape[1], dtype=x.dtype), x) ** 2 if x.shape[1] <= 128 else jnp.cumsum(x, 1) ** 2, 1
    )
