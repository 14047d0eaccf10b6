"""Runs a plan on this machine's devices."""

import contextlib
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from jqpso._solve.devices import Hardware, local_devices, slots
from jqpso._solve.runner import Tile, in_parallel
from jqpso._sweep.plan import Done, Plan
from jqpso._sweep.store import Rows
from jqpso._sweep.workshop import Parcel


class Local:
    """One thread for each core or accelerator, and one that compiles the next shape meanwhile."""

    def __init__(self, device: str | None) -> None:
        self._devices = local_devices(device)
        self.slots = slots(self._devices)
        self.hardware = Hardware.of(self._devices[0])

    def run(self, plan: Plan, done: Done) -> Generator[Rows]:
        """Do the runs that are not done, and yield them as they finish."""
        shapes = [(shape, first) for shape in plan.shapes if (first := next(shape.parcels(done), None))]
        ahead = ThreadPoolExecutor(1, "jqpso-compile")

        def compile_for(parcel: Parcel) -> None:
            if not plan.workshop.on_host(parcel.shares[0][0]):
                for device in self._devices:
                    Tile(plan.workshop.tile_job(parcel), device).compile()

        def parcels() -> Iterator[Parcel]:
            for i, (shape, _) in enumerate(shapes):
                if i + 1 < len(shapes):
                    ahead.submit(compile_for, shapes[i + 1][1])  # an error comes again when the tile runs
                yield from shape.parcels(done)

        try:
            with contextlib.closing(in_parallel(plan.workshop.run, parcels(), self.slots)) as finished:
                yield from finished
        finally:
            ahead.shutdown(cancel_futures=True)
