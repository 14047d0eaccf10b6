"""The loop turned inside out: it hands points to Python, and waits for their values."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._core.algorithm import Follow, Search, Trial
from jqpso._core.loop import scatter
from jqpso._core.problem import Screened
from jqpso._core.stages import MOVE, START, Cursor, part_stages
from jqpso._core.types import Device, PyTree
from jqpso._engine.compiler import Compiler, Executable
from jqpso._engine.devices import precision
from jqpso._engine.job import MOST, Job, as_array
from jqpso._engine.monitor import Monitor, Status
from jqpso._engine.packing import Packed, pack


class Question(NamedTuple):
    """The points that a stage wants.

    Attributes:
        points: `[n, dim]`
        lanes: `[n]` The run of each.
        feasible: `[n]` Whether it meets the constraints that the loop evaluates. Only then is its value needed.
        left: `[lane]` The evaluations that each run may still spend.
    """

    points: np.ndarray
    lanes: np.ndarray
    feasible: np.ndarray
    left: np.ndarray

    def answered(self, values: np.ndarray) -> "Answer":
        """Return the answer that gives the values of the feasible points, at one evaluation each."""
        everywhere = np.full(len(self.points), np.nan)
        everywhere[self.feasible] = values
        return Answer(everywhere, self.feasible)


class Answer(NamedTuple):
    """What Python has found out about the points of a question.

    Attributes:
        values: `[n]` NaN where there is none.
        costs: `[n]` The evaluations that each counts as.
        screened: If Python evaluates constraints: the points as it has moved them, their whole violations, and the
            outputs of its own constraints.
    """

    values: np.ndarray
    costs: np.ndarray
    screened: Screened | None = None


class Turn(NamedTuple):
    """Where an iteration waits for an answer. Answering does not change it, so it can be answered again.

    Attributes:
        before: The progress before the iteration, or None before the first evaluation.
        stages: Those of the iteration in their order, and `place` the one that asks.
        asked: What its answer will need.
        rows: Of each point of the question, among all that the stage has room for.
    """

    question: Question
    before: Packed | None
    stages: list[int]
    place: int
    asked: Packed
    rows: np.ndarray
    room: int


class Over(NamedTuple):
    """The end of an iteration: the new progress, and whether any run goes on."""

    progress: Packed
    goes_on: bool


# The monitor, and the progress before the iteration. Only the kernel that ends an iteration gets them, so that the
# other kernels serve every stopping rule.
_End = tuple[Packed, Packed | None] | None


def _ask(stage: int, job: Job, cursor: Cursor) -> tuple[Packed, Array]:
    """Return what the answer will need, and the question `[n + 1, dim + 1, *batch]`: each point, and a flag.

    The flag is 1 if the point's value is needed, -1 if it is infeasible, and 0 if it is not wanted. The last row holds
    the evaluations that are left, and for its flag whether the stage is due.
    """
    cursor, proposal = job.stages.propose(stage, cursor)
    screened, state = job.problem.fun.screen(proposal.points), cursor.state
    flag = proposal.wanted * (1 if screened.violation is None else jnp.where(screened.violation == 0, 1, -1))
    left = jnp.full_like(state.nfev, MOST) if state.max_evaluations is None else state.max_evaluations - state.nfev
    is_due = job.stages.is_due(stage, cursor) if stage in part_stages(job.algorithm, Search) else left >= 0
    rows = jnp.concatenate([screened.points, jnp.broadcast_to(left.astype(job.dtype), (1, *state.best_x.shape))])
    flags = jnp.concatenate([flag.astype(job.dtype), is_due[None].astype(job.dtype)])
    kept = (None if screened.points is proposal.points else screened.points, *screened[1:])
    return pack((cursor, proposal, kept)), jnp.concatenate([rows, flags[:, None]], 1)


def _open(stage: int, packed_job: Packed, packed_progress: Packed | None) -> PyTree:
    """Start an iteration, and ask its first question."""
    job, progress = packed_job.unpack(), None if packed_progress is None else packed_progress.unpack()
    cursor = Cursor(scatter(job.stages, job.start)) if progress is None else job.stages.begin(progress.state)
    return _ask(stage, job, cursor), job.stages.blocks(cursor.state)


def _answer(stage: int, following: int | None, packed_job: Packed, end: _End, asked: Packed, answer: Array) -> PyTree:
    """Take in a stage's `Answer`, as the columns of one array. Then ask the following stage, or end the iteration."""
    job, (cursor, proposal, (points, *rest)) = packed_job.unpack(), asked.unpack()
    screened = Screened(proposal.points if points is None else points, *rest)
    if answer.shape[1] > 2:
        points, outputs = jnp.split(answer[:, 3:], [cursor.state.dim], 1)
        outputs = outputs if screened.constraints is None else jnp.concatenate([screened.constraints, outputs], 1)
        # The search gets the moved points for its own, since they could not be moved again without more calls.
        has_moved = (proposal.wanted & (points != screened.points).any(1))[:, None]
        proposal = proposal._replace(points=jnp.where(has_moved, points, proposal.points))
        screened = Screened(points, answer[:, 2], outputs)
    nfev = cursor.state.nfev + answer[:, 1].sum(0).astype(cursor.state.nfev.dtype)
    values = job.problem.fun.merit(answer[:, 0], screened.violation)
    cursor = job.stages.accept(stage, cursor, proposal, screened, values)
    return _go_on(stage, following, job, end, cursor.replace(state=cursor.state.replace(nfev=nfev)))


