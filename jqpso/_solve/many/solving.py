"""Solves many problems, a batch at a time.

On a CPU, problems that stop by themselves run one after another in a stack of single swarms. None then waits for
another. All others run side by side in tiles. Either way a problem's bits do not depend on the other problems.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jqpso._checks import warn
from jqpso._core.mistakes import nan_warning
from jqpso._engine.compiler import Compiler
from jqpso._engine.devices import Hardware, check_history, local_devices, precision, slots, swarm_bytes
from jqpso._engine.job import Job
from jqpso._engine.lanes import EMPTY, ByRun, Lanes, Tiling
from jqpso._engine.monitor import Progress, Status
from jqpso._engine.run import Observer, run
from jqpso._engine.tile import Tile
from jqpso._problem.problem import UserProblem
from jqpso._runs.jobs import with_differences
from jqpso._runs.result import Result, confirmed, joined, raw_result
from jqpso._solve.many.problems import PROBES, Problems
from jqpso._solve.many.results import Results
from jqpso._solve.many.saving import Saved, Saver
from jqpso._solve.minimization import Minimization
from jqpso._solve.observers import progress_bar
from jqpso._solve.polish import NO_POLISH, polished_in, with_polish

_DEEPEST, _STACK_BYTES = 16, 2**24
_TILES_A_SLOT, _BATCH_BYTES = 32, 2**27  # of a batch, and of its data


class _OutOfTime(Exception):
    """Ends the runs when `max_time` is over."""


class Many(Observer):
    """The problems of one call.

    Args:
        minimization: Plans the search of a single problem, with the call's other arguments.
        alone: Solves a problem by a call of its own, given the arguments in which that differs.
    """

    is_in_step = False

    def __init__(
        self, problems: Problems, minimization: Callable[[UserProblem], Minimization], alone: Callable[..., Result]
    ) -> None:
        self._problems, self._plan, self._alone = problems, minimization(problems.first), alone
        plan, self._runs, self._compiler = self._plan, self._plan.runs or 1, Compiler()
        check_history(plan.job.monitor.samples, problems.rows.count * self._runs)
        self._results = Results(problems.first, plan.job, problems.rows.count, self._runs)
        self._slots, self._lock = slots(local_devices(plan.device)), threading.RLock()
        self._going: dict[Tile, np.ndarray] = {}  # the tiles under way, with the row of each lane
        self._rows, self._batch = np.zeros(0, int), dict[int, UserProblem]()  # of each run, and by number
        self._job, self._allowance, self._tiling = plan.job, None, Tiling()
        self._saved, self._saver = Saved({}, {}), Saver(plan, problems.rows) if plan.checkpoint is not None else None
        self._found: dict[int, Result] = {}  # by row: what has been read from a tile, and is still to be checked
        self._show: Callable[[float], None] = lambda share: None
        self._deadline, self._last_wait, self._warnings = np.inf, -np.inf, dict[str | None, None]()

    def run(self) -> Result:
        """Solve all problems."""
        plan, first, results = self._plan, self._problems.first, self._results
        first.check_before(plan.job.start.max_evaluations)
        if self._problems.share_a_trace:
            self._job, self._allowance = with_polish(plan.job, plan.polish)
            self._warnings[NO_POLISH if plan.polish and self._allowance is None else None] = None
            self._tiling = self._tiling_of(self._job)
        elif not first.on_host and first.hosted is None:
            warn(
                "The problems are solved one by one, which is several times slower, since no trace serves them all. "
                "Have the objective use its mapped args through jax.numpy alone, and not as shapes or in an `if`."
            )
        if self._saver is not None:
            self._saved, self._tiling = self._saver.read(results, self._tiling)
        self._deadline = time.monotonic() + (np.inf if plan.max_time is None else plan.max_time.allowed)
        with progress_bar() if plan.progress else contextlib.nullcontext(self._show) as self._show:
            try:
                for numbers in self._batches():
                    self._solve(numbers)
                    if plan.callback and plan.callback(self.best_so_far(), results.is_done.mean()):
                        break
            except _OutOfTime:
                self._note_unfinished(Status.TIME)
            finally:
                self._save(at_once=True)
        for warning in filter(None, [first.notice(), *self._warnings]):
            warn(warning)
        return results.presented(plan.runs is not None)

    def best_so_far(self) -> Result:
        """Return the results of the finished problems, and the best points of those under way."""
        self._note_unfinished(Status.INTERRUPTED)
        return self._results.presented(self._plan.runs is not None)

    def _tiling_of(self, job: Job) -> Tiling:
        hardware, runs = Hardware.of(self._slots[0]), len(self._results.is_done) * self._runs
        run_bytes = swarm_bytes(job.algorithm, job.start.size or job.start.capacity, job.problem.box.dim, job.dtype)
        width = hardware.tile_width(
            run_bytes + self._data_bytes, [runs], job.start.capacity * self._problems.first.bytes_a_point, fixed=True
        )
        if hardware.platform != "cpu" or (width > 1 and not job.monitor.stops_early):
            return Tiling(width)
        job_bytes = sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(job))  # which a stack repeats
        return Tiling(depth=int(np.clip(_STACK_BYTES // (run_bytes + job_bytes), 1, _DEEPEST)))

    @property
    def _data_bytes(self) -> int:
        return sum(array.nbytes // len(array) for array in self._problems.rows.arrays.values())

    def _batches(self) -> Iterator[np.ndarray]:
        """Yield the numbers of some problems at a time. Those that a checkpoint has under way come first."""
        lanes = self._tiling.width * self._tiling.depth * len(self._slots)
        size = lanes * (_TILES_A_SLOT if self._slots[0].platform == "cpu" else 1)
        size = max(min(size, _BATCH_BYTES // self._data_bytes), lanes) if self._problems.share_a_trace else 1
        left, size = np.flatnonzero(~self._results.is_done), -(-size // self._runs)
        yield from (left[first : first + size] for first in range(0, len(left), size))

    def _solve(self, numbers: np.ndarray) -> None:
        self._batch, by_themselves = {}, []
        for number in numbers.tolist():
            if isinstance(problem := self._problems.problem(number), Status):
                self._results.fail(number, problem, PROBES * (problem == Status.NO_FINITE_VALUE))
            elif problem is None:
                by_themselves.append(number)
            else:
                self._batch[number] = problem
        if self._batch:
            self._search()
            by_themselves += self._check()
        for number in by_themselves:
            self._solve_alone(number)
        self._after_chunk()

    def _search(self) -> None:
        """Do the runs of the batch."""
        job, first, runs, count = self._job, self._problems.first, self._runs, len(self._batch)
        self._rows = (np.array(list(self._batch))[:, None] * runs + np.arange(runs)).ravel()

        def own(problem: UserProblem) -> tuple[object, ...]:
            return problem.core(), job.start.replace(x0=problem.x0, x0_merits=problem.x0_merits())

        job = job.replace(problem=first.core())
        job = with_differences(job, list(map(own, self._batch.values())), np.arange(count).repeat(runs))  # type: ignore[arg-type]
        job = job.replace(start=job.start.replace(key=ByRun(np.asarray(job.start.key), self._rows % runs)))
        self._job_of_batch = job
        finished = run(
            job,
            Lanes(self._tiling, self._in_lanes()),
            None,
            [self],
            read=self._finish,
            slots=self._slots,
            compiler=self._compiler,
            check=self._after_chunk,
        )
        self._tiling, self._warnings[finished.warning] = finished.lanes.tiling, None

    def _in_lanes(self) -> np.ndarray:
        """Return the run in each lane. Stored tiles keep theirs, and a few runs are spread over all cores."""
        places, room = (
            {row: run for run, row in enumerate(self._rows.tolist())},
            self._tiling.width * self._tiling.depth,
        )
        stored = [rows for rows in self._saved.going if all(row in places for row in rows if row != EMPTY)]
        tiles = [[places.pop(row, EMPTY) for row in rows] for rows in stored]
        left = [run for row, run in places.items() if row not in self._saved.found]
        self._found |= {row: self._saved.found.pop(row) for row in places.keys() & self._saved.found.keys()}
        each = room if self._tiling.width > 1 else int(np.clip(len(left) // (4 * len(self._slots)), 1, room))
        tiles += [left[first : first + each] for first in range(0, len(left), each)]
        return np.array([tile + [EMPTY] * (room - len(tile)) for tile in tiles], int).ravel()

    def made(self, tile: Tile, runs: np.ndarray) -> None:
        rows = np.where(runs == EMPTY, EMPTY, self._rows[runs])
        waited = time.monotonic()
        tile.wait()
        with self._lock:
            waited, self._last_wait = max(waited, self._last_wait), time.monotonic()  # tiles may wait side by side
            self._deadline += self._last_wait - waited  # compiling is not searching
            self._going[tile] = rows
            stored = self._saved.going.pop(tuple(rows.tolist()), None)
        if stored is not None:
            tile.resume(jax.tree.unflatten(jax.tree.structure(tile.shapes), jax.tree.leaves(stored)))

    def _finish(self, tile: Tile, runs: np.ndarray) -> None:
        assert tile.progress is not None
        with precision(tile.dtype):
            progress = tile.progress if self._allowance is None else polished_in(tile, tile.progress, self._allowance)
        found = self._read(tile, progress)
        with self._lock:
            self._found |= found
            del self._going[tile]

    def _read(self, tile: Tile, progress: Progress) -> dict[int, Result]:
        """Return the result of each of a tile's runs, by row. It has an axis of one run."""
        rows, job, progress = self._going[tile], tile.job, jax.device_get(progress)
        if job.is_stack:  # whose swarms are read as the lanes of one tile
            progress = jax.tree.map(
                lambda array: (jax.numpy if isinstance(array, jax.Array) else np).moveaxis(array, 0, -1), progress
            )
            runs = np.where(rows == EMPTY, EMPTY, np.searchsorted(self._rows, rows))
            job = next(Lanes(Tiling(len(rows)), runs).jobs(self._job_of_batch))
        with precision(tile.dtype):
            found = joined([raw_result(job, progress)], len(rows), None)
        self._warnings[nan_warning(job.algorithm, progress.state)] = None
        fields = {name: field for name, field in vars(found).items() if field is not None}
        return {
            row: found.replace(**{name: field[lane : lane + 1] for name, field in fields.items()})
            for lane, row in enumerate(rows.tolist())
            if row != EMPTY
        }

    def _check(self) -> list[int]:
        """Hold the batch's results against the user's functions, and keep them. Return the problems that differ."""
        results, budget, wrong = self._results, self._plan.job.start.max_evaluations, list[int]()
        is_expensive = any(function.is_expensive for function in self._problems.first.functions)
        for place, (number, problem) in enumerate(self._batch.items()):
            rows = results.rows_of(number)
            found = functools.reduce(_joined, map(self._found.__getitem__, range(rows.start, rows.stop)))
            if wrong or not is_expensive or place in (0, len(self._batch) - 1):  # such a function compiles on each call
                found = confirmed(found, problem, budget)
            with self._lock:
                if Status.UNCONFIRMED in found.status:
                    wrong.append(number)
                else:
                    results.put_scaled(rows, found, problem)
                    results.is_done[number] = True
                for row in range(rows.start, rows.stop):
                    del self._found[row]
        return wrong

    def _solve_alone(self, number: int) -> None:
        """Solve a problem by a call of its own, which has a checkpoint of its own while it lasts."""
        self._after_chunk()
        path = None if self._plan.checkpoint is None else Path(f"{self._plan.checkpoint}.{number}")
        own = self._problems.rows.of(number) | {"checkpoint": path, "max_time": None}
        try:
            self._results.put_presented(number, self._alone(**own))
        except BaseException as error:
            if isinstance(so_far := getattr(error, "result", None), Result):
                self._results.put_presented(number, so_far)
            raise
        self._results.is_done[number] = True
        if path is not None:
            self._save(at_once=True)
            path.unlink(missing_ok=True)

    def _note_unfinished(self, status: Status) -> None:
        """Write the best points of the runs that are under way, or not yet checked, into the results."""
        with self._lock:
            found = dict(self._found)
            for tile in self._going:
                found |= {} if tile.progress is None else self._read(tile, tile.progress)
            for row, own in found.items():
                own = own.replace(status=np.where(own.status == Status.RUNNING, status, own.status))
                self._results.put_scaled(slice(row, row + 1), own, self._batch[row // self._runs])

    def _after_chunk(self) -> None:
        self._problems.first.raise_errors()
        done = self._results.is_done
        self._show((np.count_nonzero(done) + len(self._found) / self._runs) / len(done))
        self._save(at_once=False)
        if time.monotonic() > self._deadline and not done.all():
            raise _OutOfTime

    def _save(self, at_once: bool) -> None:
        if self._saver is not None and (at_once or self._saver.is_due):
            with self._lock:
                going = {tuple(rows.tolist()): tile.progress for tile, rows in self._going.items() if tile.progress}
                saved = Saved(self._saved.going | going, self._saved.found | self._found)
                self._saver.write(self._results, self._tiling, saved)


def _joined(first: Result, second: Result) -> Result:
    return jax.tree.map(lambda *fields: np.concatenate(fields), first, second)
