"""Runs a plan on this machine's devices."""

import contextlib
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from jqpso._engine.devices import Hardware, local_devices, slots
from jqpso._engine.threads import in_parallel
from jqpso._sweep.jobs import TilePlan
from jqpso._sweep.plan import Done, Plan
from jqpso._sweep.runner import Outcome, Runner


class Local:
    """One thread for each core or accelerator, and one that compiles the next shape meanwhile."""

    def __init__(self, device: str | None) -> None:
        self._devices = local_devices(device)
        self.slots = slots(self._devices)

    def hardware(self) -> Hardware:
        """Describe the devices."""
        return Hardware.of(self._devices[0])

    def run(self, plan: Plan, runner: Runner, done: Done) -> Generator[Outcome]:
        """Do the runs that are not done, and yield them as they finish."""
        shapes = [(shape, first) for shape in plan.shapes if (first := next(shape.tiles(done), None))]
        ahead = ThreadPoolExecutor(1, "jqpso-compile")

        def compile_for(tile: TilePlan) -> None:
            for device in () if tile.on_host else self._devices:
                plan.jobs.tile(tile, device).wait()

        def tiles() -> Iterator[TilePlan]:
            for i, (shape, _) in enumerate(shapes):
                if i + 1 < len(shapes):
                    ahead.submit(compile_for, shapes[i + 1][1])  # an error comes again when the tile runs
                yield from shape.tiles(done)

        try:
            with contextlib.closing(in_parallel(runner.run, tiles(), self.slots)) as finished:
                yield from finished
        finally:
            ahead.shutdown(cancel_futures=True)
