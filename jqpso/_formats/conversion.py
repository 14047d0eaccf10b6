"""Hands the runs of an earlier default solver to today's, which starts its searches from their best points."""

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._algorithms.hybrid.agreement import Tally
from jqpso._core.algorithm import Proposal
from jqpso._core.loop import scatter
from jqpso._core.problem import Screened
from jqpso._core.setup import Cursor
from jqpso._core.stages import Starting
from jqpso._core.state import State
from jqpso._engine.devices import precision
from jqpso._engine.job import Job
from jqpso._engine.monitor import Progress
from jqpso._identity import jit


def converted(progress: Progress, job: Job) -> Progress:
    """Return a stored tile as one of `job`, with its best points, counts, history and reasons for stopping."""
    old = progress.state
    with precision(job.dtype):
        state = jax.device_get(_with_best_points(job, old.replace(memory=(), restart=None)))
    tallies = [memory for memory in old.memory if isinstance(memory, Tally)] or state.memory[-1:]
    state = state.replace(nfev=old.nfev, iteration=old.iteration, memory=(*state.memory[:-1], *tallies))
    if state.max_evaluations is not None:  # a run that has stopped has nothing left to spend
        state = state.replace(max_evaluations=np.where(progress.status, old.nfev, state.max_evaluations))
    return progress.replace(state=state)


@jit
def _with_best_points(job: Job, old: State) -> State:
    """Return a first swarm that is made of the best points of an old one. Nothing is evaluated."""
    new = scatter(job.setup, job.start)
    points = jnp.concatenate([old.best_x[None], old.personal_best, new.position])
    known = jnp.where(old.active, old.personal_best_fun, jnp.inf)
    values = jnp.concatenate([old.best_fun[None], known, jnp.full(new.position[:, 0].shape, jnp.inf)])
    proposal = Proposal(points, jnp.ones(values.shape, bool))
    return Starting().tell(job.setup, Cursor(new), proposal, Screened(points), values).state
