"""The loop turned inside out: it hands points to Python, and waits for their values."""

from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np
from jax import Array

from jqpso._core.algorithm import Follow, Proposal, Trial
from jqpso._core.loop import scatter
from jqpso._core.stages import MOVE, START, Cursor, part_stages
from jqpso._core.state import State
from jqpso._solve.compiler import compiled
from jqpso._solve.devices import precision
from jqpso._solve.monitor import Progress
from jqpso._solve.runner import Job, Tile

# Yields points `[n, dim]` with the lane of each, is sent their values `[n]`, and returns the new progress.
Exchange = Generator[tuple[np.ndarray, np.ndarray], np.ndarray, Any]


def _open(job: Job, progress: Progress | None) -> tuple[Cursor, Array]:
    stages = job.stages
    cursor = Cursor(scatter(stages, job.start)) if progress is None else stages.begin(progress.state)
    return cursor, stages.blocks(cursor.state)


def _propose(stage: int, job: Job, cursor: Cursor) -> Any:
    cursor, proposal = job.stages.propose(stage, cursor)
    points, violation = job.task.screen(proposal.points)
    needed = proposal.wanted if violation is None else proposal.wanted & (violation == 0)
    return (cursor, proposal, violation), points, needed


def _accept(stage: int, job: Job, asked: tuple[Cursor, Proposal, Array | None], values: Array) -> Cursor:
    cursor, proposal, violation = asked
    cursor = job.stages.accept(stage, cursor, proposal, job.task.merit(values, violation))
    if violation is None:
        return cursor
    state = cursor.state
    skipped = (proposal.wanted & (violation != 0)).sum(0, state.nfev.dtype)
    return cursor.replace(state=state.replace(nfev=state.nfev - skipped))


def _close(job: Job, progress: Progress | None, cursor: Cursor) -> Progress:
    stages = job.stages
    if progress is None:
        return job.monitor.first(cursor.state, stages.box)
    return job.monitor.observe(progress, stages.finish(cursor), stages.box)


class Dialogue:
    """Runs a job's stages one at a time. Use it under the job's `precision`.

    Args:
        used: How many lanes hold runs. Those that pad the tile are not evaluated.
    """

    def __init__(self, job: Job, device: Any, used: int) -> None:
        with precision(job.dtype):
            self._job, self._device, self._used = jax.device_put(job, device), device, used
        self._kernels: dict[Any, Any] = {}
        self._per_block = [MOVE, *part_stages(job.algorithm, Follow)]
        self._trials = part_stages(job.algorithm, Trial)

    def iteration(self, progress: Progress | None) -> Exchange:
        """Do the iteration after `progress`, or the first evaluation if there is none."""
        first = progress is None
        cursor, blocks = self._call(_open, first, (), progress)
        for stage in [START] if first else self._per_block * int(blocks) + self._trials:
            self._cursor = cursor
            asked, points, needed = self._call(_propose, first, (stage,), cursor)
            needed = np.array(needed).reshape(len(needed), -1)
            needed[:, self._used :] = False
            values = np.full(needed.shape, np.inf, points.dtype)
            if needed.any():
                rows, lanes = needed.nonzero()
                told = yield np.asarray(points).reshape(*points.shape[:2], -1)[rows, :, lanes], lanes
                with np.errstate(over="ignore"):
                    values[rows, lanes] = told
            cursor = self._call(_accept, first, (stage,), asked, values.reshape(points.shape[:1] + points.shape[2:]))
        return self._call(_close, first, (), progress, cursor)

    def state(self) -> State:
        """Return the state in the middle of an iteration, with the best point that has been told."""
        state, block = self._cursor.state, self._cursor.block
        if block is not None:
            state = state.with_global_best(block.personal_best, block.personal_best_fun)
        return state.with_best(state.global_best, state.global_best_fun)

    def _call(self, kernel: Callable[..., Any], first: bool, static: tuple[int, ...], *args: Any) -> Any:
        key = (kernel, first, static)
        if key not in self._kernels:
            self._kernels[key] = compiled(kernel, self._device, self._job, *args, static=static)
        return self._kernels[key](self._job, *args)


class HostTile(Tile):
    """A tile whose values come from `evaluate(points [n, dim], lanes [n])`, in Python."""

    def __init__(self, job: Job, device: Any, used: int, evaluate: Callable[[Any, Any], Any]) -> None:
        super().__init__(job, device)
        self._dialogue, self._evaluate = Dialogue(self.job, device, used), evaluate

    def compile(self) -> Any:
        """Nothing to do ahead: each stage is compiled when it first comes up."""

    def stretch(self, seconds: float = 0) -> int:
        """Return one iteration, since nothing is known of how long the objective takes."""
        return 1

    def _begin(self) -> Progress:
        return self._iterate(None)

    def _advance(self, until: int) -> Progress:
        return self._iterate(self.progress)

    def _iterate(self, progress: Progress | None) -> Progress:
        exchange, values = self._dialogue.iteration(progress), None
        while True:
            try:
                question = exchange.send(values)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value
            values = self._evaluate(*question)