def _pass(stage: int, following: int | None, packed_job: Packed, end: _End, asked: Packed) -> PyTree:
    """Leave a search that is not due, without an answer to its question."""
    return _go_on(stage, following, packed_job.unpack(), end, asked.unpack()[0])


def _go_on(stage: int, following: int | None, job: Job, end: _End, cursor: Cursor) -> PyTree:
    stages = job.stages
    if following != stage and following in part_stages(job.algorithm, Search):
        cursor = cursor.replace(index=jnp.int32(0))
    if following is not None:
        return _ask(following, job, cursor)
    assert end is not None
    monitor, before = end[0].unpack(), end[1]
    if before is None:
        progress = monitor.first(cursor.state, stages)
    else:
        progress = monitor.observe(before.unpack(), stages.finish(cursor), stages)
    return pack(progress), (progress.status == Status.RUNNING).any()


def unpacked(packed: Packed) -> PyTree:
    """Return what a kernel has packed, in NumPy arrays."""
    return jax.device_get(packed).unpack()


class HostLoop:
    """Runs a job's stages one at a time, without its objective. Use it under the job's `precision`.

    Args:
        used: How many lanes hold runs. Those that pad the tile are not evaluated.
        is_idle: Whether the objective takes nearly all the time, so that the loop's own speed hardly matters.
    """

    def __init__(self, job: Job, device: Device, compiler: Compiler, used: int, is_idle: bool = False) -> None:
        job = job.replace(problem=job.problem.replace(fun=job.problem.fun.without_values()))
        with precision(job.dtype):
            if job.start.spent is None:  # so that traced objectives, host ones and `AskTell` share their kernels
                job = job.replace(start=job.start.replace(spent=as_array(np.zeros(job.start.key.shape[1:], int))))
            self._job, self._monitor = jax.device_put((pack(job.replace(monitor=Monitor())), pack(job.monitor)), device)
        self._device, self._dtype, self._used, self._compiler = device, job.dtype, used, compiler
        self._quick = 2 if is_idle else job.is_small or (job.algorithm.has(Search) and job.start.key.ndim == 1)
        self.seconds_compiling = 0.0
        self._batch, hosted = job.start.key.shape[1:], job.problem.fun.hosted_outputs
        self._columns = 2 + (hosted and 1 + job.problem.box.dim + hosted)  # of an answer
        self._kernels: dict[tuple[object, ...], Executable] = {}
        self._per_block = [MOVE, *part_stages(job.algorithm, Follow)] if job.algorithm.moves else []
        self._trials, self._searches = (part_stages(job.algorithm, kind) for kind in (Trial, Search))
        self._first = (self._per_block + self._trials + self._searches)[0]

    def begin(self, progress: Packed | None) -> Turn | Over:
        """Start the iteration after `progress`, or the first evaluation if there is none."""
        if progress is not None and (_open, self._first) not in self._kernels:
            self._compile_ahead(progress)
        outcome, blocks = self._call(_open, (START if progress is None else self._first,), progress)
        moves = self._per_block and self._per_block * int(blocks)  # reading `blocks` waits for the kernel
        return self._next(progress, [START] if progress is None else moves + self._trials + self._searches, 0, outcome)

    def tell(self, turn: Turn, answer: Answer) -> Turn | Over:
        """Answer a question, and go on to the next."""
        (points, lanes, *_), rows, columns = turn.question, turn.rows, self._no_answer(turn.room)
        with np.errstate(over="ignore"):
            columns[rows, 0, lanes], columns[rows, 1, lanes] = answer.values, answer.costs
            if (screened := answer.screened) is not None:
                columns[rows, 2:, lanes] = np.c_[screened.violation, screened.points, screened.constraints]
            elif self._columns > 2:  # the points stay where they are
                columns[rows, 3 : 3 + points.shape[1], lanes] = points
        return self._next(turn.before, turn.stages, *self._answered(*turn[1:5], columns))

    def _next(self, before: Packed | None, stages: list[int], place: int, outcome: PyTree) -> Turn | Over:
        """Pass over the stages that want no point."""
        while place < len(stages):
            asked, table = outcome[0], np.asarray(outcome[1]).reshape(*outcome[1].shape[:2], -1)
            rows, lanes = table[:-1, -1, : self._used].nonzero()
            if len(rows):
                wanted = table[rows, :, lanes]
                question = Question(wanted[:, :-1], lanes, wanted[:, -1] > 0, table[-1, 0])
                return Turn(question, before, stages, place, asked, rows, len(table) - 1)
            is_due = stages[place] not in self._searches or table[-1, -1, : self._used].any()
            place, outcome = self._answered(
                before, stages, place, asked, self._no_answer(len(table) - 1) if is_due else None
            )
        return Over(outcome[0], bool(np.asarray(outcome[1])))

    def _answered(
        self, before: Packed | None, stages: list[int], place: int, asked: Packed, columns: np.ndarray | None
    ) -> tuple[int, PyTree]:
        """Return the place of the next stage, and what it asks. A search asks again until it has no answer."""
        stage, following = stages[place], stages[place + 1] if place + 1 < len(stages) else None
        if columns is None:
            return place + 1, self._call(_pass, (stage, following), self._end(following, before), asked)
        answer = columns.reshape(*columns.shape[:2], *self._batch)
        if stage in self._searches:
            return place, self._call(_answer, (stage, stage), None, asked, answer)
        return place + 1, self._call(_answer, (stage, following), self._end(following, before), asked, answer)

    def _no_answer(self, room: int) -> np.ndarray:
        return np.zeros((room, self._columns, math.prod(self._batch)), self._dtype)

    def _end(self, following: int | None, progress: Packed | None) -> _End:
        return (self._monitor, progress) if following is None else None

    def compile_all(self) -> None:
        """Start to compile the kernels of the first evaluation and of an iteration."""
        asked, question = self._kernel(_open, (START,), None).out_info[0]
        first = self._kernel(_answer, (START, None), self._end(None, None), asked, self._answer_like(question))
        self._compile_ahead(first.out_info[0])

    def _answer_like(self, question: jax.ShapeDtypeStruct) -> np.ndarray:
        return np.zeros((question.shape[0] - 1, self._columns, *self._batch), question.dtype)

    def _compile_ahead(self, progress: Packed) -> None:
        """Trace an iteration's kernels from their shapes alone, so that they compile side by side."""
        asked, question = self._kernel(_open, (self._first,), progress).out_info[0]
        stages = self._per_block + self._trials + self._searches
        for stage, following in zip(stages, [*stages[1:], None], strict=True):
            answer, end = self._answer_like(question), self._end(following, progress)
            if stage in self._searches:
                self._kernel(_answer, (stage, stage), None, asked, answer)
                outcome = self._kernel(_pass, (stage, following), end, asked).out_info
            else:
                outcome = self._kernel(_answer, (stage, following), end, asked, answer).out_info
            asked, question = (asked, question) if following is None else outcome

    def _kernel(self, kernel: Callable[..., PyTree], stages: tuple[int | None, ...], *args: PyTree) -> Executable:
        if (key := (kernel, *stages)) not in self._kernels:
            quick, started = self._quick or stages[0] == START, time.perf_counter()
            self._kernels[key] = self._compiler(
                kernel, self._device, self._job, *args, static=stages, quick=quick, is_closed=True
            )
            self.seconds_compiling += time.perf_counter() - started
        return self._kernels[key]

    def _call(self, kernel: Callable[..., PyTree], stages: tuple[int | None, ...], *args: PyTree) -> PyTree:
        if not (executable := self._kernel(kernel, stages, *args)).loaded.done():
            started = time.perf_counter()
            executable.wait()
            self.seconds_compiling += time.perf_counter() - started
        return executable(self._job, *args)
