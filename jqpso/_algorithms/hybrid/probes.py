"""Probes that move one coordinate of the best point, at all scales."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.eigen import probed
from jqpso._algorithms.hybrid.agreement import End, finds_a_plateau
from jqpso._algorithms.hybrid.strategy import Context, Strategy
from jqpso._core.algorithm import Evaluated, Proposal
from jqpso._core.node import static
from jqpso._core.numerics.random import Random


class Probes(Strategy):
    """They solve what is nearly separable, and find out if a variable has no effect at the best point.

    Their memory is the point that was probed, and its value.
    """

    is_heavy: ClassVar[bool] = False
    probes: int = static()

    def room(self, dim: int) -> int:
        return self.probes

    def init(self, context: Context) -> tuple[Array, Array]:
        return context.state.best_x, context.state.best_fun

    def ask(
        self, memory: tuple[Array, Array], count: Array, context: Context, random: Random
    ) -> tuple[tuple[Array, Array], Proposal]:
        """A probe that overshoots a wall lands at any scale beside it, where a rate or a small constant may belong."""
        best, box = context.state.best_x, context.region.box
        wall = box.clip(points := probed(best, box, self.probes, random))
        nearness = jnp.finfo(best.dtype).eps ** random.uniform(self.probes, 1)
        points = jnp.where(points == wall, points, box.clip(wall + nearness * (best - wall)))
        return self.init(context), Proposal(points, jnp.ones(self.probes, bool))

    def tell(
        self, memory: tuple[Array, Array], told: Evaluated, context: Context, random: Random
    ) -> tuple[tuple[Array, Array], End]:
        x, fun = memory
        is_level = finds_a_plateau(told.proposed - x, told.values - fun, context.tally, context.region)
        return memory, End(jnp.zeros((), bool), fun, fun, is_level=is_level)
