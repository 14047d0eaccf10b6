"""Does the runs of a sweep's tiles. An objective that fails costs its own cell, and no other."""

import contextlib
import dataclasses
import threading
import time
import traceback
from typing import NamedTuple

import jax
import numpy as np

from jqpso._core.types import Device
from jqpso._engine.devices import precision
from jqpso._engine.host_loop import HostLoop, HostTile
from jqpso._engine.tile import Tile
from jqpso._problem.checking import CALLS_AT_A_RESULT
from jqpso._problem.hosting import Mapper
from jqpso._sweep.jobs import Jobs, TilePlan
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.store.results import Rows


class Failure(NamedTuple):
    """What a cell's objective raised. `report` names the cell, and holds the traceback."""

    cell: Cell
    error: BaseException
    report: str

    @property
    def headline(self) -> str:
        """The report in one line."""
        return f"The cell {self.cell} failed: {type(self.error).__name__}: {str(self.error).partition(chr(10))[0]}"

    @classmethod
    def of(cls, cell: Cell, error: BaseException) -> "Failure":
        """Describe an error that has just been caught."""
        return cls(cell, error, f"The cell {cell} failed:\n{''.join(traceback.format_exception(error)).rstrip()}")


@dataclasses.dataclass
class Outcome:
    """What became of a tile. `notices` holds a warning for each objective whose trace its results belied."""

    rows: list[Rows] = dataclasses.field(default_factory=list)
    failures: list[Failure] = dataclasses.field(default_factory=list)
    notices: dict[str, str] = dataclasses.field(default_factory=dict)


class _AllFailed(Exception):
    """Ends a tile in which no run is left."""


