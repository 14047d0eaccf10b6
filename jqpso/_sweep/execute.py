"""Carries a sweep through: checks it, does the runs that its folder lacks, and stores them."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jqpso._solve.runner import Tile
from jqpso._sweep.cluster import Cluster
from jqpso._sweep.local import Local
from jqpso._sweep.plan import Done, Plan, Shape, missing_runs, work_of
from jqpso._sweep.spec import read_spec
from jqpso._sweep.store import list_parts
from jqpso._sweep.workshop import Parcel
from jqpso._sweep.writer import Writer, carried_over, stored_runs


@dataclasses.dataclass
class Estimate:
    """What a sweep would take."""

    cells: int
    runs: int
    runs_left: int
    compilations: int
    memory_bytes: int
    seconds: float


class Sweep:
    """A checked spec, and the machine or cluster that will run it."""

    def __init__(self, spec: Any, dtype: Any, device: str | None, client: Any, notify: Callable[[str], None]) -> None:
        checked = read_spec(spec, dtype)
        self._executor = Local(device) if client is None else Cluster(client, device)
        self._plan, self._notify = Plan(checked, self._executor.hardware), notify
        self._cells = {cell.id: cell for cell in checked.cells}
        for name, reason in self._plan.workshop.untraceable.items():
            self._seconds_a_call(next(cell for cell in checked.cells if cell.settings["function"] == name))
            notify(f"{reason}, so {name} is called from Python, which is slower. jqpso.host(fun) silences this.")

    def run(self, folder: Path, overwrite: bool, show: Callable[[int, int, float], None]) -> None:
        """Fill a folder that is `locked`. `show` gets the runs stored, all runs, and this call's share done."""
        writer = Writer(folder, self._plan.manifest(), overwrite, self._notify)
        left = {key: len(missing_runs(cell, writer.done)) for key, cell in self._cells.items()}
        work = {key: work_of(cell) for key, cell in self._cells.items()}
        runs, to_do = (sum(cell.runs for cell in self._cells.values()), sum(left[key] * work[key] for key in left))
        stored, done = runs - sum(left.values()), 0
        show(stored, runs, 0.0 if to_do else 1.0)
        try:
            with contextlib.closing(self._executor.run(self._plan, writer.done)) as finished:
                for rows in finished:
                    writer.add(rows)
                    stored, done = stored + len(rows.cells), done + sum(work[key] for key in rows.cells)
                    show(stored, runs, done / to_do)
        finally:
            writer.flush()

    def estimate(self, folder: Path | None) -> Estimate:
        """Say what is left to do, from timing a few iterations of the heaviest shape. Nothing is written."""
        done: Done = {}
        if folder is not None:
            carried_over(folder, self._plan.manifest())
            done = stored_runs(list_parts(folder)[0])
        left = {key: len(missing_runs(cell, done)) for key, cell in self._cells.items()}
        shapes = [shape for shape in self._plan.shapes if any(left[cell.id] for cell in shape.cells)]
        slots, workshop = len(self._executor.slots), self._plan.workshop

        def padded_work(shape: Shape) -> int:
            tiles = (
                (-(-sum(left[cell.id] for cell in group) // shape.width), group[0]) for group in shape.groups.values()
            )
            return sum(count * shape.width * work_of(cell) for count, cell in tiles)

        seconds = 0.0
        if compiled := [shape for shape in shapes if not workshop.on_host(shape.cells[0])]:
            to_compile, per_work = self._time(max(compiled, key=padded_work))
            seconds += (to_compile * len(compiled) + per_work * sum(map(padded_work, compiled))) / slots
        for shape in shapes:
            if workshop.on_host(first := shape.cells[0]):
                calls = sum(left[cell.id] * work_of(cell) // (cell.settings["dim"] + 2) for cell in shape.cells)
                seconds += calls * self._seconds_a_call(first)
        memory = slots * max((shape.width * shape.run_bytes for shape in shapes), default=0)
        runs = sum(cell.runs for cell in self._cells.values())
        return Estimate(len(left), runs, sum(left.values()), len(shapes), memory, seconds)

    def _time(self, shape: Shape) -> tuple[float, float]:
        """Return the seconds that a shape takes on this machine to compile, and per unit of work."""
        cell = max(shape.cells, key=work_of)
        job = self._plan.workshop.tile_job(Parcel(shape.width, [(cell, np.arange(1))]))
        tile = Tile(job, self._executor.slots[0] if isinstance(self._executor, Local) else Local(None).slots[0])
        started = time.perf_counter()
        tile.advance(1)
        compiled, before = time.perf_counter(), tile.iteration
        tile.advance(tile.stretch())
        work = shape.width * cell.settings["swarm_size"] * (cell.settings["dim"] + 2) * max(tile.iteration - before, 1)
        return compiled - started, (time.perf_counter() - compiled) / work

    def _seconds_a_call(self, cell: Any) -> float:
        """Call a Python objective once, which also shows whether it works at all."""
        box, started = self._plan.workshop.job(cell).problem.init_box, time.perf_counter()
        self._plan.workshop.host_values(cell, np.asarray(box.lower + 0.4 * box.width)[None], map)
        return time.perf_counter() - started
