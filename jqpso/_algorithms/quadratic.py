"""QPSO with quadratic interpolation.

Pant, Thangaraj and Abraham, "A New Quantum Behaved Particle Swarm Optimization", GECCO 2008.
"""

from typing import Any, ClassVar

import jax.numpy as jnp

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._checks import resolve
from jqpso._core.algorithm import Algorithm, Proposal, Trial
from jqpso._core.box import Box
from jqpso._core.node import static
from jqpso._core.numerics.arrays import materialise, pick
from jqpso._core.numerics.random import Random
from jqpso._core.state import State


class QuadraticInterpolation(Trial):
    """Try the vertex of the parabola through the best point and two others (eq. 6). See `q_qpso`."""

    computes_with_values: ClassVar[bool] = True

    interpolate: str = static(default="personal_best")
    degenerate: str = static(default="best")

    def __post_init__(self) -> None:
        vars(self).update(
            interpolate=resolve("interpolate", self.interpolate, ("personal_best", "position")),
            degenerate=resolve("degenerate", self.degenerate, ("best", "zero")),
        )

    @property
    def reads_position_fun(self) -> bool:
        return self.interpolate == "position"

    def check(self, swarm_size: int, dim: int) -> None:
        if swarm_size < 3:
            raise ValueError(f"Quadratic interpolation needs a swarm_size of at least 3, not {swarm_size}.")

    def propose(self, state: State, box: Box, random: Random) -> Proposal:
        points, funs = getattr(state, self.interpolate), getattr(state, f"{self.interpolate}_fun")
        # Three different particles: each draw skips over those already taken.
        i = funs.argmin().astype(jnp.int32)
        j = random.integers(state.swarm_size - 1)
        j += j >= i
        k = random.integers(state.swarm_size - 2)
        k += k >= jnp.minimum(i, j)
        k += k >= jnp.maximum(i, j)
        (a, fa), (b, fb), (c, fc) = materialise([(pick(points, n), pick(funs, n)) for n in materialise((i, j, k))])
        # Eq. 6, measured from a: as printed, it loses its digits far from the origin.
        p, q = (b - a) * (fa - fc), (c - a) * (fa - fb)
        vertex = a + 0.5 * ((b - a) * p - (c - a) * q) / (p - q)
        return Proposal(jnp.where(jnp.isfinite(vertex), vertex, a if self.degenerate == "best" else 0)[None])


@named(extends=qpso)
def q_qpso(*, interpolate: str = "personal_best", degenerate: str = "best", **options: Any) -> Algorithm:
    """QPSO that ends each iteration with a point from quadratic interpolation.

    Pant, Thangaraj and Abraham (2008). With a the best particle and b, c two others, in each coordinate::

        x = ½ [(b² − c²) f(a) + (c² − a²) f(b) + (a² − b²) f(c)] / [(b − c) f(a) + (c − a) f(b) + (a − b) f(c)]

    The point replaces the worst personal best if it is better.

    Args:
        interpolate: The particles' `"personal_best"`, or their current `"position"`, as printed.
        degenerate: Where the parabola has no vertex, keep the `"best"` point's coordinate. `"zero"` favours
            the origin, and is there to show what that does to the paper's figures.
        **options: Those of `qpso`.
    """
    return variant(QuadraticInterpolation(interpolate, degenerate), **options)
