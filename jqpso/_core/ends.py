"""Where a run's searches have ended, and whether enough of them agree."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._core.box import Box
from jqpso._core.node import Node
from jqpso._core.types import Numeric

THOROUGH = 4  # the votes of a swarm or a cloud; a descent has one
_LONG = 0.1  # a move, as a share of the box


class End(NamedTuple):
    """What a `Search` says after a round. All are `[*batch]`.

    Attributes:
        reached: Whether it has come to an end.
        fun: The value there.
        first: The value at which it started.
        votes: Its weight as a witness; 0 if it did not start independently.
    """

    reached: Array
    fun: Array
    first: Array
    votes: Numeric = 0


class Ends(Node):
    """A tally of ends. All are `[*batch]`.

    Attributes:
        fun: The lowest value at which a search has ended.
        slack: How close another must be to agree with it.
        agreeing: The votes of those that did, or −∞ if that value is a plateau's.
    """

    fun: Array
    slack: Array
    agreeing: Array

    def after(self, end: End) -> "Ends":
        """Count an end. A search that never fell, as on a plateau, has no vote."""
        eps, size, fall = jnp.finfo(end.fun.dtype).eps, jnp.abs(end.fun), end.first - end.fun
        slack = 64 * eps * size + eps ** (2 / 3) * jnp.minimum(fall, jnp.maximum(size, 1))
        reached = end.reached & jnp.isfinite(end.fun)
        votes = jnp.where(reached & (fall > 1000 * slack), end.votes, 0).astype(slack.dtype)
        is_lower, slack = reached & (end.fun < self.fun), jnp.where(votes > 0, slack, self.slack)
        agrees = jnp.abs(end.fun - self.fun) <= slack
        return self.replace(
            fun=jnp.where(is_lower, end.fun, self.fun),
            slack=jnp.where(is_lower | agrees, slack, self.slack),
            agreeing=jnp.where(agrees, self.agreeing + votes, jnp.where(is_lower, votes, self.agreeing)),
        )

    def unless_level(self, moves: Array, rises: Array, box: Box, grain: Array | None) -> "Ends":
        """Refuse votes for the best value if one of `moves [n, dim, *batch]`, a long one of one variable, kept it.

        The best point is then on a plateau in that variable, where all starts agree and none has seen its effect.
        A move within an integer's `grain` is never long, since it may round to the same value.
        """
        long = _LONG * box.width if grain is None else jnp.maximum(_LONG * box.width, grain)
        is_long = (jnp.abs(moves) > long[None]).any(1)
        is_level = is_long & ((moves != 0).sum(1) == 1) & (jnp.abs(rises) <= self.slack[None])
        return self.replace(agreeing=jnp.where(is_level.any(0), -jnp.inf, self.agreeing))

    def agree(self, best_fun: Array, votes: Numeric) -> Array:
        """Whether so many votes are for the run's best value."""
        return (self.agreeing >= votes) & (best_fun >= self.fun - self.slack)
