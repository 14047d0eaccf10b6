"""Quantum-behaved particle swarm optimisation.

Sun, Feng and Xu (2004), in the form with a mean best that all five papers start from.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.registry import named
from jqpso._checks import resolve
from jqpso._core.algorithm import Algorithm, Changes, Guide, Part, Rule
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.arrays import like
from jqpso._core.numerics.random import Draws
from jqpso._core.restart import Restart, as_restart
from jqpso._core.state import Block
from jqpso._core.types import Numeric


class Quantum(Rule):
    """The two equations of QPSO, with φ and u uniform::

    p = φ · personal_best + (1 − φ) · global_best
    x ← p ± α · |mean_best − x| · ln(1/u)
    """

    alpha_start: Numeric
    alpha_end: Numeric
    alpha: Callable[[Array], Numeric] | None = static()
    phi: str = static()
    sign: str = static()

    def coefficient(self, progress: Array, age: Array) -> Array:
        if self.alpha is not None:
            return jnp.vectorize(self.alpha)(age).astype(progress.dtype)
        return (1 - progress) * (self.alpha_start - self.alpha_end) + self.alpha_end

    def move(self, block: Block, leader: Array, guide: Guide, box: Box, draws: Draws, changes: Changes) -> Block:
        phi = draws.phi[:, :1] if self.phi == "particle" else _ratio(draws.phi) if self.phi == "ratio" else draws.phi
        negative = draws.negative[:, :1] if self.sign == "particle" else draws.negative
        alpha, centre, leader = (like(a, block.position) for a in (guide.coefficient, guide.centre, leader))
        jump = changes.jump(draws.exponential)

        # Both are measured from the global best, along the axes of the guide's frame.
        p = changes.attractor(phi * guide.into(block.personal_best - leader))
        x = p + alpha * jnp.abs(guide.into(centre - block.position)) * jnp.where(negative, -jump, jump)

        return block.replace(position=leader + guide.back(x))


def _ratio(q: Array) -> Array:
    """Give a uniform `q` the distribution of r₁ / (r₁ + r₂), by its inverse distribution function."""
    tail = 2 * jnp.minimum(q, 1 - q)
    return jnp.where(q < 0.5, tail, 1) / (1 + tail)


@named()
def qpso(
    *,
    alpha_start: Numeric = 1.0,
    alpha_end: Numeric = 0.5,
    alpha: Numeric | Callable[[Array], Numeric] | None = None,
    phi: str = "coordinate",
    sign: str = "coordinate",
    order: str | int = "sequential",
    boundary: str = "midpoint",
    restart: bool | Restart = False,
    parts: Sequence[Part] = (),
) -> Algorithm:
    """Quantum-behaved particle swarm optimisation.

    Each particle jumps about a point between its own best and the swarm's::

        p = φ · personal_best + (1 − φ) · global_best
        x ← p ± α · |mean_best − x| · ln(1/u)            φ, u uniform in (0, 1)

    Args:
        alpha_start: α at the start. It falls linearly over the run.
        alpha_end: α in the last iteration.
        alpha: Takes the place of those two: a constant, or an optax schedule, which is called with the
            iteration's number from 1.
        phi: One φ per `"coordinate"` or per `"particle"`, or `"ratio"` for r₁ / (r₁ + r₂) per coordinate.
        sign: One sign per `"coordinate"` or per `"particle"`.
        order: The global best is refreshed after each particle (`"sequential"`), after all of them
            (`"synchronous"`), or after each block of this many.
        boundary: What becomes of a coordinate that leaves the box: `"clip"`, `"redraw"`, `"reflect"`,
            `"midpoint"` (between the personal best and the wall) or `"none"`.
        restart: Whether to start afresh when the swarm is spent; or a `jqpso.parts.Restart`.
        parts: Additions from `jqpso.parts`, or your own. They may change the attractor, the jump or the move.

    >>> import jqpso
    >>> result = jqpso.minimize(jqpso.functions.sphere, [(-5, 5)] * 3, algorithm=jqpso.qpso(alpha_end=0.6))
    >>> bool(result.fun < 1e-30)
    True
    """
    if alpha is not None and not callable(alpha):
        check_number("alpha", alpha)
        alpha_start, alpha_end, alpha = alpha, alpha, None
    if callable(alpha_start) or callable(alpha_end):
        raise TypeError("A schedule takes the place of both alpha_start and alpha_end: pass it as alpha=...")
    check_number("alpha_start", alpha_start)
    check_number("alpha_end", alpha_end)
    phi = resolve("phi", phi, ("coordinate", "particle", "ratio"))
    sign = resolve("sign", sign, ("coordinate", "particle"))
    move = Quantum(alpha_start, alpha_end, alpha, phi, sign)
    return Algorithm(move, tuple(parts), as_restart(restart), order, boundary)


def variant(*own: Part, parts: Sequence[Part] = (), **options: Any) -> Algorithm:
    """QPSO with a variant's own parts, ahead of any that the user adds."""
    return qpso(parts=(*own, *parts), **options)
