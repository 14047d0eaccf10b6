"""QPSO with diversity control.

Long, Fu and Shi, "Quantum-Behaved Particle Swarm Optimization Based on Diversity-Controlled", I3E 2014.
"""

from typing import Any

import jax.numpy as jnp

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._checks import resolve
from jqpso._core.algorithm import Algorithm, Guide, Steer
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.random import Random
from jqpso._core.state import State, diversity
from jqpso._core.types import Numeric


class DiversityControl(Steer):
    """Redraw the mean best while the swarm's diversity (eq. 10) is below `d_low`. See `qpso_dc`."""

    d_low: Numeric = 1e-6
    redraw: str = static(default="coordinate")

    def __post_init__(self) -> None:
        check_number("d_low", self.d_low)
        vars(self).update(redraw=resolve("redraw", self.redraw, ("coordinate", "all")))

    def steer(self, guide: Guide, state: State, box: Box, random: Random) -> Guide:
        redrawn = diversity(state, box.width) < self.d_low
        fresh = box.at(random.uniform(state.dim))
        if self.redraw == "coordinate":
            redrawn &= jnp.arange(state.dim) == random.integers(state.dim)
        return guide.replace(centre=jnp.where(redrawn, fresh, guide.centre))


@named(extends=qpso)
def qpso_dc(
    *, d_low: Numeric = 1e-6, redraw: str = "coordinate", alpha_start: Numeric = 0.8, **options: Any
) -> Algorithm:
    """QPSO that redraws its mean best when the swarm has drawn too close together.

    Long, Fu and Shi (2014). Diversity is the personal bests' mean distance from their mean, over the
    diagonal of the box. The paper gives neither `d_low` nor the way to redraw.

    Args:
        d_low: The diversity below which the mean best is redrawn. It puts a floor under the precision.
        redraw: One random `"coordinate"` of the mean best, or `"all"` of it.
        **options: Those of `qpso`.
    """
    return variant(DiversityControl(d_low, redraw), alpha_start=alpha_start, **options)
