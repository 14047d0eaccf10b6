"""The runs of one `minimize` call: spread over tiles and then checked, or traced into the caller's computation."""

import contextlib
import dataclasses
from threading import Event

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._algorithms.eigen import Eigenbasis
from jqpso._algorithms.hybrid.bfgs import MultistartBFGS
from jqpso._checks import warn
from jqpso._core.types import Device, Numeric
from jqpso._engine.compiler import Compiler, Executable
from jqpso._engine.devices import Hardware, host_device, local_devices, precision, slots, swarm_bytes
from jqpso._engine.host_loop import HostTile
from jqpso._engine.job import Job, begin
from jqpso._engine.monitor import Status
from jqpso._engine.schedule import advance
from jqpso._engine.threads import in_parallel
from jqpso._engine.tile import Tile, TooWide
from jqpso._identity import jit
from jqpso._problem.hosting import Mapper
from jqpso._problem.problem import UserProblem
from jqpso._runs.result import Result, confirmed, joined, presented, raw_result, unless_run_off
from jqpso._solve import resume
from jqpso._solve.partial import PartialResult
from jqpso._solve.polish import is_differentiable, polished, reserve
from jqpso._solve.supervise import Supervisor

_FEW_VARIABLES = 10  # up to which finite differences do the work of polish, and spare its compilation
_NO_POLISH = "polish is skipped, since JAX cannot differentiate the objective."


