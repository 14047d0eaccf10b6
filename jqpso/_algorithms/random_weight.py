"""QPSO with a randomly weighted mean best.

Pan, Ci, He and He, "An Improved Quantum-behaved Particle Swarm Optimization Algorithm Based on Random
Weight", Journal of Software 8(6), 2013.
"""

from typing import Any

import jax.numpy as jnp

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._core.algorithm import Algorithm, Guide, Steer
from jqpso._core.box import Box
from jqpso._core.numerics.elementary import log_inverse
from jqpso._core.numerics.random import Random
from jqpso._core.numerics.ranking import sum_up_to
from jqpso._core.state import State
from jqpso._core.types import Numeric


class RandomWeights(Steer):
    """Weigh the personal bests by uniform draws, normalised (eqs. 6 to 8)."""

    def steer(self, guide: Guide, state: State, box: Box, random: Random) -> Guide:
        return guide.replace(centre=state.mean(state.personal_best, random.uniform(len(state.position))))


class RankedWeights(Steer):
    """Sort the uniform draws, and deal them out by the rank of the personal bests (eqs. 10 to 16).

    Args:
        favour_best: Whether the best personal best gets the largest weight, or the worst does.
    """

    favour_best: Numeric = False

    def steer(self, guide: Guide, state: State, box: Box, random: Random) -> Guide:
        # Sorted uniforms are, but for a common factor, the running sums of exponential draws. So no
        # sorting is needed: a particle's weight is the sum of the draws of those that rank no higher.
        gaps = log_inverse(random.coordinates(len(state.position)).u)
        funs = state.personal_best_fun
        weights = sum_up_to(jnp.where(self.favour_best > 0, -funs, funs), jnp.where(state.active, gaps, 0))
        return guide.replace(centre=state.mean(state.personal_best, weights))


@named(extends=qpso)
def rqpso(**options: Any) -> Algorithm:
    """QPSO whose mean best has random weights, drawn anew each iteration.

    mean_best = Σ rᵢ · personal_bestᵢ / Σ rᵢ, with rᵢ uniform (Pan, Ci, He and He, 2013). The options are
    those of `qpso`.
    """
    return variant(RandomWeights(), **options)


@named(extends=qpso)
def rrqpso(**options: Any) -> Algorithm:
    """Like `rqpso`, with the largest random weight on the worst personal best."""
    return variant(RankedWeights(favour_best=False), **options)


@named(extends=qpso)
def srqpso(**options: Any) -> Algorithm:
    """Like `rqpso`, with the largest random weight on the best personal best."""
    return variant(RankedWeights(favour_best=True), **options)
