"""Tells whether a checkpoint belongs to a call."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jqpso
from jqpso._checks import warn
from jqpso._core.problem import Problem, infeasible_from
from jqpso._core.types import PathLike
from jqpso._engine.devices import precision
from jqpso._engine.job import Job, algorithm_fingerprint
from jqpso._engine.monitor import Monitor, Progress
from jqpso._formats.checkpoints import settings_digest
from jqpso._identity import (
    Identity,
    Verdict,
    digest_of,
    holds_users_code,
    is_whole,
    jit,
    package_digest,
    program_record,
)
from jqpso._problem.problem import UserProblem
from jqpso._runs.result import joined, raw_result
from jqpso._solve.stored import Plan, Stored

_ALGORITHM, _OBJECTIVE = "the algorithm", "the objective"


class Call:
    """All that the runs of a call depend on, as its checkpoint records it. Make it before the search, and of a job
    that is not yet `in_batches`."""

    def __init__(self, problem: UserProblem, job: Job) -> None:
        self._roots: dict[str, dict[str, object]] = {
            _ALGORITHM: {"algorithm": job.algorithm},
            "the variables": {"bounds": problem.layout},
        }
        self._programs: dict[str, str | None] = {}
        for function in problem.functions:
            name = _OBJECTIVE if function is problem.objective else function.name
            self._roots[name], self._programs[name] = function.roots, function.program
        self._identities = {name: Identity.of(roots) for name, roots in self._roots.items()}
        if holds_users_code(jax.tree.structure(job.algorithm)):
            size = int(job.start.size or job.start.capacity)
            traced = algorithm_fingerprint(job.algorithm, job.problem.box.dim, size, job.dtype)
            self._programs[_ALGORITHM] = program_record(traced)
        self._swarm_size = (job.start.capacity, job.start.size)
        self._package = [jqpso.__version__, package_digest("jqpso._core", "jqpso._algorithms")]

    def record(self, jobs: Sequence[Job]) -> dict[str, Any]:
        """Return what a checkpoint of some tiles stores."""
        for name, identity in self._identities.items():
            identity.note_state(self._roots[name])
        identities = {name: identity.as_json() for name, identity in self._identities.items()}
        return {
            "arguments": _arguments(jobs, self._swarm_size),
            "code": identities,
            "programs": self._programs,
            "jqpso": self._package,
        }

    def difference(self, stored: Stored, jobs: Sequence[Job], plan: Plan) -> str | None:
        """Name what shows that a checkpoint is another call's, if anything does. A larger budget does not."""
        found, then = self._difference(stored.header, jobs), Plan.stored(stored, plan)
        if found is None or not then.allows(plan, stored):
            return found
        samples = next((len(rows) for tile in stored.tiles for rows in tile.history.values()), 0)

        def as_then(job: Job) -> Job:
            start = job.start.replace(iterations=then.iterations, max_evaluations=then.budget)
            return job.replace(start=start, monitor=job.monitor.replace(samples=samples)).as_arrays()

        with precision(jobs[0].dtype):
            return self._difference(stored.header, list(map(as_then, jobs)))

    def _difference(self, header: dict[str, Any], jobs: Sequence[Job]) -> str | None:
        if "call" not in header:
            return None if settings_digest(jobs) == header["settings"] else "an argument or the algorithm"
        call, arguments = header["call"], _arguments(jobs, self._swarm_size)
        differing = [name for name, digest in arguments.items() if call["arguments"].get(name) != digest]
        differing += [
            name
            for name, verdict in self._verdicts(call).items()
            if verdict is Verdict.CHANGED and name not in self._hosted
        ]
        return ", ".join(differing) or None

    def changes(self, header: dict[str, Any]) -> list[str]:
        """Name the code that Python runs and that has changed. It may have been mended without a change of value."""
        if (call := header.get("call")) is None:
            return []
        for name, identity in self._identities.items():
            identity.inherit_state(Identity(**call["code"].get(name, identity.as_json())))
        found = [name for name, verdict in self._verdicts(call).items() if verdict and name in self._hosted]
        (version, digest), (version_now, digest_now) = call["jqpso"], self._package
        is_patched = version == version_now and digest != digest_now and digest.split()[0] == digest_now.split()[0]
        return found + ["jqpso's own code"] * is_patched

    @property
    def _hosted(self) -> set[str]:
        return {name for name in self._roots if name != _ALGORITHM and not is_whole(self._programs.get(name))}

    def _verdicts(self, call: dict[str, Any]) -> dict[str, Verdict]:
        return {
            name: Identity(**call["code"][name]).compare(now, call["programs"].get(name), self._programs.get(name))
            for name, now in self._identities.items()
            if name in call["code"]
        }


