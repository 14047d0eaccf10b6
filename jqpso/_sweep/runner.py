"""Does the runs of a sweep's tiles. An objective that fails costs its own cell, and no other."""

import contextlib
import dataclasses
import threading
import time
import traceback
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jqpso._core.mistakes import nan_warning
from jqpso._core.types import Device
from jqpso._engine.devices import by_default_on, host_device, precision
from jqpso._engine.host_loop import Answer, HostLoop, Question, Turn
from jqpso._engine.host_tile import Evaluator, HostTile
from jqpso._engine.tile import Tile, TooWide
from jqpso._problem.changes import Changes, Evidence, changes
from jqpso._problem.checking import CALLS_AT_A_RESULT
from jqpso._problem.hosting import Mapper
from jqpso._sweep.jobs import Jobs
from jqpso._sweep.rows import Columns, columns_of, rows_of, with_samples
from jqpso._sweep.solvers import SolverRun
from jqpso._sweep.spec.cells import Cell, is_solver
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
class _Calling(Evaluator):
    """Answers with `evaluate(points [n, dim], lanes [n])`."""

    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def answer(self, question: Question) -> Answer:
        return question.answered(self.evaluate(question.points[question.feasible], question.lanes[question.feasible]))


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
            loop = HostLoop(self.jobs.tile_job(first), device, self.jobs.compiler, used=1)
            turn = loop.begin(None)
            assert isinstance(turn, Turn)
            points = turn.question.points[turn.question.feasible]
            others = [(cell, None) for cell in cells[1:] if not self.jobs.problem(cell).is_decoded]
            trials = [(cells[0], x) for x in points[:1]] + others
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

    def compare(self, cases: list[tuple[Cell, Evidence]]) -> list[Changes]:
        """Call the functions of some cells' problems at stored points. Stop at the first that has changed."""
        found = [Changes() for _ in cases]
        with self.jobs.user_code, precision(self.jobs.header.dtype), by_default_on(self.jobs.device):
            for i, (cell, evidence) in enumerate(cases):
                found[i] = changes(self.jobs.problem(cell), evidence)
                if found[i].change:
                    break
        return found

    def run(self, plan: TilePlan, device: Device, cancelled: threading.Event | None = None) -> Outcome:
        """Do a tile's runs. Those whose results do not match the objective's trace are done again, from Python."""
        outcome = Outcome()
        with by_default_on(self.jobs.device):
            self._run(plan.without(self.failed), device, cancelled, outcome)
        return outcome

    def _run(self, plan: TilePlan, device: Device, cancelled: threading.Event | None, outcome: Outcome) -> None:
        if not plan.shares:
            return
        if is_solver(first := plan.shares[0][0].settings):
            return self._with_a_solver(plan, cancelled, outcome)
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
        started, problems = time.monotonic(), list({self.jobs.problem(cell): None for cell, _ in plan.shares})
        if any(problem.on_host for problem in problems):  # on a worker, it may be untraceable after all
            return plan
        tile, objective = self.jobs.tile(plan, device), problems[0].objective
        tile.after_stretch = problems[0].raise_errors
        try:
            tile.run(cancelled)
        except Exception as error:
            if problems[0].has_raised(error):
                self._fail(plan, error, outcome)
                return dataclasses.replace(plan, shares=[])
            calls_python = objective and objective.traced and objective.traced.program.fingerprint.objects
            if not calls_python or not isinstance(error, jax.errors.JaxRuntimeError | ValueError):
                raise
            return plan  # Python can blame the error of a callback on its own cell
        return self._keep(plan, self._read(plan, tile, outcome), started, outcome)

    def _read(self, plan: TilePlan, tile: Tile, outcome: Outcome) -> Columns:
        assert tile.progress is not None
        if warning := nan_warning(tile.job.algorithm, tile.progress.state):
            outcome.notices[warning] = warning
        return columns_of(self.jobs, plan, tile)

    def _keep(self, plan: TilePlan, columns: Columns, started: float, outcome: Outcome) -> TilePlan:
        """Add a tile's results to an outcome, and return the runs that Python must do again."""
        rows, sound = rows_of(self.jobs, plan, columns, time.monotonic() - started)
        unsound, again = np.unique(plan.owners[~sound]), dataclasses.replace(plan, shares=[])
        for cell, runs in ((plan.shares[i][0], plan.runs[~sound & (plan.owners == i)]) for i in unsound):
            problem = self.jobs.problem(cell)
            wrong = [own for own in problem.functions if own.traced and own.mismatch and own is not problem.objective]
            if wrong or plan.on_host:
                own = (wrong or problem.functions)[0]
                error = ValueError(f"The trace of {own.name} is wrong: {own.mismatch}. Wrap it in jqpso.host(fun).")
                self._fail(dataclasses.replace(plan, shares=[(cell, runs)]), error, outcome)
                continue
            again.shares.append((cell, runs))
            if notice := problem.notice():
                outcome.notices[cell.settings["function"]] = notice
        has_failed = np.array([cell.id in self.failed for cell, _ in plan.shares])[plan.owners] & plan.on_host
        outcome.rows.append(
            with_samples(self.jobs, plan, rows if (kept := sound & ~has_failed).all() else rows.only(kept))
        )
        return again

    def _fail(self, plan: TilePlan, error: BaseException, outcome: Outcome) -> None:
        for cell, _ in plan.shares:
            if cell.id not in self.failed:
                self.failed.add(cell.id)
                outcome.failures.append(Failure.of(cell, error))

    def _with_a_solver(self, plan: TilePlan, cancelled: threading.Event | None, outcome: Outcome) -> None:
        """Do a plan's one run. Solvers run one at a time, since they may draw from global generators."""
        ((cell, (run,)),) = plan.shares
        plan = dataclasses.replace(plan, on_host=self.jobs.problem(cell).on_host)
        try:
            while plan.shares:
                started, solver = time.monotonic(), SolverRun(self.jobs, cell, run, plan.on_host, cancelled)
                with self.jobs.user_code:
                    if cell.id in self.failed:  # while this thread waited
                        return
                    columns = solver.columns()
                plan = dataclasses.replace(self._keep(plan, columns, started, outcome), on_host=True)
        except InterruptedError:
            raise
        except (Exception, SystemExit) as error:
            self._fail(plan, error, outcome)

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
                    failed[owner] = True
                    self._fail(dataclasses.replace(plan, shares=[plan.shares[owner]]), error, outcome)
            if failed.all():
                raise _AllFailed
            return values

        with self.jobs.user_code, problems[0].objective.host.pool() as map_, contextlib.suppress(_AllFailed):
            failed[:] = [cell.id in self.failed for cell, _ in plan.shares]  # while this thread waited
            started, job = time.monotonic(), self.jobs.tile_job(plan, spent)
            tile = HostTile(job, host_device(self.jobs.device), self.jobs.compiler, len(owners), _Calling(evaluate))
            tile.run(cancelled)
            try:
                problems[0].raise_errors()
            except Exception as error:  # of a constraint, at points that were all taken for infeasible
                self._fail(plan, error, outcome)
            else:
                self._keep(plan, self._read(plan, tile, outcome), started, outcome)
