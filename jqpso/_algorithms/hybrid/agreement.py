"""Agreement between restarts: a run has converged when enough independent searches have ended at its best value."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._core.algorithm import Algorithm, Convergence, Search
from jqpso._core.box import Box
from jqpso._core.region import Region
from jqpso._core.restart import mean_value
from jqpso._core.state import State
from jqpso._core.types import Numeric

POPULATION_WEIGHT = 4  # of a swarm or of xNES, against 1 for BFGS, which sees only one basin
_ENOUGH = 12  # the weight that must agree; `docs/default.md` has the rate of false convergence
_LONG_MOVE = 0.1  # of the box: if a move this long changes nothing, the variable has no effect there
_ROUNDINGS = 64  # by which two searches of the same minimum may differ
_LEAST_FALL = 1000  # tolerances: a search that improved by less is taken to have started on a plateau


class End(NamedTuple):
    """What a search reports after a round.

    Attributes:
        reached: Whether it has come to an end.
        fun: The value there.
        first: The value at which it started.
        weight: What its end counts for; 0 if it did not start independently.
        is_level: Whether it has found the best point to lie on a plateau.
    """

    reached: Array
    fun: Array
    first: Array
    weight: Numeric = 0
    is_level: Numeric = False


class Tally(NamedTuple):
    """Where the searches have ended so far.

    Attributes:
        fun: The lowest value at which one has ended.
        tolerance: How close another must be to agree with it.
        agreeing: The weight of those that did, or −∞ if that value is a plateau's.
        swarm_first: The swarm's mean value when it last started.
    """

    fun: Array
    tolerance: Array
    agreeing: Array
    swarm_first: Array

    @classmethod
    def first(cls, like: Array) -> "Tally":
        """Return the tally before any end, for values like some."""
        zero = jnp.zeros_like(like)
        return cls(zero + jnp.inf, zero, zero, zero + jnp.inf)

    def after(self, end: End) -> "Tally":
        """Count an end. A search that did not improve on its first value does not count as agreeing."""
        eps, size, fall = jnp.finfo(end.fun.dtype).eps, jnp.abs(end.fun), end.first - end.fun
        tolerance = _ROUNDINGS * eps * size + eps ** (2 / 3) * jnp.minimum(fall, jnp.maximum(size, 1))
        reached = end.reached & jnp.isfinite(end.fun)
        weight = jnp.where(reached & (fall > _LEAST_FALL * tolerance), end.weight, 0).astype(tolerance.dtype)
        is_lower, tolerance = reached & (end.fun < self.fun), jnp.where(weight > 0, tolerance, self.tolerance)
        agrees = jnp.abs(end.fun - self.fun) <= tolerance
        agreeing = jnp.where(agrees, self.agreeing + weight, jnp.where(is_lower, weight, self.agreeing))
        return self._replace(
            fun=jnp.where(is_lower, end.fun, self.fun),
            tolerance=jnp.where(is_lower | agrees, tolerance, self.tolerance),
            agreeing=jnp.where(end.is_level, -jnp.inf, agreeing),
        )


def finds_a_plateau(moves: Array, rises: Array, tally: Tally, region: Region) -> Array:
    """Whether one of `moves [n, dim]` from the best point is a long one of one variable, and has kept the value.

    All starts then agree, though none has seen the effect of that variable. An integer's move is not long below 1,
    since it may round to the same value.
    """
    long = _LONG_MOVE * region.box.width
    is_long = (jnp.abs(moves) > (long if region.integers is None else jnp.maximum(long, region.integers))[None]).any(1)
    return (is_long & ((moves != 0).sum(1) == 1) & (jnp.abs(rises) <= tally.tolerance[None])).any(0)


class Agreement(Convergence):
    """Keeps the `Tally`."""

    takes_batches: ClassVar[bool] = True

    def init(self, state: State, box: Box) -> Tally:
        return Tally.first(state.best_fun)

    def after_round(self, memory: Tally, report: Tally) -> Tally:
        return report

    def after_trial(self, memory: Tally, state: State, points: Array, values: Array, region: Region) -> Tally:
        is_level = finds_a_plateau(points - state.best_x[None], values - state.best_fun[None], memory, region)
        return memory._replace(agreeing=jnp.where(is_level, -jnp.inf, memory.agreeing))

    def after_iteration(self, memory: Tally, state: State) -> Tally:
        """A swarm that is about to restart has ended too."""
        if state.restart is None:
            return memory
        first = jnp.where(memory.swarm_first < jnp.inf, memory.swarm_first, mean_value(state))
        memory = memory.after(End(state.restart.fresh, state.global_best_fun, first, POPULATION_WEIGHT))
        return memory._replace(swarm_first=jnp.where(state.restart.fresh, jnp.inf, first))

    def has_converged(self, memory: Tally, state: State) -> Array:
        return (memory.agreeing >= _ENOUGH) & (state.best_fun >= memory.fun - memory.tolerance)


def with_agreement(algorithm: Algorithm) -> Algorithm:
    """Add the tally to an algorithm that has searches. It comes last, since a part's place picks its random numbers."""
    return algorithm.replace(parts=(*algorithm.parts, Agreement())) if algorithm.has(Search) else algorithm
