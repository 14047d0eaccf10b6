"""Runs a job. `minimize` and sweeps both come here, with their own evaluators and observers."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from jqpso._core.types import Device
from jqpso._engine.compiler import Compiler
from jqpso._engine.host_tile import Evaluator, HostTile
from jqpso._engine.job import Job
from jqpso._engine.lanes import EMPTY, Lanes
from jqpso._engine.monitor import Status
from jqpso._engine.threads import in_parallel
from jqpso._engine.tile import CHUNK_SECONDS, Tile, TooWide

R = TypeVar("R")

_NARROWED = "The device ran out of memory, so the runs went on in narrower tiles, which may round differently."


class Observer:
    """Follows the runs of a job.

    Attributes:
        is_in_step: Whether it has to see all tiles together. They then advance in step, a chunk of iterations at a
            time. Only then are `watching`, `seconds` and `look` called.
        has_stopped: Whether it has asked for the runs to stop.
    """

    is_in_step, has_stopped = True, False

    def made(self, tile: Tile, runs: np.ndarray) -> None:
        """Take note of a tile that has not started, and of its `runs [lane]`."""

    def watching(self, tiles: list[Tile]) -> contextlib.AbstractContextManager[object]:
        """Return a context in which the tiles will advance."""
        return contextlib.nullcontext()

    def seconds(self) -> float:
        """Return how long it can wait for its next look; 0 if it has to see each iteration."""
        return np.inf

    def look(self, tiles: list[Tile]) -> Status:
        """Look at the tiles after a chunk. Return why their runs should stop, or else `RUNNING`."""
        return Status.RUNNING


@dataclasses.dataclass
class Finished(Generic[R]):
    """What was read from each tile, the `lanes` that the runs had in the end, and any `warning` about those."""

    results: list[R]
    lanes: Lanes
    warning: str | None


def run(
    job: Job,
    lanes: Lanes,
    evaluator: Evaluator | None,
    observers: Sequence[Observer],
    *,
    read: Callable[[Tile, np.ndarray], R],
    slots: list[Device],
    compiler: Compiler,
    check: Callable[[], None] = lambda: None,
    cancelled: threading.Event | None = None,
) -> Finished[R]:
    """Do some runs to their end. If their tiles do not fit the device, start again with narrower ones.

    Args:
        job: Its arrays may be `ByRun`.
        evaluator: Gives the objective's values. With None, the compiled loop computes them.
        read: Takes what is wanted from a finished tile, given its `runs [lane]`, so that its memory can be freed.
        slots: A device for each tile that should advance at a time.
        check: Is called after each chunk. It may raise, and so discard the chunk.
        cancelled: Is set by another thread to end the runs with an InterruptedError.
    """
    in_step, warning = [observer for observer in observers if observer.is_in_step], None

    def made(job: Job, runs: np.ndarray, device: Device) -> Tile:
        if evaluator is None:
            tile = Tile(job, device, compiler, lanes.tiling.repeats, any(not one.seconds() for one in in_step))
        else:
            tile = HostTile(job, device, compiler, int((runs != EMPTY).sum()), evaluator)
        tile.after_chunk = check
        for observer in observers:
            observer.made(tile, runs)
        return tile

    def alone(numbered: tuple[int, Job], device: Device, has_failed: threading.Event) -> tuple[int, R]:
        tile = made(numbered[1], runs := lanes.runs[numbered[0]], device)
        while not tile.done:
            if has_failed.is_set() or (cancelled is not None and cancelled.is_set()):
                raise InterruptedError
            tile.advance(tile.chunk())
        return numbered[0], read(tile, runs)

    def results() -> list[R]:
        jobs = enumerate(lanes.jobs(job))
        if not in_step:
            found = dict(in_parallel(alone, jobs, slots[: len(lanes)]))
            return [found[number] for number in range(len(lanes))]
        tiles = [made(own, lanes.runs[number], slots[number % len(slots)]) for number, own in jobs]
        _advance_in_step(tiles, slots, in_step)
        return list(map(read, tiles, lanes.runs))

    while True:
        try:
            return Finished(results(), lanes, warning)
        except TooWide as error:
            if lanes.tiling.width == 1 or evaluator is not None:  # whose calls are not to be made twice
                raise
            lanes = lanes.retiled(lanes.tiling.narrower(error.times))
            warning = warning if error.is_foreseen else _NARROWED


def _advance_in_step(tiles: list[Tile], slots: list[Device], observers: list[Observer]) -> None:
    def advance(iterations: int) -> None:
        going = [tile for tile in tiles if not tile.done]
        list(in_parallel(lambda tile, *_: tile.advance(iterations), going, slots[: len(going)]))

    reason = Status.RUNNING
    with contextlib.ExitStack() as stack:
        for observer in observers:
            stack.enter_context(observer.watching(tiles))
        advance(0)
        while not reason and not all(tile.done for tile in tiles):
            seconds = min(CHUNK_SECONDS, *(one.seconds() * len(slots) / len(tiles) for one in observers))
            advance(min(tile.chunk(seconds) for tile in tiles if not tile.done))
            reason = next(filter(None, (observer.look(tiles) for observer in observers)), Status.RUNNING)
    for tile in tiles:
        assert tile.progress is not None
        status = np.asarray(tile.progress.status)
        tile.resume(tile.progress.replace(status=np.where(status, status, reason).astype(status.dtype)))
