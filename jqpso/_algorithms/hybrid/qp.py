"""A small dense quadratic program, by a primal-dual interior-point method (Nocedal and Wright, 2006, chapter 16).

Its constraints are elastic: each may be violated, at a high price for each unit. So it has a solution even where they
contradict each other, and an equality is just a row whose two limits are equal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.numerics.matrices import product

_MOST_ITERATIONS = 60
_TO_THE_BOUNDARY = 0.995  # the share of the way to zero that a positive variable may go in one step
_LEAST_CENTRING = 0.03  # the share of the duality gap that a step aims to leave, after a full step
_BOUNDS_COST = 100  # times the price of another row, so that they give way last


class _Iterate(NamedTuple):
    """The variables `u [dim]`, and `[side, row]` for the upper and the lower side of each row and each variable.

    Attributes:
        slack, excess: By how much a side is met, and violated. One of the two goes to zero.
        multiplier, rest: The side's price now, and what is left up to its full price.
        length: Of the last step.
    """

    u: Array
    slack: Array
    excess: Array
    multiplier: Array
    rest: Array
    length: Array
    number: Array

    @property
    def gap(self) -> Array:
        return (self.slack * self.multiplier + self.excess * self.rest).mean() / 2


def solve(B: Array, g: Array, A: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Minimise gᵀu + ½ uᵀBu with lower ≤ [A; I] u ≤ upper. Return u, and the multipliers of the rows of A.

    All must be scaled so that g, the rows of A and the limits are about 1 at most.
    """
    (rows, dim), eps = A.shape, jnp.finfo(g.dtype).eps
    # The price must exceed any multiplier, yet leave digits for the objective. The damping bounds the weight of an
    # equality in the normal equations for the same reason.
    price, damping, tolerance = eps**-0.25, eps**0.6, eps**0.7
    prices = jnp.where(jnp.arange(rows + dim) < rows, price, _BOUNDS_COST * price).astype(g.dtype)
    limits, sign = jnp.stack([upper, -lower]), jnp.array([[1], [-1]], g.dtype)

    def sides(u: Array) -> Array:
        return sign * jnp.concatenate([(A * u).sum(1), u])

    def pulls(forces: Array) -> Array:
        net = forces[0] - forces[1]
        return (net[:rows, None] * A).sum(0) + net[rows:]

    def newton(old: _Iterate) -> _Iterate:
        u, slack, excess, multiplier, rest = old[:5]
        aim = jnp.maximum(_LEAST_CENTRING, (1 - old.length) ** 2 / 2) * old.gap
        weights = 1 / (slack / multiplier + excess / rest + damping)
        residual = aim / multiplier - aim / rest - (limits - sides(u))
        both = weights.sum(0)
        matrix = B + product(A.T, both[:rows, None] * A) + jnp.diag(both[rows:])
        du = -jnp.linalg.solve(matrix, (B * u).sum(1) + g + pulls(multiplier + weights * residual))
        change = weights * (sides(du) + residual)
        steps = ((aim - slack * change) / multiplier - slack, (aim + excess * change) / rest - excess, change, -change)
        fastest = jnp.stack([(-step / value).max() for step, value in zip(steps, old[1:5], strict=True)]).max()
        length = jnp.where(jnp.isfinite(du).all(), _TO_THE_BOUNDARY / jnp.maximum(fastest, _TO_THE_BOUNDARY), 0)
        new = (jnp.where(length > 0, a + length * step, a) for a, step in zip(old[:5], (du, *steps), strict=True))
        return _Iterate._make([*new, length, old.number + 1])

    def is_going(old: _Iterate) -> Array:
        return (old.gap > tolerance) & (old.length > 0) & (old.number < _MOST_ITERATIONS)

    half = jnp.broadcast_to(prices / 2, limits.shape)
    slack, excess = jnp.maximum(limits, 0) + 1, jnp.maximum(-limits, 0) + 1
    first = _Iterate(jnp.zeros_like(g), slack, excess, half, half, jnp.ones((), g.dtype), jnp.int32(0))
    last = lax.while_loop(is_going, newton, first)
    return last.u, (last.multiplier[0] - last.multiplier[1])[:rows]
