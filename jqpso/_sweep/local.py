"""Runs a plan on this machine's devices."""

import contextlib
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import wait

from jqpso._engine.devices import Hardware, local_devices, slots
from jqpso._engine.threads import in_parallel
from jqpso._engine.tile import Tile
from jqpso._problem.changes import Changes, Evidence
from jqpso._sweep.plan import Done, Plan
from jqpso._sweep.runner import Outcome, Runner
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.tiles import TilePlan
from jqpso._threads import in_background

# Is told the number of the program that is being compiled, from 1, or None; and how many the sweep needs.
Compiling = Callable[[int | None, int], None]


class Local:
    """One thread for each core or accelerator, while others compile the next programs."""

    def __init__(self, device: str | None) -> None:
        self._devices = local_devices(device)
        self.slots = slots(self._devices)

    def hardware(self) -> Hardware:
        """Describe the devices."""
        return Hardware.of(self._devices[0])

    def compare(self, runner: Runner, cases: list[tuple[Cell, Evidence]]) -> list[Changes]:
        """See `Runner.compare`."""
        return runner.compare(cases)

    def run(self, plan: Plan, runner: Runner, done: Done, compiling: Compiling) -> Generator[Outcome]:
        """Do the runs that are not done, and yield them as they finish."""
        shapes = [(shape, first) for shape in plan.shapes if (first := next(shape.tiles(done), None))]
        programs = {shape.program: first for shape, first in shapes if not shape.on_host}
        ahead = _Ahead(list(programs.values()), lambda tile: plan.jobs.tile(tile, self._devices[0]), compiling)
        numbers = {program: number for number, program in enumerate(programs)}

        def tiles() -> Iterator[TilePlan]:
            for shape, _ in shapes:
                ahead.start(numbers.get(shape.program, 0) + len(self.slots))
                yield from shape.tiles(done)

        try:
            with contextlib.closing(in_parallel(runner.run, tiles(), self.slots)) as finished:
                yield from finished
        finally:
            ahead.over.set()


class _Ahead:
    """Compiles the programs of some tiles in the background, in their order. An error comes again when a tile runs."""

    def __init__(self, plans: list[TilePlan], make: Callable[[TilePlan], Tile], compiling: Compiling) -> None:
        self._plans, self._make, self._compiling, self.over = plans, make, compiling, threading.Event()
        self._started, self._traced, self._busy = 0, 0, set[int]()
        self._tracing, self._telling = threading.Lock(), threading.Lock()

    def start(self, last: int) -> None:
        """Start on all programs up to the one with some number."""
        while self._started <= min(last, len(self._plans) - 1):
            in_background(self._compile_next, "jqpso-compile")
            self._started += 1

    def _compile_next(self) -> None:
        with self._tracing:  # which needs the interpreter, so threads would gain nothing
            number, self._traced = self._traced, self._traced + 1
            kernels = () if self.over.is_set() else self._make(self._plans[number]).compile()
        if pending := [kernel.loaded for kernel in kernels if not kernel.loaded.done()]:
            self._tell(self._busy.add, number)
            wait(pending)
            self._tell(self._busy.remove, number)

    def _tell(self, change: Callable[[int], None], number: int) -> None:
        with self._telling:
            change(number)
            if not self.over.is_set():
                self._compiling(min(self._busy) + 1 if self._busy else None, len(self._plans))
