"""The calls of Python functions for `minimize` and `AskTell`. Each may be expensive, so none is wasted or lost."""

import contextlib
import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import numpy as np

from jqpso._core.algorithm import Search
from jqpso._core.problem import Screened
from jqpso._core.types import ArrayLike, PyTree
from jqpso._engine.host_loop import Answer, Question
from jqpso._engine.host_tile import Evaluator, StartOver
from jqpso._engine.job import MOST, Job
from jqpso._engine.monitor import Progress, Status
from jqpso._problem.hosting import Mapper, serially
from jqpso._problem.journal import Entry, Journal
from jqpso._problem.problem import UserProblem
from jqpso._solve.compiled import Compiled
from jqpso._solve.seen import Seen, SeenIntegers


class _OutOfTime(Exception):
    """Ends a batch of calls."""


@dataclasses.dataclass
class Batch:
    """A question that is being answered.

    Attributes:
        keys: What its points are known by.
        new: The rows of those that have not been seen before, and then the rows whose places other points take.
        rest, answer: The question about those rows, once the `host` constraints have moved them, and its answer so far.
        stand_ins: How many such other points there are.
        missing: The rows of `rest` whose values are still needed.
    """

    question: Question
    keys: Sequence[Hashable]
    stand_ins: int
    new: list[int]
    rest: Question
    answer: Answer
    missing: list[int]


