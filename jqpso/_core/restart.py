"""Restarts: each swarm of a batch starts afresh, and larger, when it has nothing more to find."""

import jax.numpy as jnp
from jax import Array

from jqpso._checks import count, flag
from jqpso._core.ends import THOROUGH, End
from jqpso._core.node import Node, check_number, static
from jqpso._core.state import State
from jqpso._core.types import Numeric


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

    def init(self, state: State) -> dict[str, Array]:
        """Return the memory of a swarm that has not restarted yet."""
        zero = jnp.zeros(state.best_fun.shape, jnp.int32)
        return {
            "fresh": zero > 0,  # whether the next iteration scatters the swarm
            "born": zero,  # the iteration at which the swarm was last scattered
            "born_progress": jnp.zeros_like(state.best_fun),
            "improved": zero,  # the iteration at which `record` was set
            "record": jnp.full_like(state.best_fun, jnp.inf),
        } | ({} if state.ends is None else {"first": jnp.full_like(state.best_fun, jnp.inf)})

    def apply(self, state: State) -> State:
        """At the end of an iteration, make the swarms that are spent forget their bests."""
        assert state.restart is not None
        memory, best = state.restart, state.global_best_fun
        tolerance = jnp.maximum(self.tolerance, 4 * jnp.finfo(best.dtype).eps)
        slack = tolerance * jnp.abs(best)
        # The mean, because the best may rest for long while the rest of the swarm gathers.
        funs = state.personal_best_fun
        mean = state.mean(jnp.where(jnp.isfinite(funs), funs, 0), jnp.isfinite(funs))
        improved = jnp.abs(mean - memory["record"]) > tolerance * jnp.abs(mean)  # it rises as values turn finite
        last = jnp.where(improved, state.iteration, memory["improved"])
        worst = jnp.where(state.active, state.personal_best_fun, -jnp.inf).max(0)
        collapsed = (worst - best <= slack) & (state.swarm_size > 1)
        fresh = collapsed | ((state.iteration - last).astype(best.dtype) >= self.patience)
        memory = {
            "fresh": fresh,
            "born": jnp.where(fresh, state.iteration + 1, memory["born"]),
            "born_progress": jnp.where(fresh, state.progress, memory["born_progress"]),
            "improved": jnp.where(fresh, state.iteration, last),
            "record": jnp.where(fresh, jnp.inf, jnp.where(improved, mean, memory["record"])),
        }
        if state.ends is not None:  # a spent swarm is a witness too
            first = jnp.where(state.restart["first"] < jnp.inf, state.restart["first"], mean)
            state = state.replace(ends=state.ends.after(End(fresh, best, first, THOROUGH)))
            memory["first"] = jnp.where(fresh, jnp.inf, first)
        grown = jnp.minimum(2 * state.swarm_size, len(state.position))
        return state.replace(
            restart=memory,
            size=None if state.size is None else jnp.where(fresh, grown, state.size),
            personal_best_fun=jnp.where(fresh[None], jnp.inf, state.personal_best_fun),
            global_best_fun=jnp.where(fresh, jnp.inf, best),
        )


def as_restart(restart: bool | Restart) -> Restart | None:
    """Read an algorithm's `restart` option."""
    if isinstance(restart, Restart):
        return restart
    return Restart() if flag("restart", restart) else None
