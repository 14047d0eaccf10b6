"""The loop turned inside out: it hands points to Python, and waits for their values."""

import time
from collections.abc import Callable, Generator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._core.algorithm import Follow, Search, Trial
from jqpso._core.loop import scatter
from jqpso._core.stages import MOVE, START, Cursor, part_stages
from jqpso._core.state import State
from jqpso._core.types import Device, PyTree
from jqpso._engine.compiler import Compiler, Executable
from jqpso._engine.devices import precision
from jqpso._engine.job import Job
from jqpso._engine.monitor import Progress
from jqpso._engine.packing import Packed, pack
from jqpso._engine.tile import Tile

# Yields points `[n, dim]` with the lane of each, is sent their values `[n]`, and returns the new progress.
Exchange = Generator[tuple[np.ndarray, np.ndarray], np.ndarray | None, Progress]


def _ask(stage: int, job: Job, progress: Progress | None, cursor: Cursor) -> tuple[Packed, Array]:
    """Return what the answer will need, and the question `[n, dim + 1, *batch]`: each point, and a flag.

    The flag is 1 if the point's value is needed, -1 if it is infeasible, and 0 if it is not wanted.
    """
    cursor, proposal = job.stages.propose(stage, cursor)
    points, violation = job.problem.fun.screen(proposal.points)
    flag = proposal.wanted * (1 if violation is None else jnp.where(violation == 0, 1, -1))
    question = jnp.concatenate([points, flag[:, None].astype(points.dtype)], 1)
    seen = None if progress is None else progress.replace(state=None)
    return pack((seen, cursor, proposal, violation)), question


def _open(stage: int, packed_job: Packed, progress: Progress | None) -> PyTree:
    """Start an iteration, and ask its first question."""
    job = packed_job.unpack()
    cursor = Cursor(scatter(job.stages, job.start)) if progress is None else job.stages.begin(progress.state)
    return _ask(stage, job, progress, cursor), job.stages.blocks(cursor.state)


def _answer(stage: int, following: int | None, packed_job: Packed, asked: Packed, values: Array) -> PyTree:
    """Take in a stage's values. Then ask the following stage's question, or end the iteration."""
    job, (progress, cursor, proposal, violation) = packed_job.unpack(), asked.unpack()
    cursor = job.stages.accept(stage, cursor, proposal, job.problem.fun.merit(values, violation))
    if violation is not None:  # the objective is not called at infeasible points
        skipped = (proposal.wanted & (violation != 0)).sum(0, cursor.state.nfev.dtype)
        cursor = cursor.replace(state=cursor.state.replace(nfev=cursor.state.nfev - skipped))
    return _go_on(stage, following, job, progress, cursor)


def _pass(stage: int, following: int | None, packed_job: Packed, asked: Packed) -> PyTree:
    """Leave a search that is not due, without an answer to its question."""
    return _go_on(stage, following, packed_job.unpack(), *asked.unpack()[:2])


def _go_on(stage: int, following: int | None, job: Job, progress: Progress | None, cursor: Cursor) -> PyTree:
    stages = job.stages
    if following != stage and following in part_stages(job.algorithm, Search):
        cursor = cursor.replace(index=jnp.int32(0))
    if following is not None:
        return _ask(following, job, progress, cursor)
    if progress is None:
        return job.monitor.first(cursor.state, stages)
    return job.monitor.observe(progress, stages.finish(cursor), stages)


