"""Hitting times: the evaluation at which a run first reached each of some values."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.node import Node
from jqpso._core.numerics.arrays import least, total


class Hits(Node):
    """Arrays `[level, *batch]`. No part of an algorithm reads them.

    Attributes:
        levels: The values to reach.
        nfev: The number of the first evaluation that gave a level or less, from 1; or 0.
        fun: What that evaluation gave.
    """

    levels: Array
    nfev: Array
    fun: Array

    def after(self, nfev: Array, values: Array, wanted: Array) -> "Hits":
        """Take in `values [n, *batch]`, of which those `wanted` were evaluated in order, after `nfev` others."""

        def if_any_is_new() -> Hits:
            nearest = jnp.where(self.nfev == 0, self.levels, -jnp.inf).max(0)
            return lax.cond((values <= nearest[None]).any(), recorded, lambda: self)

        recorded = functools.partial(self._recorded, nfev, values, wanted)
        return lax.platform_dependent(cpu=if_any_is_new, default=recorded)  # a GPU would wait for the host to choose

    def _recorded(self, nfev: Array, values: Array, wanted: Array) -> "Hits":
        count = len(values)
        # Counting in the values' own type keeps the loops at one vector width.
        place = jnp.cumsum(wanted, 0, values.dtype)[:, None]
        reached = jnp.where(wanted[:, None] & (values[:, None] <= self.levels[None]), place, count + 1)
        first = least(reached, 0)
        is_new = (self.nfev == 0) & (first <= count)
        return self.replace(
            nfev=jnp.where(is_new, nfev[None] + first.astype(nfev.dtype), self.nfev),
            fun=jnp.where(is_new, total(jnp.where(reached == first[None], values[:, None], 0), 0), self.fun),
        )
