"""Restarts: each swarm of a batch starts afresh, and larger, when it has nothing more to find."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._checks import count, flag
from jqpso._core.node import Node, check_number, static
from jqpso._core.state import State
from jqpso._core.types import Numeric

_FINEST = 4  # roundings: a smaller tolerance would take their noise for progress


class RestartMemory(NamedTuple):
    """What the restart rule keeps.

    Attributes:
        fresh: Whether the next iteration scatters the swarm.
        born: The iteration in which it was last scattered.
        born_progress: The run's progress then.
        improved: The iteration in which `record` was set.
        record: The mean of the personal bests' values when that last changed.
    """

    fresh: Array
    born: Array
    born_progress: Array
    improved: Array
    record: Array


class Restart(Node):
    """When to start afresh. The best point so far is kept aside, and does not attract the new swarm.

    Args:
        patience: Restart after this many iterations in which the mean of the personal bests' values did not
            change by more than `tolerance`.
        tolerance: A relative one. The swarm also restarts when those values all agree to it.
        growth: Each restart doubles the swarm, up to this multiple of `swarm_size`.
    """

    patience: Numeric = 30
    tolerance: Numeric = 1e-12
    growth: int = static(default=2)

    def __post_init__(self) -> None:
        check_number("patience", self.patience, low=1)
        check_number("tolerance", self.tolerance)
        vars(self).update(growth=count("growth", self.growth))

    def init(self, state: State) -> RestartMemory:
        """Return the memory of a swarm that has not restarted yet."""
        zero = jnp.zeros(state.best_fun.shape, jnp.int32)
        return RestartMemory(
            zero > 0, zero, jnp.zeros_like(state.best_fun), zero, jnp.full_like(state.best_fun, jnp.inf)
        )

    def watch(self, state: State) -> State:
        """At the end of an iteration, mark the swarms that are spent as `fresh`."""
        memory, best, mean = state.restart, state.global_best_fun, mean_value(state)
        tolerance = jnp.maximum(self.tolerance, _FINEST * jnp.finfo(best.dtype).eps)
        # The mean, because the best may rest for long while the rest of the swarm gathers.
        improved = jnp.abs(mean - memory.record) > tolerance * jnp.abs(mean)  # it rises as values turn finite
        last = jnp.where(improved, state.iteration, memory.improved)
        worst = jnp.where(state.active, state.personal_best_fun, -jnp.inf).max(0)
        collapsed = (worst - best <= tolerance * jnp.abs(best)) & (state.swarm_size > 1)
        fresh = collapsed | ((state.iteration - last).astype(best.dtype) >= self.patience)
        memory = RestartMemory(
            fresh=fresh,
            born=jnp.where(fresh, state.iteration + 1, memory.born),
            born_progress=jnp.where(fresh, state.progress, memory.born_progress),
            improved=jnp.where(fresh, state.iteration, last),
            record=jnp.where(fresh, jnp.inf, jnp.where(improved, mean, memory.record)),
        )
        return state.replace(restart=memory)

    def apply(self, state: State) -> State:
        """Make the swarms that are `fresh` forget their bests, and double their size."""
        fresh, grown = state.restart.fresh, jnp.minimum(2 * state.swarm_size, len(state.position))
        return state.replace(
            size=None if state.size is None else jnp.where(fresh, grown, state.size),
            personal_best_fun=jnp.where(fresh[None], jnp.inf, state.personal_best_fun),
            global_best_fun=jnp.where(fresh, jnp.inf, state.global_best_fun),
        )


def mean_value(state: State) -> Array:
    """Return the mean of those values of the personal bests that are finite."""
    funs = state.personal_best_fun
    return state.mean(jnp.where(jnp.isfinite(funs), funs, 0), jnp.isfinite(funs))


def as_restart(restart: bool | Restart) -> Restart | None:
    """Read an algorithm's `restart` option."""
    if isinstance(restart, Restart):
        return restart
    return Restart() if flag("restart", restart) else None
