"""Turns cells into jobs, and a parcel of runs into rows. A cluster's workers each get a copy."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jqpso._core.loop import Start
from jqpso._core.node import static
from jqpso._core.problem import Objective, Problem, check_scalar, map_points
from jqpso._core.random import Random, run_keys
from jqpso._functions.function import Function, Moved, rotation_matrix, shift_target
from jqpso._solve.devices import precision
from jqpso._solve.dialogue import HostTile
from jqpso._solve.hosting import Host, host
from jqpso._solve.monitor import Monitor
from jqpso._solve.runner import Job, Tile
from jqpso._solve.task import Task
from jqpso._solve.tracing import Traced, Untraceable, trace
from jqpso._solve.variables import Layout
from jqpso._sweep.cells import Cell, Settings, algorithm_of, args_of, boxes_of
from jqpso._sweep.store import SAMPLES, Rows, history_every


@dataclasses.dataclass
class Parcel:
    """The runs of one tile: for each of some cells, the indices of some of its runs."""

    width: int
    shares: list[tuple[Cell, np.ndarray]]

    @property
    def size(self) -> int:
        """The number of runs."""
        return sum(len(runs) for _, runs in self.shares)


class _PerLane(Objective):
    """A traced objective whose arguments differ from lane to lane."""

    traced: Traced

    def values(self, points: Array, args: tuple[Any, ...], random: Random | None) -> Array:
        def value(x: Array, *data: Array) -> Array:
            return check_scalar(self.traced.replace(data=data)(x)).astype(x.dtype)

        return map_points(value, points, *self.traced.data)


class _OnHost(Objective):
    """Stands for an objective that Python evaluates, so that each gets tiles of its own."""

    name: str = static()


def _with_keywords(function: Callable[..., Any], x: Any, keywords: dict[str, Any]) -> Any:
    return function(x, **keywords)


_rotation = functools.lru_cache(16)(rotation_matrix)


@dataclasses.dataclass
class Workshop:
    """What a sweep's runs have in common. The fields are the spec's."""

    seed: int
    dtype: str
    history: bool | int | None
    diversity: bool
    functions: dict[str, Callable[..., Any]]
    untraceable: dict[str, str] = dataclasses.field(default_factory=dict)  # why, by function

    def __post_init__(self) -> None:
        self._traced: dict[Any, Traced | None] = {}
        self._jobs: dict[str, Job] = {}
        self._one_at_a_time = threading.Lock()  # a user's Python function need not be safe for threads

    def __reduce__(self) -> Any:
        return Workshop, (self.seed, self.dtype, self.history, self.diversity, self.functions)

    def traced(self, settings: Settings) -> Traced | None:
        """Return a user's objective traced for a cell, or None if Python has to evaluate it."""
        name, args = settings["function"], args_of(settings)
        key = (name, settings["dim"], repr(args))
        if key not in self._traced:
            function, traced = self.functions[name], None
            try:
                if not isinstance(function, Host):
                    with precision(self.dtype):
                        fun = functools.update_wrapper(
                            functools.partial(_with_keywords, function), function, ("__name__",), ()
                        )
                        traced = trace(fun, (args,), Layout.flat(settings["dim"]), self.dtype)
                    traced.check_is_scalar()
            except Untraceable as error:
                self.untraceable[name] = str(error)
            self._traced.setdefault(key, traced)
        return self._traced[key]

    def job(self, cell: Cell) -> Job:
        """Return the job of one run of a cell, without its key."""
        if (job := self._jobs.get(cell.id)) is None:
            if len(self._jobs) > 1024:
                self._jobs = {}
            job = self._jobs[cell.id] = self._make_job(cell.settings)
        return job

    def _make_job(self, settings: Settings) -> Job:
        algorithm, (box, init_box) = algorithm_of(settings), boxes_of(settings, self.dtype)
        function, dim = self.functions[settings["function"]], settings["dim"]
        if isinstance(function, Function):
            objective: Objective = function
        else:
            objective = _OnHost(settings["function"]) if (traced := self.traced(settings)) is None else _PerLane(traced)
        if settings["shift"] or settings["rotation"]:
            origin = function.optimum_x(dim) if isinstance(function, Function) else box.lower + box.width / 2
            target = shift_target(origin, box, settings["instance"], settings["shift"])
            rotation = _rotation(dim, settings["instance"]) if settings["rotation"] else None
            objective = Moved(objective, origin, target, rotation)
        start = Start.of(
            algorithm, None, settings["swarm_size"], settings["iterations"], settings.get("max_evaluations"), None
        )
        if "capacity" in settings:
            start = start.replace(size=settings["swarm_size"], capacity=settings["capacity"])
        problem = Problem(Task(objective), box).replace(init_box=init_box)
        with precision(self.dtype):
            return Job(algorithm, problem, start, self._monitor(settings["iterations"])).as_arrays()

    def _monitor(self, iterations: int) -> Monitor:
        if (every := history_every(self.history, iterations)) is None:
            return Monitor()
        samples = SAMPLES + 1 if self.history is None else 1 << (-(-iterations // every)).bit_length()
        return Monitor(every=every, samples=samples, recorded=("fun", "nfev", "diversity")[: 2 + self.diversity])

    def on_host(self, cell: Cell) -> bool:
        """Whether Python evaluates a cell's objective."""
        return (
            not isinstance(self.functions[cell.settings["function"]], Function) and self.traced(cell.settings) is None
        )

    def tile_job(self, parcel: Parcel) -> Job:
        """Put a parcel's runs side by side. Copies of the last run pad the tile to its width."""
        jobs = [self.job(cell) for cell, _ in parcel.shares]
        lanes = np.minimum(np.arange(parcel.width), parcel.size - 1) if parcel.width > 1 else 0
        owners = np.repeat(np.arange(len(jobs)), [len(runs) for _, runs in parcel.shares])[lanes]
        job = jax.tree.map(lambda *leaves: np.stack(leaves, -1).take(owners, -1), *jobs)
        keys = run_keys(self.seed, np.concatenate([runs for _, runs in parcel.shares])).take(lanes, -1)
        # All lanes of a tile count iterations together.
        return job.replace(
            start=job.start.replace(key=keys, iterations=jobs[0].start.iterations), monitor=jobs[0].monitor
        )

    def run(self, parcel: Parcel, device: Any, cancelled: threading.Event | None = None) -> Rows:
        """Do a parcel's runs."""
        started = time.monotonic()
        with self._tile(parcel, device) as tile:
            tile.run(cancelled)
        assert tile.progress is not None
        state, every = tile.progress.state, tile.job.monitor.every

        def by_run(array: Any) -> np.ndarray:
            array = np.asarray(array)
            return array[None] if parcel.width == 1 else np.moveaxis(array, -1, 0)[: parcel.size].copy()

        columns = {"fun": by_run(state.best_fun), "nfev": by_run(state.nfev), "x": by_run(state.best_x)}
        if every is not None:
            # A run's curves stay at their last values from where it stopped.
            samples = np.minimum(
                np.arange(-(-int(state.iterations) // every) + 1), -(-by_run(tile.progress.nit)[:, None] // every)
            )
            for name, curve in tile.progress.history.items():
                columns["history" if name == "fun" else f"history_{name}"] = np.take_along_axis(
                    by_run(curve), samples, 1
                )
        cells = [cell.id for cell, runs in parcel.shares for _ in runs]
        runs = np.concatenate([runs for _, runs in parcel.shares])
        return Rows(cells, {"run": runs, **columns}, time.monotonic() - started)

    @contextlib.contextmanager
    def _tile(self, parcel: Parcel, device: Any) -> Iterator[Tile]:
        first = parcel.shares[0][0]
        if not self.on_host(first):
            yield Tile(self.tile_job(parcel), device)
            return
        function = self.as_host(first)
        owners = np.repeat(np.arange(len(parcel.shares)), [len(runs) for _, runs in parcel.shares])
        with self._one_at_a_time, function.pool() as map_:

            def evaluate(points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
                values = np.empty(len(points))
                for owner in np.unique(owners[lanes]):
                    own = owners[lanes] == owner
                    values[own] = self.host_values(parcel.shares[owner][0], points[own], map_)
                return values

            yield HostTile(self.tile_job(parcel), device, parcel.size, evaluate)

    def as_host(self, cell: Cell) -> Host:
        """Return a cell's objective as one that Python evaluates."""
        function = self.functions[cell.settings["function"]]
        return function if isinstance(function, Host) else host(function)

    def host_values(self, cell: Cell, points: np.ndarray, map_: Callable[..., Any]) -> np.ndarray:
        """Evaluate `points [n, dim]` of a cell in Python."""
        function, moved = self.as_host(cell), self.job(cell).task.fun
        if isinstance(moved, Moved):
            offsets = points - moved.target
            # Row by row, since a product of many rows may round by how many they are.
            points = moved.origin + (
                offsets if moved.rotation is None else np.array([moved.rotation @ x for x in offsets])
            )
        bound = Host(functools.partial(function.fun, **args_of(cell.settings)), function.workers, function.vectorized)
        return bound.evaluate(map_, points, lambda x: x, ())
