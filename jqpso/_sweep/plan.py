"""Plans a sweep: which cells share a compilation, and which runs share a tile."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping

import jax
import jaxlib
import numpy as np

import jqpso
from jqpso._core.numerics.random import GENERATOR
from jqpso._engine.devices import Hardware, swarm_bytes
from jqpso._identity import Identity, package_digest, tracer_versions
from jqpso._problem.tracing.program import Traced
from jqpso._sweep.jobs import Jobs, TilePlan
from jqpso._sweep.spec.cells import Cell
from jqpso._sweep.spec.expand import Spec
from jqpso._sweep.spec.objectives import Family
from jqpso._sweep.store.results import FORMAT, Manifest, records_targets

Done = dict[str, np.ndarray]  # the indices of the stored runs, by cell
_SUITE_WIDTH = 16  # on a CPU: a tile holds one function, of which a study has 15 runs, or 30 or 51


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

    on_host: bool
    run_bytes: int
    width: int = 1
    groups: dict[Hashable, list[Cell]] = dataclasses.field(default_factory=dict)

    @property
    def cells(self) -> list[Cell]:
        """The cells of all groups."""
        return [cell for group in self.groups.values() for cell in group]

    def tiles(self, done: Done) -> Iterator[TilePlan]:
        """Fill tiles with the runs that are not done, across the cells of each group."""
        return self.tiles_of(lambda cell: missing_runs(cell, done))

    def tiles_of(self, runs_of: Callable[[Cell], np.ndarray]) -> Iterator[TilePlan]:
        """Fill tiles with some runs of each cell."""
        for group in self.groups.values():
            tile, room = TilePlan(self.width, self.on_host, []), self.width
            for cell in group:
                runs = runs_of(cell)
                while len(runs):
                    share, runs = runs[:room], runs[room:]
                    tile.shares.append((cell, share))
                    room -= len(share)
                    if not room:
                        yield tile
                        tile, room = TilePlan(self.width, self.on_host, []), self.width
            if tile.shares:
                yield tile


def missing_runs(cell: Cell, done: Done) -> np.ndarray:
    """Return the indices of a cell's runs that are not stored."""
    runs = np.arange(cell.runs, dtype=np.int32)
    return runs[~np.isin(runs, done[cell.id])] if cell.id in done else runs


