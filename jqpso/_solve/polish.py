"""A final descent by L-BFGS, within the box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.box import Box
from jqpso._core.problem import Problem
from jqpso._core.state import State
from jqpso._solve.task import Task

_HALVINGS = 20  # of a step, before a descent gives up


class _Descent(NamedTuple):
    x: Array
    merit: Array
    direction: Array
    length: Array
    memory: Any
    spent: Array


def _merit_and_slope(problem: Problem, x: Array) -> tuple[Array, Array]:
    task = problem.fun
    assert isinstance(task, Task) and task.fun is not None
    fun = task.fun
    points, violation = task.screen(x[None])
    value, slope = jax.value_and_grad(lambda points: fun.values(points, problem.args, None)[0])(points)
    slope = jnp.nan_to_num(-slope[0] if task.maximize else slope[0], posinf=0, neginf=0)
    return task.merit(value[None], violation)[0], slope if task.integer is None else jnp.where(task.integer, 0, slope)


def is_differentiable(problem: Problem) -> bool:
    """Whether JAX can take the objective's gradient."""
    try:
        jax.eval_shape(_merit_and_slope_traced_once, problem, problem.box.lower)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


_merit_and_slope_traced_once = jax.jit(_merit_and_slope)


def descend(problem: Problem, x: Array, allowance: Array) -> tuple[Array, Array, Array]:
    """Descend from one point. Return the point reached, its merit and the evaluations spent.

    optax gives the direction. Its line searches know no box and no budget, so the step is halved here
    until its projection onto the box is better. One pass of the loop is one evaluation.
    """
    import optax  # slow to import, and only needed here

    box: Box = jax.tree.map(lambda bound: jnp.asarray(bound, x.dtype), problem.box)
    width = jnp.where(box.width > 0, box.width, 1)
    lbfgs = optax.scale_by_lbfgs()

    def step(old: _Descent) -> _Descent:
        x = box.clip(old.x - old.length * old.direction * width)
        merit, slope = _merit_and_slope_traced_once(problem, x)
        free = ~(((x <= box.lower) & (slope > 0)) | ((x >= box.upper) & (slope < 0)))
        slope = jnp.where(free, slope * width, 0)
        with jax.default_matmul_precision("highest"):
            direction, memory = lbfgs.update(slope, old.memory, x / width)
        direction = jnp.where(free, jnp.nan_to_num(direction, posinf=0, neginf=0), 0)
        direction = jnp.where((direction * slope).sum() < 0, -direction, direction)  # negative curvature
        # The first direction knows no curvature, and is as long as the box is wide.
        length = jnp.where(old.spent == 0, 0.01, 1).astype(x.dtype)
        better = _Descent(x, merit, direction, length, memory, old.spent + 1)
        shorter = old._replace(length=old.length / 2, spent=old.spent + 1)
        return jax.tree.map(lambda a, b: jnp.where(merit < old.merit, a, b), better, shorter)

    def going(descent: _Descent) -> Array:
        moves = (descent.x - descent.length * descent.direction * width != descent.x).any()
        return (descent.spent < allowance) & ((descent.spent == 0) | (moves & (descent.length > 2.0**-_HALVINGS)))

    unknown, one = jnp.array(jnp.inf, x.dtype), jnp.ones((), x.dtype)
    end = lax.while_loop(going, step, _Descent(x, unknown, jnp.zeros_like(x), one, lbfgs.init(x), allowance * 0))
    return end.x, end.merit, end.spent


def polish(problem: Problem, state: State, allowance: Array) -> State:
    """Descend from the best point of each run, with `allowance [*batch]` evaluations."""

    def one(x: Array, allowance: Array) -> tuple[Array, Array, Array]:
        return descend(problem, x, allowance)

    allowance = jnp.where(jnp.isfinite(state.best_fun), allowance, 0).astype(state.nfev.dtype)
    x, merit, spent = (one if state.best_x.ndim == 1 else jax.vmap(one, -1, -1))(state.best_x, allowance)
    return state.with_best(x, merit).replace(nfev=state.nfev + spent)
