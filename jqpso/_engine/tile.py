"""A tile of runs advances on one device, a stretch of iterations at a time."""

import math
import threading
import time
from collections.abc import Callable

import numpy as np

from jqpso._core.types import Device
from jqpso._engine.compiler import Compiler, Executable
from jqpso._engine.devices import precision
from jqpso._engine.job import Job, adopted, begin, plainly_begun
from jqpso._engine.monitor import Progress
from jqpso._engine.schedule import advance, schedules

STRETCH_SECONDS = 0.2  # a compiled call cannot be interrupted, so none should take much longer


class Tile:
    """Runs that advance together. How their iterations are cut into stretches does not change a bit."""

    def __init__(self, job: Job, device: Device, compiler: Compiler) -> None:
        self.job, self.device, self.dtype, self.compiler = job, device, job.dtype, compiler
        self.progress: Progress | None = None
        self.iteration = 0
        self.done = False
        self.after_stretch: Callable[[], None] = lambda: None  # may raise, and so discard the stretch
        self.shapes: Progress | None = None  # of the progress, once the kernels are traced
        self._plain = plainly_begun(job)
        self._pace = math.inf  # seconds an iteration
        self._kernels: tuple[Executable, ...] | None = None

    def compile(self) -> tuple[Executable, ...]:
        """Start to compile the kernels, unless that is done."""
        if self._kernels is None:
            with precision(self.dtype):
                first = self.compiler(begin, self.device, self._plain or self.job)
                self.shapes = adopted(self.job, first.out_info, lambda like: like) if self._plain else first.out_info
                usual, *others = ((name,) for name in schedules(self.job, self.device))
                args = (self.job, self.shapes, np.int32(0))
                rest = self.compiler(
                    advance, self.device, *args, static=usual, otherwise=others, quick=self.job.is_small
                )
                self._kernels = (first, rest)
        return self._kernels

    def wait(self) -> None:
        """Wait until the kernels are compiled."""
        for kernel in self.compile():
            kernel.wait()

    def stretch(self, seconds: float = STRETCH_SECONDS) -> int:
        """Return how many iterations should take about this long."""
        return max(1, int(seconds / self._pace))

    def advance(self, iterations: int) -> None:
        """Start the runs if they have not started, and do up to this many iterations."""
        self.wait()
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

    def run(self, cancelled: threading.Event | None = None) -> None:
        """Advance until every run has stopped."""
        while not self.done:
            if cancelled is not None and cancelled.is_set():
                raise InterruptedError
            self.advance(self.stretch())

    def _begin(self) -> Progress:
        progress = self.compile()[0](self._plain or self.job)
        return adopted(self.job, progress, lambda like: np.zeros(like.shape, like.dtype)) if self._plain else progress

    def _advance(self, until: int) -> Progress:
        return self.compile()[1](self.job, self.progress, np.int32(until))
