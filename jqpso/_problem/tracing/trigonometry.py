"""Vectorises the sines and cosines of a user's objective on a CPU.

XLA calls the C library for each float64 sine, which alone takes three times as long as a whole QPSO
step. These primitives stand in for `sin` and `cos`, and agree with them but for rounding.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jqpso._core.numerics.arrays import materialise, total
from jqpso._core.numerics.elementary import SINE_RANGE, short_sine
from jqpso._jax.primitives import elementwise_primitive


def _is_in_range(x: Array, has_lanes: bool) -> Array:
    """Whether all of `x` is surely below `SINE_RANGE`. A sum of squares is several times quicker than a maximum."""
    rows = x.reshape(-1, x.shape[-1] if has_lanes else 1)
    return (total(rows * rows, 0) < SINE_RANGE**2).all()


def _primitive(name: str, exact: Callable[[Array], Array], derivative: Callable[[Array], Array]) -> core.Primitive:
    def on_cpu(x: Array, has_lanes: bool = False) -> Array:
        if x.size < 16:
            return exact(x)
        x = materialise(x)  # the range is checked once for a whole tile
        return lax.cond(_is_in_range(x, has_lanes), fast, mixed, x)

    def fast(x: Array) -> Array:
        value = short_sine(x, is_cosine=exact is lax.cos)
        return value if exact is lax.cos else jnp.where(x == 0, x, value)  # which keeps the sign of -0.0

    def mixed(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < SINE_RANGE, fast(x), exact(x))

    return elementwise_primitive(name, exact, on_cpu, derivative)


_SIN: core.Primitive = _primitive("jqpso_sin", lax.sin, lambda x: _COS.bind(x))
_COS: core.Primitive = _primitive("jqpso_cos", lax.cos, lambda x: -_SIN.bind(x))


def vectorise_trigonometry(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return a traced program with its float64 sines and cosines replaced, in nested `jit`s too."""

    def rewrite(equation: core.JaxprEqn) -> core.JaxprEqn:
        name = equation.primitive.name
        if (
            name in ("sin", "cos")
            and getattr(equation.invars[0].aval, "dtype", None) == jnp.float64
            and not any(equation.params.values())
        ):
            return equation.replace(primitive=_SIN if name == "sin" else _COS, params={})
        if name == "jit" and isinstance(inner := equation.params.get("jaxpr"), core.ClosedJaxpr):
            return equation.replace(params=equation.params | {"jaxpr": vectorise_trigonometry(inner)})
        return equation

    return core.ClosedJaxpr(program.jaxpr.replace(eqns=list(map(rewrite, program.jaxpr.eqns))), program.consts)