class Evaluations(Evaluator):
    """Answers the questions of one tile, which holds all runs. Use it within `pools`.

    A point's value comes from the first of these that has it: the points that have been `Seen`, the `Journal` of this
    iteration, and a call. A checkpoint holds the last whole iteration, and both of those records.

    Args:
        compiled: The objective, unless Python has to call it.
        fills: Whether workers wait for whole batches, so that another point must take the place of one that is known.

    Attributes:
        whole: The progress after the last iteration that the time limit did not cut short.
        journal: The objective's values since.
    """

    def __init__(
        self, problem: UserProblem, job: Job, runs: int, compiled: Compiled | None, seen: Seen | None, fills: bool
    ) -> None:
        self._problem, self._compiled, self._seen = problem, compiled, seen
        self._of_an_iteration = [one for one in (seen, problem.hosted) if one is not None]  # which keep records of it
        self._map: Mapper = serially
        self._fills, self._stand_ins = fills and type(seen) is Seen and not problem.has_constraints, list[Entry]()
        # The default's iterations are planned to spend a budget, which they cannot do on points that are known.
        spends = job.algorithm.has(Search) and not job.monitor.until_converged
        self._fewest = (job.algorithm.sizing().fewest or 0) if spends else 0
        self._is_cut, self._spent, self._lock = False, np.zeros(runs, int), threading.Lock()
        self.whole: Progress | None = None
        self.journal = Journal()
        self.after_calls: Callable[[], None] = lambda: None
        if seen is not None and problem.known:
            x0 = zip(problem.x0, problem.x0_fun, strict=True)  # type: ignore[arg-type]
            seen.add([Entry(run, x, value) for x, value in x0 for run in range(runs)])
            seen.end_iteration()

    @contextlib.contextmanager
    def pools(self, is_out_of_time: Callable[[], bool] | None = None) -> Iterator[None]:
        """Start the workers. With a time limit they get one batch at a time, and none once it is reached."""

        def check(is_first_batch: bool = False) -> None:
            has_started = self.whole is not None or self.journal.entries or not is_first_batch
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
        batch = None
        with contextlib.suppress(_OutOfTime):
            if not self._is_cut:
                self._call(batch := self.open(question))
                self.after_calls()
                return self.close(batch)
        # The run is over, and only its best point and its count still matter.
        self._is_cut, costs = True, np.zeros(len(question.points), int)
        values = np.full((len(costs), *self._problem.value_shape), np.nan)
        if batch is None:
            return Answer(values, costs)
        batch.answer.costs[batch.missing] *= self._problem.hosted is not None
        if self._seen is None:
            return batch.answer
        own = len(batch.new) - batch.stand_ins
        self._stand_ins += map(Entry, batch.rest.lanes[own:], batch.rest.points[own:], batch.answer.values[own:])
        values[batch.new[:own]], costs[batch.new] = batch.answer.values[:own], batch.answer.costs
        return Answer(values, costs)

    def open(self, question: Question) -> Batch:
        """Start to answer a question: leave out the points that have been seen, and evaluate the `host` constraints."""
        keys, new, known, rest = list[Hashable](), list[int](), list[int](), question
        if (seen := self._seen) is not None:
            keys = list(seen.keys(question.lanes, question.points))
            new = sorted({key: row for row, key in reversed(list(enumerate(keys))) if seen.row(key) is None}.values())
            known = sorted({*range(len(keys))} - {*new}) if self._fills else []
            new += known
            rest = Question(question.points[new], question.lanes[new], question.feasible[new], question.left)
        if known:
            rest.points[-len(known) :] = self._near(question.points[known], int(question.left.sum()))
        rest, answer = _screened(self._problem, rest)
        return Batch(question, keys, len(known), new, rest, answer, np.flatnonzero(rest.feasible).tolist())

    def _near(self, points: np.ndarray, seed: int) -> np.ndarray:
        """Draw one real variable of each point afresh, as the default's probes do."""
        problem, random = (
            self._problem,
            np.random.default_rng([seed, 0 if self.whole is None else int(self.whole.nit.max())]),
        )
        start, integer = problem.core(on_host=True).init_box, problem.layout.integer
        is_real = (problem.box.width > 0) & (True if integer is None else ~integer)
        is_drawn = np.arange(start.dim) == (is_real * (1 + random.random(points.shape))).argmax(1)[:, None]
        box = jax.tree.map(lambda own, whole: np.where(start.width > 0, own, whole), start, problem.box)
        return np.where(is_drawn & is_real, box.lower + random.random(points.shape) * box.width, points)

    def missing(self, batch: Batch) -> np.ndarray:
        """Fill in the values that the journal has, and return the points `[n, dim]` whose values it lacks."""
        if found := self.journal.take(batch.rest.lanes, batch.rest.points, batch.missing):
            batch.answer.values[list(found)] = list(found.values())
            batch.missing = [row for row in batch.missing if row not in found]
        if batch.missing and self.whole is not None and self.journal.unused:  # which other steps have asked for
            raise StartOver(self._keep(self._with_entries(self.whole, self.journal.entries, rewind=True)))
        return batch.rest.points[batch.missing]

    def _call(self, batch: Batch) -> None:
        if not len(points := self.missing(batch)):
            return
        problem, rows, left = self._problem, batch.missing, set(batch.missing)
        problem.raise_errors()
        try:
            for i, value in (
                enumerate(self._compiled.values(points)) if self._compiled else problem.calls_at(points, self._map)
            ):
                self.journal.entries.append(Entry(int(batch.rest.lanes[rows[i]]), points[i], value))
                batch.answer.values[rows[i]] = value
                left.remove(rows[i])
        finally:
            batch.missing = list(left)

    def close(self, batch: Batch) -> Answer:
        """Return the answer to a question whose values are all there."""
        (points, lanes, feasible, _), answer, seen = batch.question, batch.answer, self._seen
        if seen is not None:
            columns = [answer.values, *(() if answer.screened is None else answer.screened[1:])]
            own = len(batch.new) - batch.stand_ins
            seen.new.update(zip((batch.keys[row] for row in batch.new[:own]), np.column_stack(columns), strict=False))
            self._stand_ins += map(Entry, batch.rest.lanes[own:], batch.rest.points[own:], answer.values[own:])
            rows, calls = np.array(list(map(seen.row, batch.keys))), np.zeros(len(points), int)
            calls[batch.new] = answer.costs
            values, rest = np.hsplit(rows, [math.prod(shape := self._problem.value_shape)])
            screened = Screened(points, rest[:, 0], rest[:, 1:]) if rest.size else None  # type: ignore[arg-type]
            answer = Answer(values.reshape(-1, *shape), seen.costs(lanes, batch.keys, calls) * feasible, screened)
        self._spent += np.bincount(lanes, answer.costs, len(self._spent)).astype(int)
        return answer

    def after(self, progress: Progress) -> Progress:
        was_running = True if self.whole is None else self.whole.status == Status.RUNNING
        if isinstance(seen := self._seen, SeenIntegers) and not self._is_cut:
            progress = self._topped_up(progress, seen)
            is_over = np.reshape(list(map(seen.is_exhausted, range(len(self._spent)))), progress.status.shape)
            progress = _stopped(progress, was_running & is_over, Status.EXHAUSTED)
        if self._stand_ins:  # which have been counted in the place of the points that were known
            progress = with_calls(
                progress, self._stand_ins, np.zeros(len(self._stand_ins), int), self._problem.maximize
            )
        if unused := self.journal.unused:
            progress = self._with_entries(progress, unused, rewind=False)
        return _stopped(progress, was_running, Status.TIME) if self._is_cut else self._keep(progress)

    def _keep(self, progress: Progress) -> Progress:
        """Make a progress the one to carry on from."""
        with self._lock:
            self.whole, self.journal, self._spent[:], self._stand_ins = progress, Journal(), 0, []
            for one in self._of_an_iteration:
                one.end_iteration()
        return progress

    def rewind(self) -> None:
        """Get ready for the iteration after `whole` to be done again."""
        self.journal, self._spent[:], self._stand_ins = Journal(self.journal.entries), 0, []
        for one in self._of_an_iteration:
            one.rewind()

    def _with_entries(self, progress: Progress, entries: list[Entry], rewind: bool) -> Progress:
        """Take in values that the algorithm has not asked for."""
        if rewind:
            self.rewind()
        if (seen := self._seen) is not None and self._problem.hosted is None:
            seen.add(entries)
        return with_calls(progress, entries, np.ones(len(entries), int), self._problem.maximize)

    def _topped_up(self, progress: Progress, seen: SeenIntegers) -> Progress:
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
            progress, list(map(Entry, lanes, points, answer.values)), answer.costs, self._problem.maximize
        )

    def saved(self) -> tuple[Progress | None, dict[str, PyTree]]:
        """Return `whole`, and what a checkpoint holds beside it. Any thread may call this at any time."""
        with self._lock:
            journals = [] if self._problem.hosted is None else self._problem.hosted.journals
            since = {"pending": self.journal.columns(), "constraints": [journal.columns() for journal in journals]}
            return self.whole, since | {"seen": self._seen and self._seen.saved()}

    def restore(self, progress: Progress | None, saved: dict[str, PyTree]) -> None:
        """Undo `saved`."""
        self.whole, self.journal = progress, Journal.of(saved.get("pending", ()))
        if self._problem.hosted is not None and saved.get("constraints"):
            self._problem.hosted.journals = list(map(Journal.of, saved["constraints"]))
        if self._seen is not None and saved.get("seen") is not None:
            self._seen.restore(saved["seen"])