@dataclasses.dataclass
class Runner:
    """Runs tiles, from any thread.

    Attributes:
        tried: Values that `try_out` has got, by cell and point, so that no run asks for them again.
        failed: The cells that need not be tried any more.
    """

    jobs: Jobs
    tried: dict[tuple[str, bytes], float] = dataclasses.field(default_factory=dict)
    failed: set[str] = dataclasses.field(default_factory=set)

    def try_out(self, cells: list[Cell], width: int, device: Device) -> Failure | None:
        """Call an objective in one cell after another until it gives a value. If it never does, say how it failed."""
        first = TilePlan(width, True, [(cells[0], np.arange(1))])
        with precision(self.jobs.header.dtype):
            points = next(HostLoop(self.jobs.tile_job(first), device, self.jobs.compiler, used=1).iteration(None))[0]
            trials = [(cells[0], x) for x in points[:1]] + [(cell, None) for cell in cells[1:]]
            failure = None
            for cell, x in trials + [(cells[0], x) for x in points[1:3]]:
                problem = self.jobs.problem(cell)
                x = problem.probe if x is None else x
                assert problem.objective is not None
                try:
                    with problem.objective.host.pool() as map_:
                        self.tried[cell.id, x.tobytes()] = problem.evaluate(x[None].copy(), map_)[0]
                    return None
                except (Exception, SystemExit) as error:
                    failure = failure or Failure.of(cell, error)
        return failure

    def run(self, plan: TilePlan, device: Device, cancelled: threading.Event | None = None) -> Outcome:
        """Do a tile's runs. Those whose results belie the objective's trace are done again, from Python."""
        outcome, plan = Outcome(), plan.without(self.failed)
        if not plan.shares:
            return outcome
        if plan.on_host:
            self._on_host(plan, device, cancelled, outcome, spent=0)
        elif (again := self._compiled(plan, device, cancelled, outcome)).shares:
            self._on_host(again, device, cancelled, outcome, spent=CALLS_AT_A_RESULT)
        return outcome

    def _compiled(
        self, plan: TilePlan, device: Device, cancelled: threading.Event | None, outcome: Outcome
    ) -> TilePlan:
        """Run a tile whose objective is in the loop, and return the runs that must be done again."""
        started, again = time.monotonic(), dataclasses.replace(plan, on_host=True, shares=[])
        problems = [self.jobs.problem(cell) for cell, _ in plan.shares]
        if any(problem.on_host for problem in problems):  # on a worker, it may be untraceable after all
            return dataclasses.replace(plan, on_host=True)
        tile = self.jobs.tile(plan, device)
        try:
            tile.run(cancelled)
        except (jax.errors.JaxRuntimeError, ValueError):  # from a callback, which Python can blame on its own cell
            if problems[0].objective is None:
                raise
            return dataclasses.replace(plan, on_host=True)
        rows, owners = _rows(plan, tile, started), plan.owners
        sound = np.ones(len(owners), bool)
        for owner, ((cell, runs), problem) in enumerate(zip(plan.shares, problems, strict=True)):
            if problem.objective is None:
                continue
            own = slice(first := owners.searchsorted(owner), first + len(runs))
            x, fun, budget = rows.columns["x"][own], rows.columns["fun"][own], cell.settings.get("max_evaluations")
            with self.jobs.user_code, precision(tile.dtype):
                sound[own] = problem.check_results(x, fun, np.ones(len(runs), bool), budget)
                if not sound[own].all():
                    again.shares.append((cell, runs[~sound[own]]))
                    if notice := problem.notice():
                        outcome.notices[cell.settings["function"]] = notice
        outcome.rows.append(rows.only(sound))
        return again

    def _on_host(
        self, plan: TilePlan, device: Device, cancelled: threading.Event | None, outcome: Outcome, spent: int
    ) -> None:
        owners, failed = plan.owners, np.zeros(len(plan.shares), bool)
        problems = [self.jobs.problem(cell) for cell, _ in plan.shares]
        assert problems[0].objective is not None

        def values_of(owner: int, points: np.ndarray, map_: Mapper) -> np.ndarray:
            cell = plan.shares[owner][0]
            if (known := self.tried.pop((cell.id, points[0].tobytes()), None)) is None:
                return problems[owner].evaluate(points, map_)
            return np.append(known, problems[owner].evaluate(points[1:], map_) if len(points) > 1 else [])

        def evaluate(points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
            values = np.full(len(points), np.nan)
            for owner in np.unique(owners[lanes]):
                try:
                    if not failed[owner]:
                        own = owners[lanes] == owner
                        values[own] = values_of(owner, points[own], map_)
                except (Exception, SystemExit) as error:
                    failed[owner], cell = True, plan.shares[owner][0]
                    if cell.id not in self.failed:
                        self.failed.add(cell.id)
                        outcome.failures.append(Failure.of(cell, error))
            if failed.all():
                raise _AllFailed
            return values

        with self.jobs.user_code, problems[0].objective.host.pool() as map_, contextlib.suppress(_AllFailed):
            failed[:] = [cell.id in self.failed for cell, _ in plan.shares]  # while this thread waited
            started, job = time.monotonic(), self.jobs.tile_job(plan, spent)
            tile = HostTile(job, device, self.jobs.compiler, len(owners), evaluate)
            tile.run(cancelled)
            outcome.rows.append(_rows(plan, tile, started).only(~failed[owners]))


def _rows(plan: TilePlan, tile: Tile, started: float) -> Rows:
    """Read a finished tile."""
    assert tile.progress is not None
    state, every, runs = tile.progress.state, tile.job.monitor.every, plan.runs

    def by_run(array: jax.Array) -> np.ndarray:
        return np.array(array)[None] if plan.width == 1 else np.moveaxis(np.asarray(array), -1, 0)[: len(runs)].copy()

    columns = {"run": runs, "fun": by_run(state.best_fun), "nfev": by_run(state.nfev), "x": by_run(state.best_x)}
    for name, curve in jax.tree.map(by_run, tile.progress.history).items():
        if every is not None:  # a run's curves stay at their last values from where it stopped
            last = -(-by_run(tile.progress.nit)[:, None] // every)
            curve = np.take_along_axis(curve, np.minimum(np.arange(-(-int(state.iterations) // every) + 1), last), 1)
        columns["history" if name == "fun" else f"history_{name}"] = curve
    if state.hits is not None:
        nfev, fun = by_run(state.hits.nfev), by_run(state.hits.fun)
        columns |= {"first_fun": fun[:, 0], "hits": nfev[:, 1:], "hits_fun": np.where(nfev, fun, np.nan)[:, 1:]}
    return Rows([plan.shares[owner][0].id for owner in plan.owners], columns, time.monotonic() - started)
