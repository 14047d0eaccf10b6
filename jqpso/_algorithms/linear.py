"""QPSO with linear interpolation.

Jiang and Yang, "An Improved Quantum-behaved Particle Swarm Optimization Algorithm Based on Linear
Interpolation".
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._core.algorithm import Algorithm, Proposal, Trial
from jqpso._core.box import Box
from jqpso._core.node import check_number
from jqpso._core.random import Random
from jqpso._core.state import State


class LinearInterpolation(Trial):
    """Fit a plane through dim + 1 personal bests, and try a step downhill (eqs. 7 to 9). See `li_qpso`."""

    radius_floor: Any = 1e-3

    def __post_init__(self) -> None:
        check_number("radius_floor", self.radius_floor)

    def check(self, swarm_size: int, dim: int) -> None:
        if swarm_size <= dim + 1:
            raise ValueError(
                f"Linear interpolation (li_qpso) needs more than dim + 1 particles: swarm_size must be at "
                f"least {dim + 2} in {dim} dimensions, not {swarm_size}."
            )

    def propose(self, state: State, box: Box, random: Random) -> Proposal:
        lots = jnp.where(state.active, random.coordinates(len(state.position)).u, -1)
        # LAPACK takes one swarm's matrix at a time, so here the batch goes first.
        batch = state.best_fun.ndim
        arrays = (lots, state.personal_best, state.personal_best_fun, box.width == 0, self.radius_floor)
        arrays = tuple(jnp.moveaxis(a, range(a.ndim - batch, a.ndim), range(batch)) for a in arrays)  # type: ignore[assignment]
        x = jnp.vectorize(_downhill, signature="(m),(m,d),(m),(d),()->(d)")(*arrays)
        x = jnp.moveaxis(x, -1, 0)
        return Proposal(x[None], jnp.isfinite(x).all(0)[None])


def _downhill(lots: Array, points: Array, funs: Array, fixed: Array, radius_floor: Array) -> Array:
    """Return one swarm's trial point, which is not finite if the system is singular."""
    dim = points.shape[1]
    sample = lax.top_k(lots, dim + 1)[1]
    best, worst = funs[sample].argmin(), funs[sample].argmax()
    others = jnp.where(jnp.arange(dim) == best, sample[dim], sample[:dim])
    centre, centre_fun = points[sample[best]], funs[sample[best]]
    # A fixed variable would make every system singular, so its equation says that its slope is zero.
    steps = jnp.where(fixed[:, None], jnp.eye(dim, dtype=points.dtype), points[others] - centre[None])
    gradient = jnp.linalg.solve(steps, jnp.where(fixed, 0, funs[others] - centre_fun))
    gradient /= jnp.abs(gradient).max()  # or its square may underflow
    radius = jnp.maximum(jnp.where(fixed, jnp.inf, jnp.abs(points[sample[worst]] - centre)).min(), radius_floor)
    return centre - radius * gradient / jnp.sqrt((gradient**2).sum())


@named(extends=qpso)
def li_qpso(*, radius_floor: Any = 1e-3, **options: Any) -> Algorithm:
    """QPSO that ends each iteration with a step down a plane fitted to its personal bests.

    Jiang and Yang. Of dim + 1 random personal bests, c is the best, n the worst, and g the slope of the
    plane through them::

        x = c − ρ · g / ‖g‖            ρ = max(minᵢ |nᵢ − cᵢ|, radius_floor)

    The point replaces the worst personal best if it is better. If the system is singular, no point is
    tried. The swarm must have more than dim + 1 particles.

    Args:
        radius_floor: The shortest step.
        **options: Those of `qpso`.
    """
    return variant(LinearInterpolation(radius_floor), **options)
