"""Tells whether a checkpoint belongs to a call."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jqpso
from jqpso._algorithms.hybrid.agreement import Tally
from jqpso._algorithms.hybrid.portfolio import carried_over
from jqpso._checks import warn
from jqpso._core.problem import Problem, infeasible_from
from jqpso._core.types import Numeric, PathLike
from jqpso._engine.devices import precision
from jqpso._engine.job import MOST, Job, algorithm_fingerprint
from jqpso._engine.monitor import Monitor, Progress, Status
from jqpso._formats.checkpoints import settings_digest
from jqpso._formats.default import as_it_was, defaults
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
from jqpso._solve import checkpoint
from jqpso._solve.options import AlgorithmLike, read_algorithm

_ALGORITHM, _OBJECTIVE = "the algorithm", "the objective"


class Stored(NamedTuple):
    """What a checkpoint of `minimize` or `AskTell` holds.

    Attributes:
        tiles: Empty if the first points have not all been evaluated.
        since: What has been evaluated since their last iteration.
    """

    path: PathLike
    tiles: list[Progress]
    since: Any
    header: dict[str, Any]

    @classmethod
    def of_minimize(cls, path: PathLike | None) -> "Stored | None":
        """Read a checkpoint, if there is something to carry on from. An empty file only reserves its name."""
        if path is None or not Path(path).exists() or (Path(path).is_file() and not Path(path).stat().st_size):
            return None
        tiles, header = checkpoint.read(path, "minimize")
        return cls(path, tiles, tiles.pop() if isinstance(tiles[-1], dict) else {}, header)

    @property
    def is_old(self) -> bool:
        """Whether jqpso 0.1 started the run. It then carries on with that version's default and its way of counting."""
        return self.header["format"] == 1 or self.header.get("started_in_format") == 1

    def algorithm(self, given: AlgorithmLike | None, has_constraints: bool) -> AlgorithmLike | None:
        """Return the algorithm with which to carry on."""
        if not self.is_old:
            return given
        if given is not None:
            return as_it_was(read_algorithm(given))
        has_searches = not self.tiles or any(isinstance(memory, Tally) for memory in self.tiles[0].state.memory)
        return defaults()[has_constraints if has_searches else 2]


class Plan(NamedTuple):
    """What may change when a run carries on.

    Attributes:
        polish: The evaluations that are kept from the `budget` for that, or None.
        is_open_ended: Whether the run was to stop by itself.
    """

    iterations: int
    budget: int | None
    polish: int | None = None
    is_open_ended: bool = False
    batch_size: int = 1

    @classmethod
    def of(cls, job: Job, polish: Numeric | None, batch_size: int) -> "Plan":
        """Return a job's."""
        numbers = jax.tree.map(int, (job.start.iterations, job.start.max_evaluations, polish))
        return cls._make([*numbers, bool(job.monitor.until_converged), batch_size])

    @classmethod
    def stored(cls, stored: Stored, now: "Plan") -> "Plan":
        """Return a checkpoint's. One of format 1 has no more than its state says."""
        if "plan" in stored.header or not stored.tiles:
            return cls(**stored.header.get("plan", now._asdict()))
        state = stored.tiles[0].state
        budget = None if state.max_evaluations is None else int(state.max_evaluations.max())
        return cls(int(state.iterations), budget)

    def allows(self, now: "Plan", stored: Stored) -> bool:
        """Whether a run with this plan may go on with another: if that gives it more than it had, or has spent."""
        if self.budget is None or now.budget is None:
            return self.budget is now.budget and now.iterations >= self.iterations
        if self.is_open_ended and all(tile.nit.max() <= now.iterations for tile in stored.tiles):
            return all(tile.state.nfev.max() <= now.budget for tile in stored.tiles)
        return now.iterations >= self.iterations and now.budget >= self.budget


def extended(progress: Progress, job: Job) -> Progress:
    """Give stored runs the job's budget. Those that had spent theirs, or were to stop by themselves, go on."""
    state, status, start = progress.state, progress.status, job.start
    budget = MOST if start.max_evaluations is None else start.max_evaluations
    may_go_on = np.isin(status, (Status.RUNNING, Status.ITERATIONS, Status.EVALUATIONS))
    may_go_on |= (status == Status.AGREED) & (job.monitor.until_converged == 0)
    goes_on = may_go_on & (state.nfev < budget) & (state.iteration < start.iterations)
    new = state.replace(iterations=np.asarray(start.iterations, np.int32))
    if state.max_evaluations is not None:
        new = new.replace(max_evaluations=np.where(goes_on, budget, state.max_evaluations).astype(state.nfev.dtype))
    if state.restart is not None:  # whose schedule runs from a share of the budget
        shrinks = np.where(goes_on, np.asarray(new.progress) / np.maximum(state.progress, 1e-30), 1)
        born = (state.restart.born_progress * shrinks).astype(state.best_fun.dtype)
        new = new.replace(restart=state.restart._replace(born_progress=born))
    history = {name: np.resize(rows, (job.monitor.samples, *rows.shape[1:])) for name, rows in progress.history.items()}
    now = np.where(goes_on, Status.RUNNING, np.where(status, status, Status.EVALUATIONS))
    return progress.replace(state=new, status=now.astype(np.int32), history=history)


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


def carried_on(stored: Stored, job: Job, plan: Plan, polish: Callable[[Progress, int], Progress]) -> list[Progress]:
    """Return the tiles of a checkpoint that belongs to a job, made ready for its plan.

    Args:
        polish: Spends some evaluations on that. A checkpoint is saved before it, so a run that goes on repeats it.
    """
    then, tiles = Plan.stored(stored, plan), [job.restored(tile, carried_over) for tile in stored.tiles]
    has_agreed = not plan.is_open_ended and any(Status.AGREED in np.ravel(tile.status) for tile in tiles)
    is_same = then[:2] == plan[:2] or (
        "plan" not in stored.header
        and plan.iterations == then.iterations
        and not any(Status.EVALUATIONS in np.ravel(tile.status) for tile in tiles)
    )
    if is_same and not has_agreed:
        return tiles
    with precision(job.dtype):
        return [extended(polish(tile, then.polish) if then.polish and plan.polish else tile, job) for tile in tiles]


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
