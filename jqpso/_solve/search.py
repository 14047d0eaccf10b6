"""The runs of one `minimize` call: spread over tiles and then checked, or traced into the caller's computation."""

import contextlib
import dataclasses
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._algorithms.eigen import Eigenbasis
from jqpso._checks import warn
from jqpso._core.algorithm import Search
from jqpso._core.mistakes import nan_warning
from jqpso._core.types import Device, Numeric
from jqpso._engine.compiler import Compiler, Executable
from jqpso._engine.devices import Hardware, host_device, local_devices, precision, slots, swarm_bytes
from jqpso._engine.host_tile import HostTile
from jqpso._engine.job import Job, as_array, begin
from jqpso._engine.monitor import Progress, Status
from jqpso._engine.schedule import advance
from jqpso._engine.threads import in_parallel
from jqpso._engine.tile import Tile, TooWide
from jqpso._identity import jit
from jqpso._problem.problem import UserProblem
from jqpso._runs.result import Result, confirmed, joined, presented, raw_result, unless_run_off, unravelled
from jqpso._solve import checkpoint, resume
from jqpso._solve.compiled import Compiled, is_better_apart
from jqpso._solve.evaluations import Evaluations
from jqpso._solve.partial import PartialResult
from jqpso._solve.polish import Best, is_differentiable, polished, reserve
from jqpso._solve.seen import Seen
from jqpso._solve.stored import Plan, Stored, carried_on
from jqpso._solve.supervise import Supervisor

_FEW_VARIABLES = 10  # up to which finite differences do the work of polish, and spare its compilation
_NO_POLISH = "polish is skipped, since JAX cannot differentiate the objective or a constraint is marked with host."