def _screened(problem: UserProblem, question: Question) -> tuple[Question, Answer]:
    """Evaluate the `host` constraints. Return what is left to ask the objective, and the answer without its values."""
    points, lanes, feasible, left = question
    values = np.full((len(points), *problem.value_shape), np.nan)
    if problem.hosted is None:
        return question, Answer(values, feasible.astype(int))
    # A point that violates a free constraint is not simulated.
    points, violation = points.copy(), np.zeros(len(points)) if feasible.all() else problem.screen(points).violation
    outputs, costs = np.full((len(points), len(problem.hosted.limits.lower)), np.nan), np.zeros(len(points), int)
    if feasible.any():
        found, costs[feasible] = problem.hosted.screened(points[feasible], lanes[feasible], left, problem.screen)
        points[feasible], violation[feasible], outputs[feasible] = found  # type: ignore[index]
    rest = question._replace(points=points, feasible=feasible & (violation == 0))
    return rest, Answer(values, costs, Screened(points, violation, outputs))  # type: ignore[arg-type]


def with_calls(progress: Progress, calls: list[Entry], costs: np.ndarray, maximize: bool) -> Progress:
    """Count some calls that the algorithm has not seen, and let their points compete for the best."""
    state, sign = progress.state, -1 if maximize else 1
    x, fun, nfev = (np.array(field) for field in (state.best_x, state.best_fun, state.nfev))
    for (lane, point, value), cost in zip(calls, costs, strict=True):
        nfev.reshape(-1)[lane] += cost
        if not np.ndim(value) and sign * value < fun.reshape(-1)[lane]:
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
