"""The tiled batch runner: a tile of runs advances on one device, a stretch of iterations at a time."""

import math
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jqpso._core.algorithm import Algorithm
from jqpso._core.loop import Start, first_state, next_state, stages_of
from jqpso._core.node import Node
from jqpso._core.problem import Problem
from jqpso._core.stages import Stages
from jqpso._solve.compiler import compiled
from jqpso._solve.devices import precision
from jqpso._solve.monitor import Monitor, Progress, Status
from jqpso._solve.task import Task

T = TypeVar("T")
R = TypeVar("R")

STRETCH_SECONDS = 0.2  # a compiled call cannot be interrupted, so none should take much longer


class Job(Node):
    """All that a tile computes from. `start.key` has the batch axis, and other arrays may have it."""

    algorithm: Algorithm
    problem: Problem
    start: Start
    monitor: Monitor

    @property
    def dtype(self) -> Any:
        """The precision of the runs."""
        return self.problem.box.lower.dtype

    @property
    def task(self) -> Task:
        """The objective with its integer variables, constraints and direction."""
        assert isinstance(self.problem.fun, Task)
        return self.problem.fun

    @property
    def is_small(self) -> bool:
        """Whether a block is so small that the loop's overhead outweighs its arithmetic."""
        block = self.algorithm.block_size(self.start.capacity) * self.problem.box.dim
        return self.start.key.ndim == 1 and block < 1000

    def as_arrays(self) -> "Job":
        """Make every number a NumPy array of one fixed type, so that `alpha=1` and `alpha=0.9` share a compilation."""

        def array(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                return leaf
            return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

        algorithm = jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), self.algorithm)
        return jax.tree.map(array, self.replace(algorithm=algorithm))

    @property
    def stages(self) -> Stages:
        """The job's algorithm in its box."""
        return stages_of(self.algorithm, self.problem, self.start.capacity, self.start.key.shape[1:], self.dtype)


def begin(job: Job) -> Progress:
    """Scatter and evaluate the swarms."""
    stages = job.stages
    return job.monitor.first(first_state(stages, job.problem, job.start), stages.box)


def advance(job: Job, progress: Progress, until: Array) -> Progress:
    """Iterate up to iteration `until`, or until every run has stopped."""
    stages = job.stages
    return lax.while_loop(
        lambda progress: (progress.state.iteration < until) & (progress.status == Status.RUNNING).any(),
        lambda progress: job.monitor.observe(progress, next_state(stages, job.problem, progress.state), stages.box),
        progress,
    )


class Tile:
    """Runs that advance together. How their iterations are cut into stretches does not change a bit."""

    def __init__(self, job: Job, device: Any) -> None:
        self.job, self.device, self.dtype = job, device, job.dtype
        self.progress: Progress | None = None
        self.iteration = 0
        self.done = False
        self.after_stretch: Callable[[], None] = lambda: None  # may raise, and so discard the stretch
        self._pace = math.inf  # seconds an iteration
        self._kernels: tuple[Any, Any] | None = None

    def compile(self) -> tuple[Any, Any]:
        """Compile the kernels, unless that is done."""
        if self._kernels is None:
            with precision(self.dtype):
                first = compiled(begin, self.device, self.job)
                self._kernels = (
                    first,
                    compiled(advance, self.device, self.job, first.out_info, np.int32(0), quick=self.job.is_small),
                )
        return self._kernels

    def stretch(self, seconds: float = STRETCH_SECONDS) -> int:
        """Return how many iterations should take about this long."""
        return max(1, int(seconds / self._pace))

    def advance(self, iterations: int) -> None:
        """Start the runs if they have not started, and do up to this many iterations."""
        self.compile()
        with precision(self.dtype):
            if self.progress is None:
                self.resume(self._begin())
            if iterations and not self.done:
                started, before = time.perf_counter(), self.iteration
                self.resume(self._advance(min(before + iterations, 2**31 - 1)))
                self._pace = (time.perf_counter() - started) / (self.iteration - before)

    def resume(self, progress: Progress) -> None:
        """Carry on from `progress`."""
        iteration = int(progress.state.iteration)  # waits for the device
        self.after_stretch()
        self.progress, self.iteration = progress, iteration
        self.done = bool(np.asarray(progress.status).all())

    def explains(self, progress: Progress) -> bool:
        """Whether the objective gives a stored run's best point its stored value, as far as that can be told."""
        if self.job.task.fun is None or getattr(self.job.task.fun, "noisy", False):
            return True
        with precision(self.dtype):
            now = jax.jit(lambda problem, x: problem.fun.values(x[None], problem.args, None)[0])(
                self.job.problem, progress.state.best_x
            )
        stored, slack = progress.state.best_fun, np.finfo(self.dtype).eps ** 0.5
        return bool(np.allclose(np.where(np.isfinite(stored), now, stored), stored, slack, slack))

    def run(self, cancelled: threading.Event | None = None) -> None:
        """Advance until every run has stopped."""
        while not self.done:
            if cancelled is not None and cancelled.is_set():
                raise InterruptedError
            self.advance(self.stretch())

    def _begin(self) -> Progress:
        return self.compile()[0](self.job)

    def _advance(self, until: int) -> Progress:
        return self.compile()[1](self.job, self.progress, np.int32(until))


def in_parallel(work: Callable[[T, Any, threading.Event], R], items: Iterable[T], slots: list[Any]) -> Generator[R]:
    """Yield `work(item, device, cancelled)` for each item, as they finish, from one thread per slot.

    Items are taken only as slots come free. An error, Ctrl-C or closing the iterator sets `cancelled`.
    """
    cancelled = threading.Event()
    if len(slots) == 1:
        yield from (work(item, slots[0], cancelled) for item in items)
        return
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in slots:
        free.put(device)

    def on_a_free_device(item: T) -> R:
        device = free.get()
        try:
            return work(item, device, cancelled)
        finally:
            free.put(device)

    pool, pending = ThreadPoolExecutor(len(slots), "jqpso"), set[Future[R]]()
    try:
        for item in items:
            pending.add(pool.submit(on_a_free_device, item))
            if len(pending) >= 4 * len(slots):  # enough to keep the threads busy while results are stored
                finished, pending = wait(pending, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in finished)
        while pending:
            finished, pending = wait(pending, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in finished)
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
