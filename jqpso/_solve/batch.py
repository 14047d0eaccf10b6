"""The runs of one `minimize` call: spread over tiles, or traced into the caller's own computation."""

import contextlib
import itertools
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._algorithms.eigen import Eigenbasis
from jqpso._core.node import is_traced
from jqpso._core.problem import Objective
from jqpso._solve.compiler import compiled
from jqpso._solve.devices import Hardware, local_devices, precision, slots
from jqpso._solve.dialogue import HostTile
from jqpso._solve.hosting import Host, host
from jqpso._solve.monitor import Progress, Status
from jqpso._solve.polish import is_differentiable, polish
from jqpso._solve.result import Result, gather, raw_result
from jqpso._solve.runner import Job, Tile, advance, begin, in_parallel
from jqpso._solve.setup import Setup, read_seed
from jqpso._solve.supervise import Supervisor
from jqpso._solve.tracing import TracedObjective, Untraceable, trace, under_transformation


def _warn(message: str) -> None:
    """Warn at the line of the user's that called into the package."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("jqpso."), frames)
    warnings.warn(message, stacklevel=len(list(ours)) + 1)


def _polished(job: Job, progress: Progress, allowance: Any) -> Progress:
    """Polish the runs that spent their budget or stalled. The others were asked to stop."""
    status = progress.status
    wanted = (status == Status.ITERATIONS) | (status == Status.EVALUATIONS) | (status == Status.STALL)
    return progress.replace(state=polish(job.problem, progress.state, jnp.where(wanted, allowance, 0)))


class Batch:
    """A checked problem with its objective, ready to be solved."""

    def __init__(
        self, setup: Setup, fun: Any, args: Any, wish: bool | None, runs: int | None, seed: Any, every: int | None
    ) -> None:
        self._setup, self._args, self._runs, self._every = setup, args, runs, every
        self._keys = read_seed(seed, np.arange(runs or 1))
        self._notices: list[str] = []
        objective = self._read_objective(fun)
        self._host = objective if isinstance(objective, Host) else None
        self._task = setup.job.task.replace(fun=None if self._host else objective)
        self._job = setup.job.replace(problem=setup.job.problem.replace(fun=self._task))
        self._allowance = self._reserve_for_polish(wish, noisy=getattr(fun, "noisy", False))

    def _read_objective(self, fun: Any) -> Objective | Host:
        layout, dtype = self._setup.layout, self._setup.job.dtype
        if isinstance(fun, Objective) and layout.is_flat and not self._args:
            return fun
        if not isinstance(fun, Host) or under_transformation():
            try:
                traced = trace(fun, self._args, layout, dtype)
            except Untraceable as error:
                if under_transformation():
                    raise
                self._notices.append(
                    f"{error}. It is called from Python instead, which is slower. Write it with jax.numpy, or "
                    "wrap it in jqpso.host(fun) to silence this warning."
                )
                return host(fun)
            traced.check_is_scalar()
            return TracedObjective(traced)
        if fun.workers != 1 and self._setup.job.algorithm.block_size(2) == 1 and (self._runs or 1) == 1:
            self._notices.append(
                "The sequential order evaluates one point at a time, so the workers will mostly wait. Build the "
                "algorithm with order='synchronous' or a block size."
            )
        return fun

    def _reserve_for_polish(self, wish: bool | None, noisy: bool) -> Any:
        """Return the evaluations that polish may spend, having taken them from the swarm's budget; or None."""
        job = self._job
        by_default = any(isinstance(part, Eigenbasis) for part in job.algorithm.parts)
        if not (by_default if wish is None else wish):
            return None
        if self._host or noisy or not is_differentiable(job.problem):
            if wish:
                self._notices.append("polish is skipped, since JAX cannot differentiate the objective.")
            return None
        start = job.start
        xp: Any = jnp if is_traced((start.max_evaluations, start.iterations)) else np
        allowance = xp.minimum(start.iterations * (start.capacity / 10) + 200, 2**30).astype(int)
        if start.max_evaluations is None:
            return allowance
        allowance = xp.minimum(allowance, (start.max_evaluations - (0 if start.x0 is None else len(start.x0))) // 10)
        self._job = job.replace(start=start.replace(max_evaluations=start.max_evaluations - allowance))
        return allowance

    def _with_keys(self, keys: Any) -> Job:
        return self._job.replace(start=self._job.start.replace(key=keys))

    def solve_traced(self) -> Result:
        """Solve inside the caller's `jit` or `vmap`."""
        job = self._with_keys(jnp.asarray(self._keys if self._runs else self._keys[:, 0]))
        result = _solve_at_once(job, self._allowance)
        if self._every is not None:
            over = (
                jnp.arange(len(result.history)).reshape((-1,) + (1,) * result.fun.ndim) * self._every
                >= result.nit[None]
            )
            result = result.replace(
                history=jnp.where(over, result.fun[None], result.history),
                history_nfev=jnp.where(over, result.nfev[None], result.history_nfev),
            )
        if self._runs:
            result = jax.tree.map(lambda field: jnp.moveaxis(field, -1, 0), result)
        self._give_notice()
        return result.replace(x=self._setup.layout.unravel(result.x))

    def solve(self, supervisor: Supervisor, platform: str | None) -> Result:
        """Solve on the local devices."""
        runs, places = self._runs or 1, slots(local_devices(platform))
        width = Hardware.of(places[0]).tile_width(self._setup.run_bytes, runs)
        if self._host:  # one tile, on the caller's thread, so that the workers get large batches
            width, places = runs, places[:1]
        firsts, keys, job = range(0, runs, width), np.asarray(self._keys), self._with_keys(None).as_arrays()

        with self._host.pool() if self._host else contextlib.nullcontext(map) as map_:

            def tile_from(first: int, device: Any) -> Tile:
                lanes = first if width == 1 else np.minimum(np.arange(first, first + width), runs - 1)
                own = job.replace(start=job.start.replace(key=keys[:, lanes]))
                tile = HostTile(own, device, width, self._evaluator(map_)) if self._host else Tile(own, device)
                tile.after_stretch = self._setup.raise_errors
                return tile

            if not supervisor.is_needed:

                def solve_tile(first: int, device: Any, cancelled: Any) -> tuple[int, Result]:
                    tile = tile_from(first, device)
                    tile.run(cancelled)
                    return first, self._read(tile, polished=True)

                results = dict(in_parallel(solve_tile, firsts, places[: len(firsts)]))
                self._give_notice()
                return self._gather([results[first] for first in firsts])

            tiles = [tile_from(first, places[i % len(places)]) for i, first in enumerate(firsts)]
            supervisor.run(tiles, places, lambda: self._gather([self._read(tile, polished=False) for tile in tiles]))
        self._give_notice()
        return self._gather([self._read(tile, polished=True) for tile in tiles])

    def _evaluator(self, map_: Any) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def evaluate(points: np.ndarray, lanes: np.ndarray) -> np.ndarray:
            assert self._host is not None
            self._setup.raise_errors()
            values = self._host.evaluate(map_, points, self._setup.layout.unravel, self._args)
            self._give_notice()  # not before, since tracing also fails on a function that is simply broken
            return values

        return evaluate

    def _read(self, tile: Tile, polished: bool) -> Result:
        progress = tile.progress
        with precision(tile.dtype):
            if polished and self._allowance is not None:
                args = (tile.job, progress, np.int32(self._allowance))
                progress = compiled(_polished, tile.device, *args)(*args)
            result = raw_result(self._task, jax.device_get(progress))
        self._setup.raise_errors()
        return result

    def _gather(self, results: list[Result]) -> Result:
        return gather(results, self._setup.layout, self._runs, self._every)

    def _give_notice(self) -> None:
        while self._notices:
            _warn(self._notices.pop(0))


@jax.jit
def _solve_at_once(job: Job, allowance: Any) -> Result:
    progress = advance(job, begin(job), job.start.iterations)
    return raw_result(job.task, progress if allowance is None else _polished(job, progress, allowance))
