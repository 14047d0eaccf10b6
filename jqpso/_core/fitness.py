"""Values that a part can compute with, on a problem that has constraints.

The loop keeps one number for each point, its *merit*. An infeasible point's merit is its violation times a huge factor,
which orders all points rightly but overflows in any formula. So a part is shown the fitness of Deb (2000) instead: an
infeasible point has the worst feasible value in sight, plus its violation.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jqpso._core.problem import infeasible_from, merit_of_violation, violation_of_merit
from jqpso._core.state import Block, State
from jqpso._core.types import PyTree


def with_fitness(method: Callable[..., PyTree], state: State, args: Sequence[PyTree], values: Array | None) -> PyTree:
    """Call a method with fitness in the place of merits, and turn what it returns into merits again.

    Args:
        values: The one among `args` that holds the merits of new points, if any does.
    """
    swarms = [arg for arg in args if _is_swarm(arg)]
    merits = [merit for swarm in (state, *swarms) for merit in _values(swarm).values()]
    worst = _worst_feasible(merits if values is None else [*merits, values], state.best_fun.ndim)

    def shown(arg: PyTree) -> PyTree:
        if _is_swarm(arg):
            return arg.replace(worst_feasible=worst, **{name: _fitness(m, worst) for name, m in _values(arg).items()})
        return _fitness(arg, worst) if values is not None and arg is values else arg

    def restored(new: PyTree) -> PyTree:
        if not _is_swarm(new):
            return new
        old = _values(next(swarm for swarm in swarms if type(swarm) is type(new)))
        return new.replace(
            worst_feasible=None, **{name: _merit(own, worst, old.get(name)) for name, own in _values(new).items()}
        )

    return jax.tree.map(restored, method(*map(shown, args)), is_leaf=_is_swarm)


def _is_swarm(node: PyTree) -> bool:
    return isinstance(node, State | Block)


def _values(swarm: State | Block) -> dict[str, Array]:
    return {name: array for name, array in vars(swarm).items() if name.endswith("_fun") and array is not None}


def _worst_feasible(merits: list[Array], batch_ndim: int) -> Array:
    """Return `[*batch]` the highest value of a feasible point, or 0 if there is none."""
    feasible = (jnp.where(merit < infeasible_from(merit.dtype), merit, -jnp.inf) for merit in merits)
    worst = functools.reduce(jnp.maximum, (own.max(tuple(range(own.ndim - batch_ndim))) for own in feasible))
    return jnp.where(worst > -jnp.inf, worst, 0)


def _fitness(merit: Array, worst: Array) -> Array:
    worst = jnp.broadcast_to(worst, merit.shape)
    least = jnp.finfo(merit.dtype).eps * jnp.abs(worst)  # a smaller violation would be rounded away
    return jnp.where(merit < infeasible_from(merit.dtype), merit, worst + jnp.maximum(violation_of_merit(merit), least))


def _merit(fitness: Array, worst: Array, before: Array | None) -> Array:
    """Undo `_fitness`. A value that the part has left alone gets its merit from `before`, without rounding."""
    violation = fitness - jnp.broadcast_to(worst, fitness.shape)
    merit = jnp.where((violation > 0) & (fitness < jnp.inf), merit_of_violation(violation), fitness)
    return merit if before is None else jnp.where(fitness == _fitness(before, worst), before, merit)