@dataclasses.dataclass
class Solver:
    """A problem and its job. `runs`, `polish` and `compile_apart` are `minimize`'s arguments.

    Attributes:
        batch_size: Each run's share of that argument.
        call: What a checkpoint records, if there is one.
    """

    problem: UserProblem
    job: Job
    runs: int | None
    polish: bool | None
    compile_apart: bool | None
    batch_size: int
    call: resume.Call | None
    _partial: PartialResult | None = None
    _width: int | None = None  # of the tiles, once there are any
    _compiler: Compiler = dataclasses.field(default_factory=Compiler)
    _compiled: Compiled | None = None
    _nan_warning: str | None = None

    def inline(self) -> Result:
        """Solve inside the caller's `jit` or `vmap`."""
        job, allowance = self._with_polish(self.job)
        if self.polish and allowance is None:
            warn(_NO_POLISH)
        keys = jnp.asarray(job.start.key)
        result = _solve_at_once(job.replace(start=job.start.replace(key=keys if self.runs else keys[:, 0])), allowance)
        if self.runs:
            result = jax.tree.map(lambda field: jnp.moveaxis(field, -1, 0), result)
        self._give_notice()
        return unravelled(unless_run_off(result, self.problem.layout), self.problem.layout)

    def run(self, supervisor: Supervisor, platform: str | None, stored: Stored | None) -> Result:
        """Solve on the local devices. Where a result does not match a trace, search again without that trace."""
        problem, budget = self.problem, self.job.start.max_evaluations
        self._compile_objective(platform)
        problem.check_before(budget)
        if (
            problem.workers > 1
            and self.job.algorithm.moves
            and (self.runs or 1) == self.job.algorithm.block_size(2) == 1
        ):
            warn(
                "The sequential order evaluates one point at a time, so the workers will mostly wait. Build the "
                "algorithm with order='synchronous' or a block size."
            )
        while True:
            try:
                result = confirmed(self._search(supervisor, platform, stored), problem, budget)
            except TooWide as error:
                if stored is not None or self._width in (None, 1) or problem.on_host:
                    raise
                self._width = max(1, (self._width or 1) // error.times)
                if not error.is_foreseen:
                    warn(error.warning)
                continue
            is_spent = budget is not None and self._spent(True).max() + problem.given - problem.known >= budget
            if Status.UNCONFIRMED not in result.status or is_spent or supervisor.has_stopped:
                break
            stored = None
            problem.fall_back_on_mismatch()
        self._give_notice()
        if self._nan_warning:
            warn(self._nan_warning)
        return presented(result, problem.layout, self.runs)

    def best_so_far(self) -> Result | None:
        """Return the best that `run` had found when it was interrupted, if anything."""
        result = None if self._partial is None else self._partial.result(self.problem.box.dim)
        return None if result is None else presented(result, self.problem.layout, self.runs)

    def _compile_objective(self, platform: str | None) -> None:
        """Compile a traced objective apart from the algorithm, if the host loop is to evaluate it.

        That is so beside `host` constraints. One run of the default on a CPU has the choice.
        """
        problem = self.problem
        device = local_devices(platform)[0] if problem.hosted is None else host_device(platform)
        traced, is_apart = problem.objective and problem.objective.traced, problem.hosted is not None
        if traced and not self.job.algorithm.moves and (self.runs or 1) == 1 and device.platform == "cpu":
            is_apart |= is_better_apart(traced) if self.compile_apart is None else self.compile_apart
        if is_apart and not problem.on_host:
            self._compiled = Compiled(self.job.replace(problem=problem.core()).as_arrays(), device, self._compiler)
            problem.compiled_values = self._compiled.values

    def _search(self, supervisor: Supervisor, platform: str | None, stored: Stored | None) -> Result:
        problem, runs, is_old = self.problem, self.runs or 1, stored is not None and stored.is_old
        compiler, places, on_host = self._compiler, slots(local_devices(platform)), problem.on_host
        if stored is not None and self.call is not None:
            if stored.tiles:  # which may have been cut for other devices, or to fit the memory
                self._width = np.size(stored.tiles[0].status)
            on_host = resume.find(stored, problem, self.call, lambda on_host: self._tiling(on_host, places))
        jobs, plan = self._tiling(on_host, places)
        width, calls_python = jobs[0].start.key[0].size, on_host or problem.hosted is not None
        places, self._width = ([host_device(platform)], None) if calls_python else (places, width)
        if self.polish and plan.polish is None:
            warn(_NO_POLISH)
        if not on_host:
            self._give_notice()

        compiled = None if on_host else self._compiled
        seen = Seen.of(problem, jobs[0], runs) if on_host and not is_old else None
        evaluations = Evaluations(problem, jobs[0], runs, compiled, seen, self.batch_size > 1) if calls_python else None
        self._partial = partial = PartialResult(runs, width, problem.maximize, evaluations=evaluations)

        def tile_of(number: int, job: Job, device: Device) -> Tile:
            tile = (
                HostTile(job, device, compiler, width, evaluator)
                if (evaluator := evaluations or compiled)
                else Tile(job, device, compiler, by_steps=supervisor.callback is not None)
            )
            tile.after_stretch, partial.tiles[number] = problem.raise_errors, tile
            if plan.polish is not None:  # traced while the swarm's kernels compile
                _polisher(tile)
            return tile

        def gathered(results: list[Result]) -> Result:
            return joined(results, runs, self.job.monitor.every)

        def solve_tile(numbered: tuple[int, Job], device: Device, cancelled: Event) -> tuple[int, Result]:
            tile = tile_of(*numbered, device)
            tile.run(cancelled)
            partial.tiles[numbered[0]] = result = self._read(tile, plan.polish)
            return numbered[0], result

        def save(is_idle: bool) -> None:
            whole, since = [tile.progress for tile in tiles], list[Any]()
            if evaluations is not None:
                whole[0], *since = evaluations.saved()
            if self.call is not None and (
                None not in whole or (since and (since[0]["pending"] or any(since[0]["constraints"])))
            ):
                facts = {
                    "call": self.call.record(jobs, is_idle),
                    "plan": plan._asdict(),
                    "started_in_format": 2 - is_old,
                }
                checkpoint.write(supervisor.checkpoint, "minimize", [*filter(None, whole), *since], **facts)  # type: ignore[arg-type]

        def so_far() -> Result:
            return presented(gathered([self._read(tile, None) for tile in tiles]), problem.layout, self.runs)

        with contextlib.ExitStack() as stack:
            if evaluations is not None:
                evaluations.after_calls = self._give_notice  # not before: tracing also fails on a broken function
                stack.enter_context(evaluations.pools(supervisor.is_out_of_time if supervisor.max_time else None))
            if not supervisor.is_needed:
                results = dict(in_parallel(solve_tile, enumerate(jobs), places[: len(jobs)]))
                return gathered([results[i] for i in range(len(jobs))])
            tiles = [tile_of(i, job, places[i % len(places)]) for i, job in enumerate(jobs)]
            if stored is not None:
                _resume(tiles, stored, plan, evaluations)
            supervisor.run(tiles, places, save, so_far, waits_for_calls=evaluations is not None)
        return gathered([self._read(tile, plan.polish) for tile in tiles])

    def _tiling(self, on_host: bool, places: list[Device]) -> tuple[list[Job], Plan]:
        """Return the job of each tile, and their plan. Copies of the last run pad the last tile."""
        job, runs, allowance = self.job.replace(problem=self.problem.core(on_host)), self.runs or 1, None
        if on_host or self.problem.hosted is not None:  # one tile, so that the workers get large batches
            width, spent = runs, self._spent(on_host)
            job = job.replace(start=job.start.replace(spent=spent if runs > 1 else spent[0]))
        else:
            run_bytes = swarm_bytes(job.algorithm, job.start.size or job.start.capacity, job.problem.box.dim, job.dtype)
            width = self._width or Hardware.of(places[0]).tile_width(run_bytes, [runs])
            job, allowance = self._with_polish(job)
        job, padded = job.as_arrays(), np.minimum(np.arange(-(-runs // width) * width), runs - 1)
        lanes = padded if width == 1 else padded.reshape(-1, width)
        jobs = [job.replace(start=job.start.replace(key=job.start.key[:, own])) for own in lanes]
        return jobs, Plan.of(job, allowance, self.batch_size)

    def _spent(self, on_host: bool) -> np.ndarray:
        """`[run]` Each run's share of the calls that the objective and the `host` constraints have had."""
        calls, runs = self.problem.objective.calls if self.problem.objective and on_host else 0, self.runs or 1
        calls = calls + 1 if self.problem.hosted is not None else calls  # the one that counts their outputs
        return calls // runs + (np.arange(runs) < calls % runs)

    def _with_polish(self, job: Job) -> tuple[Job, Numeric | None]:
        """Return the job of the swarms, and the evaluations that are kept from them for polish; or None."""
        kinds = (Eigenbasis, Search) if job.problem.box.dim > _FEW_VARIABLES else Eigenbasis
        by_default = any(isinstance(part, kinds) for part in job.algorithm.parts)
        is_wanted = by_default if self.polish is None else self.polish
        return reserve(job) if is_wanted and is_differentiable(job.problem) else (job, None)

    def _read(self, tile: Tile, allowance: Numeric | None) -> Result:
        progress = tile.progress
        assert progress is not None
        with precision(tile.dtype):
            if allowance is not None:
                progress = _polished(tile, progress, allowance)
            result = raw_result(tile.job, progress := jax.device_get(progress))
        self._nan_warning = self._nan_warning or nan_warning(tile.job.algorithm, progress.state)
        self.problem.raise_errors()
        return result

    def _give_notice(self) -> None:
        if notice := self.problem.notice():
            warn(notice)


def _resume(tiles: list[Tile], stored: Stored, plan: Plan, evaluations: Evaluations | None) -> None:
    def polish(progress: Progress, allowance: int) -> Progress:
        return jax.device_get(_polished(tiles[0], progress, allowance))

    found = carried_on(stored, tiles[0].job, plan, polish)
    if evaluations is not None:
        evaluations.restore(found[0] if found else None, stored.since)
    for tile, progress in zip(tiles, found, strict=False):
        tile.resume(progress)


def _polisher(tile: Tile) -> Executable:
    """Start to compile polish, which needs no more of the runs than their best points."""
    tile.compile()
    batch, dim, job = tile.job.start.key.shape[1:], tile.job.problem.box.dim, tile.job
    with precision(tile.dtype):
        like = (np.zeros((dim, *batch), tile.dtype), np.zeros(batch, tile.dtype), as_array(np.zeros(batch, int)))
        return tile.compiler(polished, tile.device, job, Best._make(like), np.zeros(batch, np.int32), np.int32(0))


def _polished(tile: Tile, progress: Progress, allowance: Numeric) -> Progress:
    best = _polisher(tile)(tile.job, Best.of(progress), progress.status, np.int32(allowance))
    return best.put_into(progress)


@jit
def _solve_at_once(job: Job, allowance: Numeric | None) -> Result:
    progress = advance("by platform", 1, job, begin(job), job.start.iterations)
    if allowance is not None:
        progress = polished(job, Best.of(progress), progress.status, allowance).put_into(progress)
    return raw_result(job, progress)