class Plan:
    """A spec laid out in tiles. Making it checks all that can be checked before the runs.

    Attributes:
        hardware: What `fit` has laid it out for, or None.
        notices: A warning for each objective that Python has to call, though the user did not ask for that.
        identities: Of the user's objectives, by name.
        programs: What is stored of each cell's objective: of its trace, or of the data of a CEC function.
        package: A digest of the code of jqpso's that runs depend on.
    """

    def __init__(self, spec: Spec) -> None:
        header = spec.header
        seeds = {cell.id: cell.seed(header.seed) for cell in spec.cells}
        self.spec, self.jobs = spec, Jobs(header.model_copy(update={"grid": []}), spec.functions, spec.own, seeds)
        self.versions, self.package = versions(), package_digest("jqpso._core", "jqpso._algorithms", "jqpso._functions")
        self.identities = {name: Identity.of({"fun": spec.functions[name]}) for name in spec.functions if ":" in name}
        self.hardware: Hardware | None = None
        self.notices: dict[str, str] = {}
        shapes: dict[Hashable, Shape] = {}
        self.programs: dict[str, str | None] = {}
        by_trace: dict[Hashable, str | None] = {}
        for cell in spec.cells:
            settings, name = cell.settings, cell.settings["function"]
            try:
                size = settings.get("capacity") or settings["swarm_size"]
                run_bytes = swarm_bytes(
                    self.jobs.algorithm(cell), size, settings["dim"], header.dtype, settings["rotation"]
                )
                problem = self.jobs.problem(cell)
                job = self.jobs.job(cell, problem.on_host)
                if (objective := problem.objective) is not None:
                    if (trace := (id(objective.trace and objective.trace.whole), objective.doubt)) not in by_trace:
                        by_trace[trace] = objective.program
                    self.programs[cell.id] = by_trace[trace]
                elif ":" in name:  # a test function that its user has shifted or rotated
                    self.programs[cell.id] = None
                elif name.startswith("cec"):  # whose data come from outside
                    data = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(job.problem.fun))
                    self.programs[cell.id] = hashlib.sha256(data).hexdigest()[:16]
            except (ValueError, TypeError) as error:
                raise ValueError(f"{settings['algorithm']} on {name}: {error}") from None
            if name not in self.notices and (notice := problem.notice() or self._doubt_of_targets(cell)):
                self.notices[name] = notice
            leaves, structure = jax.tree.flatten(job)
            key = (problem.on_host, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
            if key not in shapes:
                shapes[key] = Shape(problem.on_host, run_bytes + 48 * job.monitor.samples)
            # The lanes of a tile share their objective, and the constants of its trace.
            traced = problem.objective and problem.objective.traced
            constants = tuple(map(id, traced.constants)) if isinstance(traced, Traced) else ()
            group = (name, constants, settings["iterations"], settings["swarm_size"])
            shapes[key].groups.setdefault(group, []).append(cell)
        self.shapes = list(shapes.values())

    def fit(self, hardware: Hardware, stored: Mapping[str, int] = {}) -> None:
        """Choose the tiles' widths for a kind of device.

        An accelerator's follow from the size of the sweep. So a shape keeps the width that its `stored` cells have.
        """
        self.hardware = hardware
        for shape in self.shapes:
            shape.width = self.width_of(shape, hardware)
            if hardware.platform != "cpu":
                shape.width = next((stored[cell.id] for cell in shape.cells if cell.id in stored), shape.width)

    def width_of(self, shape: Shape, hardware: Hardware) -> int:
        """Return how many runs of a shape share a tile."""
        runs = max(sum(cell.runs for cell in group) for group in shape.groups.values())
        width = hardware.tile_width(shape.run_bytes, runs, fixed=True)
        is_suite = isinstance(self.spec.functions[shape.cells[0].settings["function"]], Family)
        return min(width, _SUITE_WIDTH) if is_suite and hardware.platform == "cpu" else width

    def note_state(self) -> None:
        """After calls of the user's objectives, take what has changed in them for their own state."""
        for name, identity in self.identities.items():
            identity.note_state({"fun": self.spec.functions[name]})

    def _doubt_of_targets(self, cell: Cell) -> str | None:
        if not records_targets(cell.settings):
            return None
        if (optimum := self.jobs.optimum(cell)) is None:
            return f"The optimum of {cell.settings['function']} is not known, so its targets are values, not errors."
        if optimum and self.spec.header.dtype == "float32" and not self.notices:
            return "float32 cannot resolve the finest targets beside an optimum other than 0: they count as missed."
        return None

    def manifest(self) -> Manifest:
        """Return all that a store records of the sweep. Before `fit`, the device and the widths are None."""
        header = self.spec.header
        widths = {cell.id: shape.width for shape in self.shapes for cell in shape.cells}
        cells = {
            cell.id: {
                "runs": cell.runs,
                "seed": self.jobs.seeds[cell.id],
                "tile_width": self.hardware and widths[cell.id],
                "objective": self.programs.get(cell.id),
                "optimum": self.jobs.optimum(cell),
                "settings": cell.settings,
            }
            for cell in self.spec.cells
        }
        for id_, own in self.spec.own.items():
            cells[id_] |= {"source": own.source, "traced_by": tracer_versions()}
        return {
            "format": FORMAT,
            **header.model_dump(include={"title", "study", "seed", "dtype", "history", "diversity", "control"}),
            "generator": GENERATOR,
            "versions": self.versions,
            "package": self.package,
            "device": self.hardware and {"platform": self.hardware.platform, "kind": self.hardware.kind},
            "sources": {name: identity.as_json() for name, identity in self.identities.items()},
            "cells": cells,
        } | ({} if self.spec.tuning is None else {"tuning": self.spec.tuning})