@dataclasses.dataclass
class Solver:
    """A problem and its job. `runs` and `polish` are `minimize`'s arguments."""

    problem: UserProblem
    job: Job
    runs: int | None
    polish: bool | None
    _partial: PartialResult | None = None
    _width: int | None = None  # of the tiles, once there are any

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
        return unless_run_off(result, self.problem.layout).replace(x=self.problem.layout.unravel(result.x))

    def run(self, supervisor: Supervisor, platform: str | None) -> Result:
        """Solve on the local devices. Where a result does not match a trace, search again without that trace."""
        problem, budget = self.problem, self.job.start.max_evaluations
        call = None if supervisor.checkpoint is None else resume.Call(problem, self.job.as_arrays())
        problem.check_before(budget)
        has_workers = problem.objective is not None and problem.objective.host.workers != 1
        if has_workers and (self.runs or 1) == self.job.algorithm.block_size(2) == 1:
            warn(
                "The sequential order evaluates one point at a time, so the workers will mostly wait. Build the "
                "algorithm with order='synchronous' or a block size."
            )
        with problem.objective.host.pool() if problem.objective else contextlib.nullcontext(map) as map_:
            stored = supervisor.checkpoint if resume.holds_a_run(supervisor.checkpoint) else None
            while True:
                try:
                    result = confirmed(self._search(supervisor, platform, map_, stored, call), problem, budget)
                except TooWide as error:
                    if stored is not None or self._width in (None, 1) or problem.on_host:
                        raise
                    self._width = max(1, (self._width or 1) // error.times)
                    if not error.is_foreseen:
                        warn(error.warning)
                    continue
                is_spent = budget is not None and self._spent().max() + problem.given >= budget
                if Status.UNCONFIRMED not in result.status or is_spent or supervisor.has_stopped:
                    break
                stored = None
                problem.fall_back_on_mismatch()
        self._give_notice()
        return presented(result, problem.layout, self.runs)

    def best_so_far(self) -> Result | None:
        """Return the best that `run` had found when it was interrupted, if anything."""
        result = None if self._partial is None else self._partial.result(self.problem.box.dim)
        return None if result is None else presented(result, self.problem.layout, self.runs)

    def _search(
        self, supervisor: Supervisor, platform: str | None, map_: Mapper, stored: resume.Place, call: resume.Call | None
    ) -> Result:
        compiler, places = Compiler(), slots(local_devices(platform))
        if stored is not None:  # whose tiles may have been cut for other devices, or to fit the memory
            self._width = resume.stored_width(stored)
        on_host, progress = resume.find(
            stored, self.problem, call, lambda on_host: self._tiling(on_host, places).jobs()
        )
        tiling = self._tiling(on_host, places)
        places, self._width = ([host_device(platform)], None) if on_host else (places, tiling.width)
        if self.polish and tiling.allowance is None:
            warn(_NO_POLISH)
        if not on_host:
            self._give_notice()
        self._partial = partial = PartialResult(self.runs or 1, tiling.width, self.problem.maximize)

        def evaluate(points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
            values = self.problem.evaluate(points, map_, partial.values_of(points, lanes))
            self._give_notice()  # not before, since tracing also fails on a function that is simply broken
            return values

        def tile_of(number: int, job: Job, device: Device) -> Tile:
            tile = (
                HostTile(job, device, compiler, tiling.width, evaluate)
                if on_host
                else Tile(job, device, compiler, by_steps=supervisor.callback is not None)
            )
            tile.after_stretch, partial.tiles[number] = self.problem.raise_errors, tile
            if tiling.allowance is not None:  # traced while the swarm's kernels compile
                _polisher(tile)
            return tile

        def gathered(results: list[Result]) -> Result:
            return joined(results, self.runs or 1, self.job.monitor.every)

        jobs = tiling.jobs()
        if not supervisor.is_needed:

            def solve_tile(numbered: tuple[int, Job], device: Device, cancelled: Event) -> tuple[int, Result]:
                tile = tile_of(*numbered, device)
                tile.run(cancelled)
                partial.tiles[numbered[0]] = result = self._read(tile, tiling.allowance)
                return numbered[0], result

            results = dict(in_parallel(solve_tile, enumerate(jobs), places[: len(jobs)]))
            return gathered([results[i] for i in range(len(jobs))])

        tiles = [tile_of(i, job, places[i % len(places)]) for i, job in enumerate(jobs)]
        for tile, own in zip(tiles, progress, strict=False):
            tile.resume(own)
        supervisor.run(
            tiles,
            places,
            call,
            lambda: presented(gathered([self._read(t, None) for t in tiles]), self.problem.layout, self.runs),
        )
        return gathered([self._read(tile, tiling.allowance) for tile in tiles])

    def _tiling(self, on_host: bool, places: list[Device]) -> "_Tiling":
        job, runs = self.job.replace(problem=self.problem.core(on_host)), self.runs or 1
        if on_host:  # one tile, on the caller's thread, so that the workers get large batches
            spent = self._spent()
            return _Tiling(job.replace(start=job.start.replace(spent=spent if runs > 1 else spent[0])), runs, None)
        swarm_size = job.start.size or job.start.capacity
        run_bytes = swarm_bytes(job.algorithm, swarm_size, job.problem.box.dim, job.dtype)
        job, allowance = self._with_polish(job)
        return _Tiling(job, self._width or Hardware.of(places[0]).tile_width(run_bytes, [runs]), allowance)

    def _spent(self) -> np.ndarray:
        """`[run]` Each run's share of the calls that the objective has had."""
        calls, runs = self.problem.objective.calls if self.problem.objective else 0, self.runs or 1
        return calls // runs + (np.arange(runs) < calls % runs)

    def _with_polish(self, job: Job) -> tuple[Job, Numeric | None]:
        """Return the job of the swarms, and the evaluations that are kept from them for polish; or None."""
        kinds = (Eigenbasis, MultistartBFGS) if job.problem.box.dim > _FEW_VARIABLES else Eigenbasis
        by_default = any(isinstance(part, kinds) for part in job.algorithm.parts)
        is_wanted = by_default if self.polish is None else self.polish
        return reserve(job) if is_wanted and is_differentiable(job.problem) else (job, None)

    def _read(self, tile: Tile, allowance: Numeric | None) -> Result:
        progress = tile.progress
        with precision(tile.dtype):
            if allowance is not None:
                progress = _polisher(tile)(tile.job, progress, np.int32(allowance))
            result = raw_result(tile.job, jax.device_get(progress))
        self.problem.raise_errors()
        return result

    def _give_notice(self) -> None:
        if notice := self.problem.notice():
            warn(notice)


@dataclasses.dataclass
class _Tiling:
    """A job's runs in tiles of one width, and the evaluations that each run may spend on polish."""

    job: Job
    width: int
    allowance: Numeric | None

    def jobs(self) -> list[Job]:
        """Return each tile's job. Copies of the last run pad the last tile."""
        job = self.job.as_arrays()
        runs = job.start.key.shape[1]
        padded = np.minimum(np.arange(-(-runs // self.width) * self.width), runs - 1)
        lanes = padded if self.width == 1 else padded.reshape(-1, self.width)
        return [job.replace(start=job.start.replace(key=job.start.key[:, own])) for own in lanes]


def _polisher(tile: Tile) -> Executable:
    tile.compile()
    with precision(tile.dtype):
        return tile.compiler(polished, tile.device, tile.job, tile.shapes, np.int32(0))


@jit
def _solve_at_once(job: Job, allowance: Numeric | None) -> Result:
    progress = advance("by platform", 1, job, begin(job), job.start.iterations)
    return raw_result(job, progress if allowance is None else polished(job, progress, allowance))
