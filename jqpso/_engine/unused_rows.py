"""Finds out whether a user's part takes the unused rows of a swarm for particles.

A swarm has such rows if restarts may enlarge it, or if a spec's `capacity` lets several sizes share a compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqpso._checks import warn
from jqpso._core.algorithm import Algorithm
from jqpso._core.box import Box
from jqpso._core.loop import Start, first_state, next_state
from jqpso._core.problem import Problem
from jqpso._core.restart import Restart
from jqpso._core.types import DType
from jqpso._engine.compiler import Compiler
from jqpso._engine.devices import host_device, precision
from jqpso._engine.job import Job
from jqpso._engine.monitor import Monitor
from jqpso._functions.standard import sphere
from jqpso._identity import holds_users_code

_ITERATIONS, _LOWER, _UPPER = 10, -1, 2


def reads_unused_rows(algorithm: Algorithm, dim: int, swarm_size: int, dtype: DType) -> bool:
    """Do two short runs that differ only in their unused rows, and return whether they end apart or in NaN.

    The values of those rows are infinite, so a part that computes with them tends to make NaN, which is clipped to the
    lower bound. Like any test, this misses a branch that the runs do not take.
    """
    if not algorithm.moves or not holds_users_code(jax.tree.structure(algorithm.parts)):
        return False
    # An option that is zero may switch a part off, though other cells of the sweep use it.
    algorithm = jax.tree.map(lambda number: np.where(number == 0, 0.5, number), algorithm.replace(boundary="clip"))
    if algorithm.restart is not None:  # a restart would put the rows to use
        algorithm = algorithm.replace(restart=Restart(2 * _ITERATIONS, growth=algorithm.restart.growth))
    capacity = max(algorithm.capacity(swarm_size, dim), swarm_size + 1)
    start = Start(np.zeros(2, np.uint32), _ITERATIONS, None, None, swarm_size, capacity)
    with precision(dtype):
        job = Job(algorithm, Problem(sphere, Box(_LOWER, _UPPER, dim)), start, Monitor()).as_arrays()
        short_run = Compiler()(_short_run, host_device(None), job, np.ones((), dtype), quick=2)
        one, other = (np.asarray(short_run(job, np.array(scale, dtype)))[:, :swarm_size] for scale in (1, 0.5))
    return not np.array_equal(one, other) or bool((one[0] == _LOWER).all())


def _short_run(job: Job, scale: Array) -> Array:
    """Scale the unused rows of a new swarm, and return the positions and the personal bests after some iterations."""
    setup, state = job.setup, first_state(job.setup, job.problem, job.start)
    points = jnp.where(state.active[:, None], state.position, scale * state.position)
    state = state.replace(position=points, personal_best=points)
    state = state.replace(memory=setup.first_memories(state))
    state = lax.fori_loop(0, _ITERATIONS, lambda _, state: next_state(setup, job.problem, state), state)
    return jnp.stack([state.position, state.personal_best])


def warn_of_unused_rows(algorithm: Algorithm, dim: int, swarm_size: int, dtype: DType) -> None:
    """Warn if an algorithm keeps room to grow into, and one of its parts takes that room for particles."""
    if algorithm.capacity(swarm_size, dim) > swarm_size and reads_unused_rows(algorithm, dim, swarm_size, dtype):
        warn(
            "A part of this algorithm computes with rows of the state that hold no particle, or it makes NaN. Those "
            "rows are room for the larger swarm after a restart. Leave them out with state.active or state.mean, or "
            "do without them by restart=parts.Restart(growth=1)."
        )
