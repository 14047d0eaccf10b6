"""Makes the job of some runs."""

from jqpso._core.algorithm import Algorithm
from jqpso._core.loop import Start
from jqpso._core.node import is_traced
from jqpso._core.types import ArrayLike, Numeric
from jqpso._engine.job import Job
from jqpso._engine.monitor import Monitor
from jqpso._problem.problem import UserProblem


def job_of(
    problem: UserProblem,
    algorithm: Algorithm,
    keys: ArrayLike,
    swarm_size: int,
    iterations: Numeric,
    budget: Numeric | None,
    monitor: Monitor,
    on_host: bool | None = None,
) -> Job:
    """Return a job, or refuse starting points that it has no room for."""
    for name, limit in (("swarm_size", swarm_size), ("max_evaluations", None if problem.known else budget)):
        if limit is not None and not is_traced(limit) and limit < problem.given:
            raise ValueError(f"x0 holds {problem.given} points, more than {name} = {limit}.")
    start = Start.of(algorithm, keys, swarm_size, problem.box.dim, iterations, budget, problem.x0)
    return Job(algorithm, problem.core(on_host), start.replace(x0_merits=problem.x0_merits()), monitor)
