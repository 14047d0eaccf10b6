"""Vectorises the sines and cosines of a user's objective on a CPU.

XLA calls the C library for each float64 sine, which alone takes three times as long as a whole QPSO
step. These primitives stand in for `sin` and `cos`, and agree with them to two ulps.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jqpso._core.numerics.arrays import materialise
from jqpso._core.numerics.elementary import SINE_RANGE, sine
from jqpso._jax.primitives import elementwise_primitive


def _bound_by_lane(x: Array) -> Array:
    """Return the greatest magnitude along all axes but the last. A window vectorises, where a reduction does not."""
    rows = jnp.abs(x).reshape(-1, x.shape[-1])
    return lax.reduce_window(rows, -jnp.inf, lax.max, (len(rows), 1), (1, 1), "VALID")


def _primitive(
    name: str, exact: Callable[[Array], Array], quarter_turns: int, derivative: Callable[[Array], Array]
) -> core.Primitive:
    def on_cpu(x: Array, has_lanes: bool = False) -> Array:
        if x.size < 16:
            return exact(x)
        x = materialise(x)  # the range is checked once for a whole tile
        in_range = ((_bound_by_lane(x) if has_lanes else jnp.abs(x)) < SINE_RANGE).all()
        return lax.cond(in_range, fast, lambda x: jnp.where(jnp.abs(x) < SINE_RANGE, fast(x), exact(x)), x)

    def fast(x: Array) -> Array:
        return (
            sine(x, quarter_turns) if quarter_turns else jnp.where(x == 0, x, sine(x))
        )  # which keeps the sign of -0.0

    return elementwise_primitive(name, exact, on_cpu, derivative)


_SIN: core.Primitive = _primitive("jqpso_sin", lax.sin, 0, lambda x: _COS.bind(x))
_COS: core.Primitive = _primitive("jqpso_cos", lax.cos, 1, lambda x: -_SIN.bind(x))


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
