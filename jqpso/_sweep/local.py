"""Runs a plan on this machine's devices."""

import contextlib
import functools
import threading
from collections.abc import Generator, Iterator

from jqpso._engine.devices import Hardware, local_devices, slots
from jqpso._engine.threads import in_parallel
from jqpso._problem.changes import Changes, Evidence
from jqpso._sweep.plan import Done, Plan
from jqpso._sweep.runner import Outcome, Runner
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.tiles import TilePlan
from jqpso._threads import in_background


class Local:
    """One thread for each core or accelerator, and one that compiles the next shape meanwhile."""

    def __init__(self, device: str | None) -> None:
        self._devices = local_devices(device)
        self.slots = slots(self._devices)

    def hardware(self) -> Hardware:
        """Describe the devices."""
        return Hardware.of(self._devices[0])

    def compare(self, runner: Runner, cases: list[tuple[Cell, Evidence]]) -> list[Changes]:
        """See `Runner.compare`."""
        return runner.compare(cases)

    def run(self, plan: Plan, runner: Runner, done: Done) -> Generator[Outcome]:
        """Do the runs that are not done, and yield them as they finish."""
        shapes = [(shape, first) for shape in plan.shapes if (first := next(shape.tiles(done), None))]
        one_at_a_time, over = threading.Lock(), threading.Event()

        def compile_for(tile: TilePlan) -> None:
            with one_at_a_time:
                if not tile.on_host and not over.is_set():
                    plan.jobs.tile(tile, self._devices[0]).wait()

        def tiles() -> Iterator[TilePlan]:
            for i, (shape, _) in enumerate(shapes):
                if i + 1 < len(shapes):
                    # An error comes again when the tile runs.
                    in_background(functools.partial(compile_for, shapes[i + 1][1]), "jqpso-compile")
                yield from shape.tiles(done)

        try:
            with contextlib.closing(in_parallel(runner.run, tiles(), self.slots)) as finished:
                yield from finished
        finally:
            over.set()
