"""Turns a user's problem into what the loop minimises: one scalar of one point in a box."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqpso._core.box import Box
from jqpso._core.node import static
from jqpso._core.problem import Objective, map_points
from jqpso._core.random import Random
from jqpso._solve.constraints import Constraints


def infeasible_from(dtype: Any) -> float:
    """Return the merit from which a point is infeasible. Feasible values are capped just below it."""
    return 1e200 if dtype == jnp.float64 else 1e22


class Task(Objective):
    """An objective with its integer variables, constraints and direction.

    A feasible point's merit is its value. An infeasible point's is its violation, scaled past all values.
    Comparing merits thus follows Deb's rules: feasible first, then the better value or the less violation.

    Attributes:
        fun: The objective, or None if Python evaluates it.
        box: The user's bounds. The swarm's are half a unit wider in the integer variables.
        integer: `[dim]` Which variables are integers, or None.
    """

    fun: Objective | None
    box: Box | None = None
    integer: Any = None
    constraints: Constraints | None = None
    maximize: bool = static(default=False)

    @property
    def decodes(self) -> bool:
        """Whether the objective may see other points than the swarm does."""
        return self.integer is not None or self.constraints is not None

    def decode(self, x: Array) -> Array:
        """Round one point's integer variables, and project it onto the equality constraints."""
        assert self.box is not None
        if self.integer is not None:
            x = jnp.where(self.integer, self.box.clip(jnp.round(x)) + 0.0, x)
        return x if self.constraints is None else self.constraints.project(x, self.box, self.integer)

    def screen(self, points: Array) -> tuple[Array, Array | None]:
        """Return `points [n, dim, *batch]` decoded, and their violations if there are constraints."""
        if self.decodes:
            points = map_points(self.decode, points)
        return points, None if self.constraints is None else map_points(self.constraints.violation, points)

    def merit(self, values: Array, violation: Array | None) -> Array:
        """Combine the objective's values and the violations."""
        values = -values if self.maximize else values
        if violation is None:
            return values
        floor, finfo = infeasible_from(values.dtype), jnp.finfo(values.dtype)
        capped = jnp.where(jnp.isfinite(values), jnp.minimum(values, floor / 2), values)
        scaled = floor * jnp.clip(violation / finfo.eps, 1, finfo.max / floor / 2)
        return jnp.where(violation == 0, capped, scaled)

    def values(self, points: Array, args: tuple[Any, ...], random: Random | None) -> Array:
        assert self.fun is not None
        points, violation = self.screen(points)
        return self.merit(self.fun.values(points, args, random), violation)
