"""Plans a sweep: which cells share a compilation, and which runs share a tile."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

import jqpso
from jqpso._core.random import GENERATOR
from jqpso._solve.devices import Hardware, precision, swarm_bytes
from jqpso._sweep.cells import Cell, algorithm_of
from jqpso._sweep.objectives import source_digest
from jqpso._sweep.spec import Spec
from jqpso._sweep.store import FORMAT
from jqpso._sweep.workshop import Parcel, Workshop

Done = dict[str, np.ndarray]  # the indices of the stored runs, by cell


def versions() -> dict[str, str]:
    """Return the versions on which the bits of a run depend."""
    return {"jqpso": jqpso.__version__, "jax": jax.__version__, "jaxlib": jaxlib.__version__, "numpy": np.__version__}


def work_of(cell: Cell) -> int:
    """Return the coordinates that one run of a cell moves, which its time is roughly proportional to."""
    settings = cell.settings
    evaluations = settings["swarm_size"] * (settings["iterations"] + 1)
    return (settings["dim"] + 2) * min(evaluations, settings.get("max_evaluations", evaluations))


@dataclasses.dataclass
class Shape:
    """Cells that share a compilation, in groups that can also share tiles."""

    width: int
    run_bytes: int
    groups: dict[Any, list[Cell]] = dataclasses.field(default_factory=dict)

    @property
    def cells(self) -> list[Cell]:
        """The cells of all groups."""
        return [cell for group in self.groups.values() for cell in group]

    def parcels(self, done: Done) -> Iterator[Parcel]:
        """Fill tiles with the runs that are not done, across the cells of each group."""
        for group in self.groups.values():
            parcel, room = Parcel(self.width, []), self.width
            for cell in group:
                runs = missing_runs(cell, done)
                while len(runs):
                    share, runs = runs[:room], runs[room:]
                    parcel.shares.append((cell, share))
                    room -= len(share)
                    if not room:
                        yield parcel
                        parcel, room = Parcel(self.width, []), self.width
            if parcel.shares:
                yield parcel


def missing_runs(cell: Cell, done: Done) -> np.ndarray:
    """Return the indices of a cell's runs that are not stored."""
    runs = np.arange(cell.runs, dtype=np.int32)
    return runs[~np.isin(runs, done[cell.id])] if cell.id in done else runs


class Plan:
    """A spec laid out for one kind of device. Making it checks all that can be checked before the runs."""

    def __init__(self, spec: Spec, hardware: Hardware) -> None:
        header = spec.header
        self.spec, self.hardware = spec, hardware
        self.workshop = Workshop(header.seed, header.dtype, header.history, header.diversity, spec.functions)
        if header.diversity and header.history is False:
            raise ValueError("diversity is recorded with the history, so history cannot be false.")
        shapes: dict[Any, Shape] = {}
        self._objectives: dict[str, str] = {}
        self._digests: dict[Any, str] = {}
        for cell in spec.cells:
            settings = cell.settings
            try:
                size = settings.get("capacity") or settings["swarm_size"]
                run_bytes = swarm_bytes(
                    algorithm_of(settings), size, settings["dim"], header.dtype, settings["rotation"]
                )
                job = self.workshop.job(cell)
                if ":" in settings["function"]:
                    self._objectives[cell.id] = self._digest(cell)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{settings['algorithm']} on {settings['function']}: {error}") from None
            run_bytes += 48 * job.monitor.samples
            leaves, structure = jax.tree.flatten(job)
            key = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
            if key not in shapes:
                shapes[key] = Shape(hardware.tile_width(run_bytes), run_bytes)
            shapes[key].groups.setdefault((settings["iterations"], settings["swarm_size"]), []).append(cell)
        self.shapes = list(shapes.values())

    def _digest(self, cell: Cell) -> str:
        traced, name = self.workshop.traced(cell.settings), cell.settings["function"]
        key = name if traced is None else traced.program
        if key not in self._digests:
            program = None
            if traced is not None:
                with precision(self.workshop.dtype):
                    x = np.zeros(cell.settings["dim"], self.workshop.dtype)
                    program = jax.jit(traced.program).lower(x, traced.data).as_text()
            self._digests[key] = source_digest(self.spec.functions[name], program)
        return self._digests[key]

    def _source(self, name: str) -> str:
        """Sum up an objective's code alone, which holds for all its cells."""
        return self._digests.get(name) or source_digest(self.spec.functions[name], program="")

    def manifest(self) -> dict[str, Any]:
        """Return all that a store records of the sweep."""
        header = self.spec.header
        widths = {cell.id: shape.width for shape in self.shapes for cell in shape.cells}
        cells = {
            cell.id: {
                "runs": cell.runs,
                "tile_width": widths[cell.id],
                "objective": self._objectives.get(cell.id),
                "settings": cell.settings,
            }
            for cell in self.spec.cells
        }
        return {
            "format": FORMAT,
            **header.model_dump(include={"title", "study", "seed", "dtype", "history", "diversity"}),
            "generator": GENERATOR,
            "versions": versions(),
            "device": {"platform": self.hardware.platform, "kind": self.hardware.kind},
            "sources": {name: self._source(name) for name in self.spec.functions if ":" in name},
            "cells": cells,
        }
