"""Does the runs of a sweep's tiles. An objective that fails costs its own cell, and no other."""

import collections
import contextlib
import dataclasses
import threading
import time
import traceback
from typing import NamedTuple

import jax
import numpy as np

from jqpso._core.types import Device
from jqpso._engine.devices import by_default_on, host_device, precision
from jqpso._engine.host_loop import HostLoop, HostTile
from jqpso._engine.tile import Tile, TooWide
from jqpso._problem.checking import CALLS_AT_A_RESULT
from jqpso._problem.hosting import Mapper
from jqpso._sweep.jobs import Jobs
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.store.results import Rows
from jqpso._sweep.tiles import Layout, TilePlan, tiles_of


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
    """What became of a tile. `notices` holds warnings, by the objective or the matter that they are about."""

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
        narrower: What takes the place of a layout that has proved too wide for a function.
    """

    jobs: Jobs
    tried: dict[tuple[str, bytes], float] = dataclasses.field(default_factory=dict)
    failed: set[str] = dataclasses.field(default_factory=set)
    narrower: dict[tuple[Layout, str, int], Layout] = dataclasses.field(default_factory=dict)

    def try_out(self, cells: list[Cell], width: int) -> Failure | None:
        """Call an objective in one cell after another until it gives a value. If it never does, say how it failed."""
        first, device = TilePlan(Layout(width), True, [(cells[0], np.arange(1))]), host_device(self.jobs.device)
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
        """Do a tile's runs. Those whose results do not match the objective's trace are done again, from Python."""
        outcome = Outcome()
        with by_default_on(self.jobs.device):
            self._run(plan.without(self.failed), device, cancelled, outcome)
        return outcome

    def _run(self, plan: TilePlan, device: Device, cancelled: threading.Event | None, outcome: Outcome) -> None:
        if not plan.shares:
            return
        first = plan.shares[0][0].settings
        if layout := self.narrower.get(key := (plan.layout, first["function"], first["dim"])):
            for narrow in tiles_of(plan.shares, self.jobs.seeds, layout, plan.on_host):
                self._run(narrow, device, cancelled, outcome)
            return
        try:
            again = plan if plan.on_host else self._compiled(plan, device, cancelled, outcome)
        except TooWide as error:
            if plan.layout.width == 1:
                raise
            self.narrower[key] = plan.layout.narrower(error.times)
            outcome.notices |= {} if error.is_foreseen else {"memory": error.warning}
        else:
            for tile in tiles_of(again.shares, self.jobs.seeds, Layout(plan.layout.width), on_host=True):
                self._on_host(tile, cancelled, outcome, spent=0 if again is plan else CALLS_AT_A_RESULT)
            return
        self._run(plan, device, cancelled, outcome)  # once the error has let go of the wide tile's memory

    def _compiled(
        self, plan: TilePlan, device: Device, cancelled: threading.Event | None, outcome: Outcome
    ) -> TilePlan:
        """Run a tile whose objective is in the loop. Return the runs that Python must do again, or else `plan`."""
        started, owners = time.monotonic(), collections.defaultdict(list)
        for owner, (cell, _) in enumerate(plan.shares):
            owners[self.jobs.problem(cell)].append(owner)
        if any(problem.on_host for problem in owners):  # on a worker, it may be untraceable after all
            return plan
        tile, objective = self.jobs.tile(plan, device), next(iter(owners)).objective
        try:
            tile.run(cancelled)
        except (jax.errors.JaxRuntimeError, ValueError):  # from a callback, which Python can blame on its own cell
            if objective is None or objective.traced is None or not objective.traced.program.fingerprint.objects:
                raise
            return plan
        rows, sound = self._rows(plan, tile, started), np.ones(len(plan.runs), bool)
        for problem, own_shares in owners.items() if objective else ():
            own, settings = np.isin(plan.owners, own_shares), plan.shares[own_shares[0]][0].settings
            x, fun = rows.columns["x"][own], rows.columns["fun"][own]
            with self.jobs.user_code, precision(tile.dtype):
                sound[own] = problem.check_results(x, fun, np.ones(len(x), bool), settings.get("max_evaluations"))
                if not sound[own].all() and (notice := problem.notice()):
                    outcome.notices[settings["function"]] = notice
            rows.columns["x"][own], rows.columns["fun"][own] = x, fun  # which the check may have mended
        outcome.rows.append(rows if sound.all() else rows.only(sound))
        unsound = np.unique(plan.owners[~sound])
        return dataclasses.replace(
            plan, shares=[(plan.shares[i][0], plan.runs[~sound & (plan.owners == i)]) for i in unsound]
        )

    def _on_host(self, plan: TilePlan, cancelled: threading.Event | None, outcome: Outcome, spent: int) -> None:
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
            tile = HostTile(job, host_device(self.jobs.device), self.jobs.compiler, len(owners), evaluate)
            tile.run(cancelled)
            outcome.rows.append(self._rows(plan, tile, started).only(~failed[owners]))

    def _rows(self, plan: TilePlan, tile: Tile, started: float) -> Rows:
        """Read a finished tile."""
        assert tile.progress is not None
        state, every, (width, _, depth) = tile.progress.state, tile.job.monitor.every, plan.layout
        tiles, lanes = np.divmod(plan.lanes(self.jobs.seeds), width)

        def by_run(array: jax.Array) -> np.ndarray:
            stack = np.asarray(array) if depth > 1 else np.asarray(array)[None]
            return (stack if width > 1 else stack[..., None])[tiles, ..., lanes]

        columns = {
            "run": plan.runs,
            "fun": by_run(state.best_fun),
            "nfev": by_run(state.nfev),
            "x": by_run(state.best_x),
        }
        if every is not None:  # a run's curves stay at their last values from where it stopped
            last, iterations = (
                -(-by_run(tile.progress.nit)[:, None] // np.max(every)),
                np.max(tile.job.start.iterations),
            )
            samples = np.minimum(np.arange(-(-iterations // np.max(every)) + 1), last)
        for name, curve in jax.tree.map(by_run, tile.progress.history).items():
            curve = curve if every is None else np.take_along_axis(curve, samples, 1)
            columns["history" if name == "fun" else f"history_{name}"] = curve
        if state.hits is not None:
            nfev, fun = by_run(state.hits.nfev), by_run(state.hits.fun)
            columns |= {"first_fun": fun[:, 0], "hits": nfev[:, 1:], "hits_fun": np.where(nfev, fun, np.nan)[:, 1:]}
        cells = [cell.id for cell, runs in plan.shares for _ in range(len(runs))]
        return Rows(cells, columns, time.monotonic() - started)
