"""The functional API: `init`, `step` and `run`."""

import jax
import jax.numpy as jnp
from jax import lax

from jqpso._checks import count
from jqpso._core.algorithm import Algorithm, Search
from jqpso._core.asking import scattered
from jqpso._core.box import Box
from jqpso._core.loop import Start, first_state, next_state, unfinished
from jqpso._core.memory import shaped_like
from jqpso._core.mistakes import check_state, warned_of_nans
from jqpso._core.node import is_traced
from jqpso._core.numerics.random import key_of
from jqpso._core.problem import Objective, Problem
from jqpso._core.setup import Setup
from jqpso._core.state import State
from jqpso._core.types import ArrayLike, Key, Numeric
from jqpso._forks import refuse_if_forked
from jqpso._identity import jit


def init(
    algorithm: Algorithm,
    problem: Problem | Box,
    key: Key,
    *,
    swarm_size: int | None = None,
    iterations: Numeric = 1000,
    max_evaluations: Numeric | None = None,
    x0: ArrayLike | None = None,
) -> State:
    """Scatter a swarm over the problem's start range, and evaluate it.

    `init`, `step` and `run` are pure. They work under your `jit`, `vmap` and `scan`, in the precision of
    the problem's box.

    Args:
        algorithm: From `jqpso.qpso` or its like.
        problem: What to minimise. With a `Box` alone, nothing is evaluated, and the state is one for `ask`.
        key: A JAX random key.
        swarm_size: The number of particles: 40, unless the algorithm has a rule of its own.
        iterations: How many steps are planned. Schedules run over this many, and then keep their last value.
        max_evaluations: A budget that no step exceeds. Schedules follow it if it runs out first.
        x0: A point `[dim]` or several `[n, dim]`, for the first particles.
    """
    if isinstance(problem, Box):
        start = _start(algorithm, Problem(Objective(), problem), key, swarm_size, iterations, max_evaluations, x0)
        return _scattered(algorithm, problem, start)
    start = _start(algorithm, problem, key, swarm_size, iterations, max_evaluations, x0)
    return warned_of_nans(algorithm, _init(algorithm, problem, start))


def step(algorithm: Algorithm, problem: Problem, state: State) -> State:
    """Move every particle once. `state.best_x` and `state.best_fun` hold the best so far.

    >>> import jax, jqpso
    >>> algorithm, problem = jqpso.qpso(), jqpso.Problem(jqpso.functions.sphere, jqpso.Box(-5, 5, dim=3))
    >>> first = jqpso.init(algorithm, problem, jax.random.key(0), swarm_size=20, iterations=200)
    >>> second = jqpso.step(algorithm, problem, first)
    >>> int(second.nfev), bool(second.best_fun <= first.best_fun)
    (40, True)
    """
    _check(algorithm, problem)
    pending, is_from_0_1 = state.pending, algorithm.has(Search) and any(type(one) is dict for one in state.memory[:1])
    if pending is not None and (pending.proposal is not None or (not is_traced(pending) and pending.cursor.index)):
        raise ValueError("This state is in the middle of an iteration, which only ask and tell can finish.")
    if is_from_0_1 and state.best_x.shape == (problem.box.dim,):
        state = _with_new_searches(algorithm, problem, state)
    check_state(algorithm, problem.box, state)
    if algorithm.parts and not state.memory:
        raise ValueError("The state was made by an algorithm with other parts than this one, or is not evaluated yet.")
    return warned_of_nans(algorithm, _step(algorithm, problem, state))


def run(
    algorithm: Algorithm,
    problem: Problem,
    key: Key,
    *,
    swarm_size: int | None = None,
    iterations: Numeric = 1000,
    max_evaluations: Numeric | None = None,
    x0: ArrayLike | None = None,
) -> State:
    """Do `init`, and then `step` until the iterations or the evaluations are spent.

    >>> import jax, jqpso
    >>> problem = jqpso.Problem(jqpso.functions.sphere, jqpso.Box(-5, 5, dim=3))
    >>> state = jqpso.run(jqpso.qpso(), problem, jax.random.key(0), swarm_size=20, iterations=200)
    >>> bool(state.best_fun < 1e-10), int(state.nfev)
    (True, 4020)
    """
    start = _start(algorithm, problem, key, swarm_size, iterations, max_evaluations, x0)
    return warned_of_nans(algorithm, _run(algorithm, problem, start))


def _check(algorithm: object, problem: object) -> None:
    refuse_if_forked()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be built first, as in jqpso.qpso(); got {algorithm!r}.")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jqpso.Problem(fun, box), not {problem!r}.")


def _start(
    algorithm: Algorithm,
    problem: Problem,
    key: Key,
    swarm_size: int | None,
    iterations: Numeric,
    budget: Numeric | None,
    x0: ArrayLike | None,
) -> Start:
    _check(algorithm, problem)
    if is_traced(swarm_size):
        raise TypeError("swarm_size sets the shape of arrays, so it cannot be traced: make it a static argument.")
    swarm_size = algorithm.checked_size(swarm_size, problem.box.dim)
    if not is_traced(iterations):
        iterations = count("iterations", iterations, least=0)
    if budget is not None and not is_traced(budget):
        budget = count("max_evaluations", budget)
    if x0 is not None:
        x0 = jnp.atleast_2d(jnp.asarray(x0))
        if x0.shape[1:] != (problem.box.dim,) or len(x0) > swarm_size:
            raise ValueError(f"x0 must be 1 to {swarm_size} points of {problem.box.dim} variables, not {x0.shape}.")
    return Start.of(algorithm, key_of(key), swarm_size, problem.box.dim, iterations, budget, x0)


_scattered = jit(scattered)


@jit
def _init(algorithm: Algorithm, problem: Problem, start: Start) -> State:
    return first_state(Setup.of(algorithm, problem, start.capacity, (), problem.box.lower.dtype), problem, start)


@jit
def _with_new_searches(algorithm: Algorithm, problem: Problem, state: State) -> State:
    """Carry on from a state of the default of jqpso 0.1, with today's searches from its best point."""
    setup = Setup.of(algorithm, problem, len(state.position), (), state.best_x.dtype)
    state = state.replace(restart=algorithm.restart and state.restart)
    return state.replace(memory=setup.first_memories(state))


@jit
def _step(algorithm: Algorithm, problem: Problem, state: State) -> State:
    import chex  # slow to import, and only needed while tracing

    size, dim = len(state.position), problem.box.dim
    chex.assert_shape([state.position, state.personal_best], (size, dim))
    chex.assert_shape([state.personal_best_fun, state.global_best, state.key], [(size,), (dim,), (2,)])
    setup = Setup.of(algorithm, problem, size, (), state.best_x.dtype)
    memory = map(shaped_like, state.memory, jax.eval_shape(setup.first_memories, state))
    new = next_state(setup, problem, state.replace(memory=tuple(memory), pending=None))
    # The memories go back in the form in which they came, so that a loaded state can be the carry of a loop.
    return new.replace(memory=tuple(map(shaped_like, new.memory, state.memory)), pending=state.pending)


@jit
def _run(algorithm: Algorithm, problem: Problem, start: Start) -> State:
    return lax.while_loop(unfinished, lambda state: _step(algorithm, problem, state), _init(algorithm, problem, start))
