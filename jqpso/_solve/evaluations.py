"""The calls that `minimize` makes to Python functions. Each may be expensive, so none is wasted or lost."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from jqpso._core.algorithm import Search
from jqpso._core.problem import Screened
from jqpso._core.types import ArrayLike, PyTree
from jqpso._engine.host_loop import Answer, Question
from jqpso._engine.host_tile import Evaluator
from jqpso._engine.job import MOST, Job
from jqpso._engine.monitor import Progress, Status
from jqpso._problem.hosting import Mapper
from jqpso._problem.problem import UserProblem
from jqpso._solve.compiled import Compiled
from jqpso._solve.seen import Seen


class _OutOfTime(Exception):
    """Ends a batch of calls."""


def answered(problem: UserProblem, question: Question) -> tuple[Question, Answer]:
    """Evaluate the `host` constraints. Return what is left to ask the objective, and the answer without its values."""
    points, lanes, feasible, left = question
    answer = question.answered(np.full(feasible.sum(), np.nan))
    if problem.hosted is None:
        return question, answer
    # A point that violates a free constraint is not simulated.
    points, violation = points.copy(), np.zeros(len(points)) if feasible.all() else problem.screen(points).violation
    outputs, costs = np.full((len(points), len(problem.hosted.limits.lower)), np.nan), np.zeros(len(points), int)
    if feasible.any():
        found, costs[feasible] = problem.hosted.screened(points[feasible], lanes[feasible], left, problem.screen)
        points[feasible], violation[feasible], outputs[feasible] = found  # type: ignore[index]
    screened = Screened(points, violation, outputs)  # type: ignore[arg-type]
    return question._replace(points=points, feasible=feasible & (violation == 0)), Answer(
        answer.values, costs, screened
    )


class Evaluations(Evaluator):
    """Answers the questions of one tile, which holds all runs. Use it within `pools`.

    A checkpoint holds the last whole iteration and the values that have come since. The same steps then ask for the
    same points, and get those values back without a call.

    Args:
        compiled: The objective, unless Python has to call it.
        repeats: Whether to call the objective again at a point of integers.

    Attributes:
        whole: The progress after the last iteration that the time limit did not cut short.
        pending: The run, the point and the value of each call since.
        after_calls: Is called after each question.
    """

    def __init__(self, problem: UserProblem, job: Job, runs: int, compiled: Compiled | None, repeats: bool) -> None:
        self._problem, self._compiled = problem, compiled
        self._map: Mapper = map
        self._seen = Seen(problem, runs) if not repeats and Seen.suits(problem) else None
        # The default's iterations are planned to spend a budget, which they cannot do on points that are known.
        spends = job.algorithm.has(Search) and not job.monitor.until_converged
        self._fewest = (job.algorithm.sizing().fewest or 0) if spends else 0
        self._stored: dict[tuple[int, bytes], list[float]] = collections.defaultdict(list)
        self._is_cut, self._spent = False, np.zeros(runs, int)
        self.whole: Progress | None = None
        self.pending: list[tuple[int, np.ndarray, float]] = []
        self.after_calls: Callable[[], None] = lambda: None

    @contextlib.contextmanager
    def pools(self, is_out_of_time: Callable[[], bool] | None) -> Iterator[None]:
        """Start the workers. With a time limit they get one batch at a time, and none once it is reached."""

        def check(is_first_batch: bool = False) -> None:
            has_started = self.whole is not None or self.pending or not is_first_batch
            if is_out_of_time is not None and has_started and is_out_of_time():
                raise _OutOfTime

        # The constraints wait for the objective's first batch, so that even the shortest run has a result.
        batches = itertools.count()
        of_objective, of_constraints = (lambda: check(not next(batches))), (lambda: check(is_first_batch=True))
        with contextlib.ExitStack() as stack:
            if self._compiled is None and (objective := self._problem.objective) is not None:
                self._map = stack.enter_context(objective.host.pool(is_out_of_time and of_objective))
            if self._problem.hosted is not None:
                stack.enter_context(self._problem.hosted.pools(is_out_of_time and of_constraints))
            yield

    def answer(self, question: Question) -> Answer:
        answer = self._called(question) if self._seen is None else self._called_once(question, self._seen)
        self._spent += np.bincount(question.lanes, answer.costs, len(self._spent)).astype(int)
        self.after_calls()
        return answer

    def _called(self, question: Question) -> Answer:
        answer = Answer(np.full(len(question.points), np.nan), np.zeros(len(question.points), int))
        if self._is_cut:
            return answer
        rows, values = list[int](), list[float | None]()
        try:
            (points, lanes, feasible, _), answer = answered(self._problem, question)
            rows, values = self._stored_first(np.flatnonzero(feasible).tolist(), lanes, points)
            if (new := rows[len(values) :]) and self._compiled is not None:
                values += self._compiled.values(points[new]).tolist()
            elif new:
                self._problem.evaluate(points[new], self._map, values)
        except _OutOfTime:
            self._is_cut = True
            answer = answer._replace(costs=answer.costs.astype(int))
            answer.costs[rows[len(values) :]] *= self._problem.hosted is not None
        finally:
            known = zip(rows, values, strict=False)
            self.pending += [(lanes[row], points[row], value) for row, value in known if value is not None]
        answer.values[rows[: len(values)]] = values
        return answer

    def _stored_first(
        self, rows: list[int], lanes: np.ndarray, points: np.ndarray
    ) -> tuple[list[int], list[float | None]]:
        """Move the rows whose values came with a checkpoint to the front. Return all rows, and those values."""
        if not self._stored:
            return rows, []
        stored = {row: self._stored.get((lanes[row], points[row].tobytes())) for row in rows}
        found = {row: values.pop(0) for row, values in stored.items() if values}
        return [*found, *(row for row in rows if row not in found)], list(found.values())

    def _called_once(self, question: Question, seen: Seen) -> Answer:
        keys = seen.keys(question.points)
        new = sorted({key: row for row, key in reversed(list(enumerate(keys))) if key not in seen.rows}.values())
        found = self._called(Question._make([*(field[new] for field in question[:-1]), question.left])) if new else None
        if found is not None and self._is_cut:  # the run is over, and only its best point and its count still matter
            values, costs = np.full(len(keys), np.nan), np.zeros(len(keys), int)
            values[new], costs[new] = found[:2]
            return Answer(values, costs)
        if found is not None:
            columns = [found.values, *(() if found.screened is None else found.screened[1:])]
            seen.rows.update(zip((keys[row] for row in new), np.column_stack(columns), strict=True))
        rows = np.array([seen.rows[key] for key in keys])
        costs = np.array([seen.visit(lane, key) for lane, key in zip(question.lanes, keys, strict=True)])
        screened = Screened(question.points, rows[:, 1], rows[:, 2:]) if rows.shape[1] > 1 else None  # type: ignore[arg-type]
        return Answer(rows[:, 0], costs & question.feasible, screened)

    def after(self, progress: Progress) -> Progress:
        was_running = True if self.whole is None else self.whole.status == Status.RUNNING
        if self._seen is not None and not self._is_cut:
            progress = self._topped_up(progress, self._seen)
            is_over = np.reshape(list(map(self._seen.is_exhausted, range(len(self._spent)))), progress.status.shape)
            progress = _stopped(progress, was_running & is_over, Status.EXHAUSTED)
        if self._is_cut:
            return _stopped(progress, was_running, Status.TIME)
        self.whole, self.pending, self._spent[:] = progress, [], 0
        self._stored.clear()
        for one in (self._seen, self._problem.hosted):
            if one is not None:
                one.end_iteration()
        return progress

    def _topped_up(self, progress: Progress, seen: Seen) -> Progress:
        """Try unseen points near the best of each run whose iteration has had too few new ones."""
        if self.whole is None:  # the first points are no iteration
            return progress
        state = progress.state
        left = np.ravel((MOST if state.max_evaluations is None else state.max_evaluations) - state.nfev)
        counts = np.minimum(self._fewest - self._spent, left) * np.isin(progress.status, (0, Status.ITERATIONS)).ravel()
        best = np.reshape(state.best_x, (state.dim, -1)).T
        found = {run: seen.unseen(run, best[run], counts[run]) for run in np.flatnonzero(counts > 0).tolist()}
        if not (lanes := [run for run, points in found.items() for _ in points]):
            return progress
        points, violation, _ = self._problem.screen(np.concatenate(list(found.values())))
        feasible = np.ones(len(lanes), bool) if violation is None else violation == 0
        answer = self.answer(Question(points, np.array(lanes), feasible, left))  # type: ignore[arg-type]
        return with_calls(
            progress, list(zip(lanes, points, answer.values, strict=True)), answer.costs, self._problem.maximize
        )

    def saved(self) -> dict[str, PyTree]:
        """Return what a checkpoint holds beside `whole`."""
        stored = (
            (lane, np.frombuffer(x, self._problem.box.lower.dtype), own) for (lane, x), own in self._stored.items()
        )
        calls = self.pending + [(lane, x, value) for lane, x, values in stored for value in values]
        return {"pending": tuple(map(np.array, zip(*calls, strict=True))), "seen": self._seen and self._seen.saved()}

    def restored(self, progress: Progress | None, saved: dict[str, PyTree], is_same: bool) -> Progress | None:
        """Carry on from a checkpoint. Unless the steps will be the same, its last values are taken in at once."""
        calls = list(zip(*saved.get("pending", ()), strict=True))
        if self._seen is not None and saved.get("seen") is not None:
            self._seen.restore(saved["seen"])
        if is_same or progress is None:
            for lane, point, value in calls:
                self._stored[lane, point.tobytes()].append(float(value))
        else:
            progress = with_calls(progress, calls, np.ones(len(calls), int), self._problem.maximize)
            for lane, point, value in calls if self._seen is not None and self._problem.hosted is None else ():
                self._seen.rows[key := self._seen.keys(point[None])[0]] = np.array([value])  # type: ignore[union-attr]
                self._seen.visit(lane, key)  # type: ignore[union-attr]
        self.whole = progress
        return progress


def with_calls(
    progress: Progress, calls: list[tuple[int, np.ndarray, float]], costs: np.ndarray, maximize: bool
) -> Progress:
    """Count some calls that the algorithm has not seen, and let their points compete for the best."""
    state, sign = progress.state, -1 if maximize else 1
    x, fun, nfev = (np.array(field) for field in (state.best_x, state.best_fun, state.nfev))
    for (lane, point, value), cost in zip(calls, costs, strict=True):
        nfev.reshape(-1)[lane] += cost
        if sign * value < fun.reshape(-1)[lane]:
            x.reshape(len(x), -1)[:, lane], fun.reshape(-1)[lane] = point, sign * value
    return progress.replace(state=state.replace(best_x=x, best_fun=fun, nfev=nfev))


def _stopped(progress: Progress, where: ArrayLike | bool, status: Status) -> Progress:
    """Give some runs a reason to stop, unless they have reached their target."""
    if not np.any(where := where & (progress.status != Status.TARGET)):
        return progress
    state, statuses = progress.state, np.where(where, status, progress.status).astype(np.int32)
    if state.max_evaluations is not None:  # as the monitor has it: a run that has stopped has nothing left to spend
        state = state.replace(max_evaluations=np.where(where, state.nfev, state.max_evaluations))
    return progress.replace(state=state, status=statuses)
