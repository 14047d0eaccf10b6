"""QPSO with linear interpolation.

Jiang and Yang, "An Improved Quantum-behaved Particle Swarm Optimization Algorithm Based on Linear
Interpolation".
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._core.algorithm import Algorithm, Proposal, Trial
from jqpso._core.box import Box
from jqpso._core.node import check_number
from jqpso._core.numerics.arrays import materialise, numbered, pick, total
from jqpso._core.numerics.matrices import swarm_by_swarm
from jqpso._core.numerics.random import Random
from jqpso._core.state import State
from jqpso._core.types import Numeric


class LinearInterpolation(Trial):
    """Fit a plane through dim + 1 personal bests, and try a step downhill (eqs. 7 to 9). See `li_qpso`."""

    takes_batches: ClassVar[bool] = True
    computes_with_values: ClassVar[bool] = True

    radius_floor: Numeric = 1e-3

    def __post_init__(self) -> None:
        check_number("radius_floor", self.radius_floor)

    def check(self, swarm_size: int, dim: int) -> None:
        if swarm_size <= dim + 1:
            raise ValueError(
                f"Linear interpolation (li_qpso) needs more than dim + 1 particles: swarm_size must be at "
                f"least {dim + 2} in {dim} dimensions, not {swarm_size}."
            )

    def propose(self, state: State, box: Box, random: Random) -> Proposal:
        dim, fixed = state.dim, box.width == 0
        lots = jnp.where(state.active, random.coordinates(len(state.position)).u, -1)
        # Over exactly one batch axis, XLA selects the top ones without sorting them all.
        sample = lax.top_k(lots.reshape(len(lots), -1).T, dim + 1)[1].T.reshape(dim + 1, *lots.shape[1:])
        funs = jnp.take_along_axis(state.personal_best_fun, sample, 0, mode="promise_in_bounds")
        best, worst = materialise((funs.argmin(0), funs.argmax(0)))
        centre, farthest = (pick(state.personal_best, pick(sample, i)) for i in (best, worst))

        is_best = numbered(dim, best.ndim) == best[None]  # the last of the sample takes its place
        others = jnp.where(is_best, sample[dim:], sample[:dim])
        steps = jnp.take_along_axis(state.personal_best, others[:, None], 0, mode="promise_in_bounds") - centre[None]
        rises = jnp.where(is_best, funs[dim:], funs[:dim]) - funs.min(0, keepdims=True)
        # A fixed variable would make every system singular, so its equation says that its slope is zero.
        identity = numbered(dim, best.ndim + 1) == numbered(dim, best.ndim)[None]
        system = [jnp.where(fixed[:, None], identity, steps), jnp.where(fixed, 0, rises)[:, None]]
        gradient = swarm_by_swarm(_solve, jnp.concatenate(system, 1))

        gradient /= jnp.abs(gradient).max(0, keepdims=True)  # or its square may underflow
        radius = jnp.maximum(jnp.where(fixed, jnp.inf, jnp.abs(farthest - centre)).min(0), self.radius_floor)
        x = centre - (radius / jnp.sqrt(total(gradient**2, 0)))[None] * gradient
        return Proposal(x[None], jnp.isfinite(x).all(0)[None])


def _solve(system: Array) -> Array:
    """Solve A x = b, given as the matrix [A | b]. A singular system gives no finite `x`."""
    lu = lax.linalg.lu(system)[0]  # factoring b along with A does the pivoting and the forward substitution
    return lax.linalg.triangular_solve(lu[:, :-1], lu[:, -1:], left_side=True)[:, 0]


@named(extends=qpso)
def li_qpso(*, radius_floor: Numeric = 1e-3, **options: Any) -> Algorithm:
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