def _arguments(jobs: Sequence[Job], swarm_size: object) -> dict[str, str]:
    """Sum up the numbers and the options of a call, under the names that its user knows."""
    job, merit = jobs[0], jobs[0].problem.fun
    start, monitor, fun, constraints = job.start, job.monitor, merit.fun, merit.constraints  # type: ignore[attr-defined]
    arguments = {
        "the algorithm's numbers": jax.tree.leaves(job.algorithm),
        "bounds, init_bounds or dtype": jax.tree.leaves((job.problem.box, job.problem.init_box)),
        "integrality": merit.rounded(),
        "maximize": merit.maximize,  # type: ignore[attr-defined]
        "args or the objective": fun.traced.data if hasattr(fun, "traced") else fun,
        "constraints": constraints and (constraints.lower, constraints.upper, [f.data for f in constraints.funs]),
        "the limits of host constraints": merit.hosted,  # type: ignore[attr-defined]
        "seed or runs": [tile.start.key for tile in jobs],
        "swarm_size": swarm_size,
        "iterations or max_evaluations": (start.iterations, start.max_evaluations),
        "x0": start.x0,
        "target": monitor.target,
        "stall": monitor.stall,
        "history": monitor.every,
    }
    return {name: digest_of(value) for name, value in arguments.items()}


def refusal(path: PathLike, difference: str) -> ValueError:
    """Word the refusal of a checkpoint."""
    return ValueError(
        f"The checkpoint {path} is from a call with other arguments or another objective: they differ in "
        f"{difference}. Use the same, or another file."
    )


def tell(path: PathLike, changes: list[str]) -> None:
    """Warn of changes that may not matter."""
    if changes:
        warn(
            f"Since {path} was saved, there has been a change in {' and in '.join(changes)}. The search carries on "
            "with the values that it has stored. If the change affects those, use another file."
        )


def find(stored: Stored, problem: UserProblem, call: Call, tiling: Callable[[bool], tuple[list[Job], Plan]]) -> bool:
    """Refuse a checkpoint that is not a call's. Return whether Python evaluated the objective, as it will go on to.

    Args:
        tiling: Gives the tiles' jobs and their plan, for an objective on the host or not.
    """
    trace, differences = problem.objective and problem.objective.trace, []
    for on_host in (problem.on_host, not problem.on_host)[: 2 if trace and not trace.fault else 1]:
        jobs, plan = tiling(on_host)
        differences.append(call.difference(stored, jobs, plan))
        if differences[-1] is None:
            changes = call.changes(stored.header)
            for tile in stored.tiles[:1]:
                if not (_python_gives(problem, jobs[0], tile, changes) if on_host else _program_gives(jobs[0], tile)):
                    raise refusal(stored.path, "the value at the stored best point")
            if on_host and problem.objective and not problem.on_host:
                problem.objective.fallback_reason = f"it was when {stored.path} was saved"
            tell(stored.path, changes)
            return on_host
    raise refusal(stored.path, str(differences[0]))


def _close(now: np.ndarray, stored: np.ndarray) -> bool:
    slack = np.finfo(stored.dtype).eps ** 0.5
    return bool(np.allclose(np.where(np.isfinite(stored), now, stored), stored, slack, slack))


def _program_gives(job: Job, progress: Progress) -> bool:
    """Whether the compiled objective gives the stored best points their stored values."""
    if getattr(getattr(job.problem.fun, "fun", None), "noisy", False):
        return True
    now = _value_at(job.problem, progress.state.best_x)
    stored = np.asarray(progress.state.best_fun)
    is_hidden = job.problem.fun.hosted_outputs and stored >= infeasible_from(stored.dtype)  # by a `host` constraint
    return _close(np.where(is_hidden, stored, now), stored)


@jit
def _value_at(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.fun.values(x[None], problem.args, None)[0]


def _python_gives(problem: UserProblem, job: Job, progress: Progress, changes: list[str]) -> bool:
    """Whether the function gives a stored best point its stored value, or is too noisy to tell.

    One that is marked with `host` is called for this only if there are `changes`.
    """
    objective, result = problem.objective, joined([raw_result(job.replace(monitor=Monitor()), progress)], 1, None)
    if (
        objective is None
        or not (changes or objective.trace or objective.fallback_reason)
        or not np.isfinite(result.fun[0])
    ):
        return True
    with objective.host.pool() as map_:
        first = problem.evaluate(result.x, map_)
        return _close(first, result.fun) or first[0] != problem.evaluate(result.x, map_)[0]