class HostLoop:
    """Runs a job's stages one at a time. Use it under the job's `precision`.

    Args:
        used: How many lanes hold runs. Those that pad the tile are not evaluated.
    """

    def __init__(self, job: Job, device: Device, compiler: Compiler, used: int) -> None:
        with precision(job.dtype):
            self._job = jax.device_put(pack(job), device)
        self._device, self._used, self._quick, self._compiler = device, used, job.is_small, compiler
        self.seconds_compiling = 0.0
        self._batch = job.start.key.shape[1:]
        self._kernels: dict[tuple[int | None, ...], Executable] = {}
        self._per_block = [MOVE, *part_stages(job.algorithm, Follow)]
        self._trials, self._searches = (part_stages(job.algorithm, kind) for kind in (Trial, Search))

    def iteration(self, progress: Progress | None) -> Exchange:
        """Do the iteration after `progress`, or the first evaluation if there is none."""
        if progress is not None and (MOVE,) not in self._kernels:
            self._compile_ahead(progress)
        outcome, blocks = self._call(_open, (START if progress is None else MOVE,), progress)
        stages = [START] if progress is None else self._per_block * int(blocks) + self._trials + self._searches
        for stage, following in zip(stages, [*stages[1:], None], strict=True):
            while stage in self._searches and (question := self._read(outcome))[:, -1, : self._used].any():
                outcome = yield from self._exchange(stage, stage, question)
            if stage in self._searches:
                outcome = self._call(_pass, (stage, following), self._asked)
            else:
                outcome = yield from self._exchange(stage, following, self._read(outcome))
        return outcome

    def _read(self, outcome: PyTree) -> np.ndarray:
        """Return the question `[n, dim + 1, lane]`, and keep what its answer will need."""
        self._asked, question = outcome
        return np.asarray(question).reshape(*question.shape[:2], -1)

    def _exchange(self, stage: int, following: int | None, question: np.ndarray) -> Exchange:
        rows, lanes = (question[:, -1, : self._used] > 0).nonzero()
        values = np.full(question[:, -1].shape, np.inf, question.dtype)
        if len(rows):
            told = yield question[rows, :-1, lanes], lanes
            with np.errstate(over="ignore"):
                values[rows, lanes] = told
        return self._call(_answer, (stage, following), self._asked, values.reshape(-1, *self._batch))

    def state(self) -> State:
        """Return the state in the middle of an iteration, with the best point that has been told."""
        cursor = jax.device_get(self._asked).unpack()[1]
        state, block = cursor.state, cursor.block
        if block is not None:
            state = state.with_global_best(block.personal_best, block.personal_best_fun)
        return state.with_best(state.global_best, state.global_best_fun)

    def _compile_ahead(self, progress: Progress) -> None:
        """Trace an iteration's kernels from their shapes alone, so that they compile side by side."""
        asked, question = self._kernel(_open, (MOVE,), progress).out_info[0]
        stages = self._per_block + self._trials + self._searches
        for stage, following in zip(stages, [*stages[1:], None], strict=True):
            values = np.zeros((question.shape[0], *self._batch), question.dtype)
            if stage in self._searches:
                self._kernel(_answer, (stage, stage), asked, values)
                outcome = self._kernel(_pass, (stage, following), asked).out_info
            else:
                outcome = self._kernel(_answer, (stage, following), asked, values).out_info
            asked, question = (asked, question) if following is None else outcome

    def _kernel(self, kernel: Callable[..., PyTree], stages: tuple[int | None, ...], *args: PyTree) -> Executable:
        if stages not in self._kernels:
            quick, started = self._quick or stages[0] == START, time.perf_counter()
            self._kernels[stages] = self._compiler(kernel, self._device, self._job, *args, static=stages, quick=quick)
            self.seconds_compiling += time.perf_counter() - started
        return self._kernels[stages]

    def _call(self, kernel: Callable[..., PyTree], stages: tuple[int | None, ...], *args: PyTree) -> PyTree:
        if not (executable := self._kernel(kernel, stages, *args)).loaded.done():
            started = time.perf_counter()
            executable.wait()
            self.seconds_compiling += time.perf_counter() - started
        return executable(self._job, *args)


class HostTile(Tile):
    """A tile whose values come from `evaluate(points [n, dim], lanes [n])`, in Python."""

    def __init__(
        self,
        job: Job,
        device: Device,
        compiler: Compiler,
        used: int,
        evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(job, device, compiler)
        self._loop, self._evaluate = HostLoop(self.job, device, compiler, used), evaluate

    def compile(self) -> tuple[Executable, ...]:
        """Nothing to do ahead: the stages are compiled once the objective has given its first values."""
        return ()

    def stretch(self, seconds: float = 0) -> int:
        """Return one iteration, since nothing is known of how long the objective takes."""
        return 1

    def _begin(self) -> Progress:
        return self._iterate(None)

    def _advance(self, until: int) -> Progress:
        return self._iterate(self.progress)

    def _iterate(self, progress: Progress | None) -> Progress:
        exchange, values = self._loop.iteration(progress), None
        while True:
            try:
                question = exchange.send(values)
            except StopIteration as end:
                self.seconds, self._loop.seconds_compiling = self.seconds - self._loop.seconds_compiling, 0.0
                return end.value
            values = self._evaluate(*question)
