"""Checks the arguments that `minimize` and `AskTell` share, and turns them into a job."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jqpso._algorithms.registry import BUILDERS
from jqpso._checks import count, flag, resolve
from jqpso._core.algorithm import Algorithm
from jqpso._core.loop import Start
from jqpso._core.node import is_traced
from jqpso._core.problem import Problem
from jqpso._core.random import key_of, run_keys
from jqpso._solve.constraints import read_constraints
from jqpso._solve.devices import swarm_bytes
from jqpso._solve.monitor import Monitor
from jqpso._solve.runner import Job
from jqpso._solve.task import Task
from jqpso._solve.tracing import under_transformation
from jqpso._solve.variables import Layout, read_bounds, read_integrality, read_x0, whole_numbers

DEFAULT_SWARM_SIZE = 40
DEFAULT_ITERATIONS = 1000
_MOST = 2**31 - 1


def read_algorithm(algorithm: Any) -> Algorithm:
    """Return the algorithm that a name, a builder or an algorithm stands for."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if any(algorithm is builder for builder in BUILDERS.values()):
        return algorithm()
    return BUILDERS[resolve("algorithm", algorithm, BUILDERS)]()


def plan_effort(algorithm: Algorithm, dim: int, swarm_size: int, iterations: Any, budget: Any) -> tuple[Any, Any]:
    """Fill in the iterations and the budget of evaluations. A swarm that grows is best measured by the latter."""
    if iterations is None and budget is None:
        if algorithm.restart is None:
            return DEFAULT_ITERATIONS, None
        budget = min(max(min(10_000 * dim, 1_000_000), 100 * swarm_size), _MOST)
    if budget is not None and not is_traced(budget):
        budget = count("max_evaluations", budget)
    if iterations is None:
        return (budget - 1) // swarm_size, budget
    return iterations if is_traced(iterations) else count("iterations", iterations, least=0), budget


def read_seed(seed: Any, runs: Any) -> Any:
    """Return the keys `[2, run]` of the runs with the given indices."""
    if isinstance(seed, jax.Array) and (is_traced(seed) or seed.ndim or seed.dtype.kind not in "iu"):
        is_number = not seed.ndim and not jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        key = jax.random.key(seed) if is_number else seed
        return jax.vmap(lambda run: key_of(key, run), out_axes=1)(runs)
    if seed is None or isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(seed).integers(2**63)
    return run_keys(count("seed", seed, 0, 2**64 - 1), runs)


@dataclasses.dataclass
class Setup:
    """A checked problem, still without its objective and its keys.

    Attributes:
        errors: Receives what a constraint raises while a compiled loop is calling it.
    """

    job: Job
    layout: Layout
    run_bytes: int
    errors: list[BaseException]

    def raise_errors(self) -> None:
        """Raise what a constraint raised."""
        if self.errors:
            raise self.errors[0]


def set_up(
    bounds: Any,
    *,
    algorithm: Any,
    swarm_size: Any,
    iterations: Any,
    max_evaluations: Any,
    x0: Any,
    init_bounds: Any,
    constraints: Any,
    integrality: Any,
    maximize: Any,
    dtype: Any,
) -> Setup:
    """Check the arguments, which `minimize` describes."""
    algorithm = read_algorithm(algorithm)
    layout, box = read_bounds("bounds", bounds, dtype)
    init_box = box if init_bounds is None else read_bounds("init_bounds", init_bounds, dtype)[1]
    errors: list[BaseException] = []
    task = Task(None, maximize=flag("maximize", maximize))
    problem = Problem(task, box, init_box=init_box)
    x0 = None if x0 is None else read_x0(x0, layout, box)

    if (integer := read_integrality(integrality, layout)) is not None:
        # Half a unit more on either side gives the first and last integer as much room as the others.
        problem = Problem(task, whole_numbers(box, integer, 0.5), init_box=whole_numbers(init_box, integer, 0.5))
        box = whole_numbers(box, integer)
    task = task.replace(integer=integer, constraints=read_constraints(constraints, layout, box, errors))
    problem = problem.replace(fun=task.replace(box=box if task.decodes else None))

    given = 0 if x0 is None else len(x0)
    swarm_size = max(DEFAULT_SWARM_SIZE, given) if swarm_size is None else count("swarm_size", swarm_size)
    algorithm.check(swarm_size, box.dim)
    iterations, budget = plan_effort(algorithm, box.dim, swarm_size, iterations, max_evaluations)
    for name, limit in (("swarm_size", swarm_size), ("max_evaluations", budget)):
        if limit is not None and not is_traced(limit) and limit < given:
            raise ValueError(f"x0 holds {given} points, more than {name} = {limit}.")
    start = Start.of(algorithm, None, swarm_size, iterations, budget, x0)
    job = Job(algorithm, problem, start, Monitor())
    return Setup(job, layout, swarm_bytes(algorithm, swarm_size, box.dim, dtype), errors)


def with_monitor(job: Job, target: Any, stall: Any, every: int | None) -> Job:
    """Have the loop watch for a target or a stall, and keep a history."""
    if target is not None:
        if not is_traced(target) and (isinstance(target, str) or np.ndim(target) or np.isnan(target)):
            raise ValueError(f"target must be a number, not {target!r}.")
        target = (-1.0 if getattr(job.problem.fun, "maximize", False) else 1.0) * target
    if stall is not None:
        stall = count("stall", stall, least=2)  # one iteration without a better value means nothing
    monitor = Monitor(target, stall)
    if every is not None:
        if is_traced(job.start.iterations):
            raise TypeError("history needs to know its length, so iterations cannot be traced.")
        samples = -(-job.start.iterations // every) + 1
        room = samples if under_transformation() else 1 << (samples - 1).bit_length()  # to compile less often
        monitor = monitor.replace(every=every, samples=room, recorded=("fun", "nfev"))
    if monitor.stops_early and job.start.max_evaluations is None:
        job = job.replace(start=job.start.replace(max_evaluations=_MOST))
    return job.replace(monitor=monitor)
