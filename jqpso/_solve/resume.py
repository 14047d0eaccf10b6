"""Tells whether a checkpoint belongs to a call."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jqpso._core.node import Node
from jqpso._core.types import PathLike, PyTree
from jqpso._engine.job import Job
from jqpso._engine.monitor import Progress
from jqpso._problem.problem import UserProblem
from jqpso._solve import checkpoint
from jqpso._solve.result import joined, raw_result

Place = PathLike | None

# A digest is part of format 1, and so are the names of the classes and the order of the fields that go into it.
_STORED_AS = {"Merit": "Task"}
_LEFT_OUT = {("Traced", "constants"), ("TracedObjective", "per_lane"), ("Start", "spent"), ("Monitor", "votes")}


def digest(jobs: PyTree) -> str:
    """Sum up the numbers and the options of jobs."""
    sha = hashlib.sha256()

    def add(node: PyTree) -> None:
        if isinstance(node, Node):
            name = type(node).__name__
            sha.update(_STORED_AS.get(name, name).encode())
            node = [value for field, value in sorted(vars(node).items()) if (name, field) not in _LEFT_OUT]
        if isinstance(node, tuple | list):
            for item in node:
                add(item)
        elif isinstance(node, str):
            sha.update(node.encode())
        elif isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key):
            add(jax.random.key_data(node))
        elif isinstance(node, jax.Array | np.ndarray | np.generic | int | float):
            sha.update(np.asarray(node).astype(complex).tobytes())

    add(jobs)
    return sha.hexdigest()


def has_no_searches(path: Place) -> bool:
    """Whether there is a checkpoint of `minimize`, of an algorithm without `Search` parts."""
    return path is not None and Path(path).exists() and checkpoint.read(path, "minimize")[0][0].state.ends is None


def find(path: Place, problem: UserProblem, jobs: Callable[[bool], list[Job]]) -> tuple[bool, tuple[Progress, ...]]:
    """Return whether Python is to evaluate the objective, and the tiles' progress if there is a checkpoint.

    A search carries on in the way in which it was saved.

    Args:
        jobs: Gives the tiles' jobs, for an objective on the host or not.
    """
    if path is None or not Path(path).exists():
        return problem.on_host, ()
    stored, header = checkpoint.read(path, "minimize")
    trace = problem.objective and problem.objective.trace
    for on_host in (problem.on_host, not problem.on_host)[: 2 if trace and not trace.fault else 1]:
        own, gives = jobs(on_host), _python_gives if on_host else _program_gives
        if digest(own) == header["settings"] and gives(problem, own[0], stored[0]):
            if on_host and problem.objective and not problem.on_host:
                problem.objective.doubt = f"it was when {path} was saved"
            return on_host, stored
    raise ValueError(
        f"The checkpoint {path} is from a call with other arguments or another objective. "
        "Use the same, or another file."
    )


def _close(now: np.ndarray, stored: np.ndarray) -> bool:
    slack = np.finfo(stored.dtype).eps ** 0.5
    return bool(np.allclose(np.where(np.isfinite(stored), now, stored), stored, slack, slack))


def _program_gives(problem: UserProblem, job: Job, progress: Progress) -> bool:
    """Whether the compiled objective gives the stored best points their stored values."""
    if getattr(getattr(job.problem.fun, "fun", None), "noisy", False):
        return True
    now = jax.jit(lambda core, x: core.fun.values(x[None], core.args, None)[0])(job.problem, progress.state.best_x)
    return _close(np.asarray(now), np.asarray(progress.state.best_fun))


def _python_gives(problem: UserProblem, job: Job, progress: Progress) -> bool:
    """Whether the function gives a stored best point its stored value, or is too noisy to tell.

    One that is marked with `host` is called for the search alone.
    """
    objective, result = problem.objective, joined([raw_result(job, progress)], 1, None)
    if objective is None or (objective.trace is None and not objective.doubt) or not np.isfinite(result.fun[0]):
        return True
    first = objective(result.x[0])
    return _close(np.array([first]), result.fun) or first != objective(result.x[0])
