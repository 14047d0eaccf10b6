"""Where the descents of a local search start. A descent is one run of BFGS or of SQP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.agreement import End
from jqpso._algorithms.hybrid.strategy import Context
from jqpso._core.numerics.random import Random

PATIENCE = 3  # steps in a row that gain too little, after which a descent is over
_CATCHING_UP = 30  # steps: a descent gains too little if it would need more of them to reach the best value
_FROM_THE_BEST = 4  # every so many descents may start from a best point whose own search is still going
_SCOUTS = 8  # starts of an ordinary size that are only evaluated, before the first descent within huge bounds
_GOLDEN = 0.618034  # whose multiples fill the unit interval evenly


class Multistart(NamedTuple):
    """A descent starts from the best point whenever another search has ended at a new one, and else at random.

    Attributes:
        is_over: Whether the next round starts a descent.
        number: Of the descents that have started. It is negative while the scouts are out.
        from_best: Whether this descent started from the best point.
        is_awaited: Whether the other searches wait for it.
        first_fun, fun: Its values at its start, and now.
        lowest: The lowest value from which, or to which, a descent has gone.
        slow: Its last steps that gained too little.
    """

    is_over: Array
    number: Array
    from_best: Array
    is_awaited: Array
    first_fun: Array
    fun: Array
    lowest: Array
    slow: Array

    @classmethod
    def first(cls, context: Context) -> "Multistart":
        """Return the record before the first descent."""
        no, unknown = jnp.zeros((), bool), jnp.full_like(context.state.best_fun, jnp.inf)
        number = jnp.where(context.region.is_huge.any(), -_SCOUTS, 0).astype(jnp.int32)
        return cls(~no, number, no, no, unknown, unknown, unknown, jnp.int32(0))

    def is_urgent(self, best_fun: Array, lowest_end: Array) -> Array:
        """Whether it goes ahead of the others: as the first, after a new end, and while it has the best point."""
        is_new = (self.number <= 0) | (lowest_end < self.lowest)
        return jnp.where(self.is_over, is_new, self.is_awaited | (self.fun <= best_fun))

    def started(self, context: Context, random: Random) -> tuple["Multistart", Array, Array]:
        """Return the record of a new descent, a point of the box, and `[dim]` which coordinates were placed with care.

        Where the box is far wider than the variables' sizes, every other random start is smaller.
        """
        state, region = context.state, context.region
        is_urgent = self.is_urgent(state.best_fun, context.tally.fun)
        is_turn = (self.number % _FROM_THE_BEST == 0) & (state.best_fun < self.lowest)
        from_best, anywhere = (is_urgent | is_turn) & (self.number >= 0), region.start.at(random.uniform(state.dim))
        depth = jnp.minimum(2 * (self.number.astype(anywhere.dtype) * _GOLDEN % 1), 1)
        ratio = region.oversize(state.best_x)
        is_shrunk = (ratio < 1) & ((self.number % 2 == 1) | (self.number < 0))
        x = jnp.where(from_best, state.best_x, jnp.where(is_shrunk, region.scaled(anywhere, ratio**depth), anywhere))
        lowest = jnp.where(from_best, state.best_fun, self.lowest)
        return self._replace(from_best=from_best, is_awaited=is_urgent, lowest=lowest), x, from_best | is_shrunk

    def evaluated(self, fun: Array) -> "Multistart":
        """Take in the value at the start. A scout goes no further, and nor does a start without a value."""
        is_over = ~jnp.isfinite(fun) | (self.number < 0)
        return self._replace(is_over=is_over, number=self.number + 1, first_fun=fun, fun=fun, slow=jnp.int32(0))

    def stepped(self, fun: Array, best_fun: Array, is_stuck: Array) -> "Multistart":
        """Take in the value after a step."""
        slow = jnp.where(_CATCHING_UP * (self.fun - fun) < fun - best_fun, self.slow + 1, 0)
        is_over = is_stuck | (slow >= PATIENCE)
        return self._replace(is_over=is_over, fun=fun, lowest=jnp.minimum(self.lowest, fun), slow=slow)

    def end(self, before: "Multistart") -> End:
        """Report whether a descent has ended since `before`. One from the best point is not independent."""
        return End(self.is_over & ~before.is_over, self.fun, self.first_fun, jnp.where(self.from_best, 0, 1))
