"""Ask for points, evaluate them however you like, and tell their values."""

from typing import Any

import jax
import numpy as np

from jqpso._solve import checkpoint
from jqpso._solve.devices import as_dtype, local_devices, precision
from jqpso._solve.dialogue import Dialogue, Exchange
from jqpso._solve.hosting import one_each
from jqpso._solve.monitor import Progress
from jqpso._solve.result import Result, gather, raw_result
from jqpso._solve.setup import read_seed, set_up, with_monitor


class AskTell:
    """One run of any algorithm, whose points you evaluate.

    It asks for the same points, in the same order, as `minimize` without polish. The arguments are those
    of `minimize`.

    >>> solver = AskTell([(-5, 5)] * 2, iterations=100)
    >>> while not solver.done:
    ...     points = solver.ask()
    ...     solver.tell((points**2).sum(axis=1))
    >>> bool(solver.result().fun < 1e-12)
    True
    """

    def __init__(
        self,
        bounds: Any,
        *,
        algorithm: Any = "eigen_qpso",
        swarm_size: int | None = None,
        iterations: int | None = None,
        max_evaluations: int | None = None,
        seed: Any = 0,
        x0: Any = None,
        init_bounds: Any = None,
        constraints: Any = (),
        integrality: Any = None,
        maximize: bool = False,
        target: float | None = None,
        stall: int | None = None,
        dtype: Any = "float64",
    ) -> None:
        self._dtype = as_dtype(dtype)
        with precision(self._dtype):
            self._setup = set_up(
                bounds,
                algorithm=algorithm,
                swarm_size=swarm_size,
                iterations=iterations,
                max_evaluations=max_evaluations,
                x0=x0,
                init_bounds=init_bounds,
                constraints=constraints,
                integrality=integrality,
                maximize=maximize,
                dtype=self._dtype,
            )
            job = with_monitor(self._setup.job, target, stall, None)
            job = job.replace(start=job.start.replace(key=read_seed(seed, np.arange(1))[:, 0])).as_arrays()
            self._digest = checkpoint.digest(job)
            self._dialogue = Dialogue(job, local_devices()[0], used=1)
        self._rewind(None, ())

    @property
    def done(self) -> bool:
        """Whether the run has stopped."""
        return self._points is None

    def ask(self) -> Any:
        """Return the points `[n, dim]` that the algorithm needs next; the same ones until they are told.

        `n` varies: it is the swarm at first, and then a block of particles or a part's trial points.
        """
        if self._points is None:
            raise RuntimeError("The run has stopped: see result().")
        self._asked = True
        return self._setup.layout.unravel(self._points.copy())

    def tell(self, values: Any) -> None:
        """Give the values `[n]` of the points from `ask`. NaN stands for an evaluation that failed."""
        if self._points is None or not self._asked:
            raise RuntimeError("tell() answers ask(): call that first.")
        values = one_each(values, len(self._points))
        self._told.append(values)
        self._carry_on(values)

    def result(self) -> Result:
        """Return the best point that has been told so far."""
        if self._progress is None:
            raise RuntimeError("There is no result before the first tell().")
        with precision(self._dtype):
            progress = self._progress if self.done else self._progress.replace(state=self._dialogue.state())
            raw = raw_result(self._setup.job.task, jax.device_get(progress))
        return gather([raw], self._setup.layout, None, None)

    def save(self, path: checkpoint.PathLike) -> None:
        """Write the run to a file, atomically. Any moment will do, also between `ask` and `tell`."""
        checkpoint.write(path, "asktell", (self._progress, self._told), settings=self._digest)

    def restore(self, path: checkpoint.PathLike) -> None:
        """Carry on, with the same bits, from what an `AskTell` with the same arguments saved."""
        (progress, told), header = checkpoint.read(path, "asktell")
        if header["settings"] != self._digest:
            raise ValueError(f"{path} was saved by an AskTell with other arguments than this one's.")
        self._rewind(progress, told)
        self._asked = True  # points that were asked for before the save may be told now

    def _rewind(self, progress: Progress | None, told: tuple[np.ndarray, ...]) -> None:
        """Go to the end of an iteration, and replay the values that have been told since."""
        self._progress = progress
        self._exchange: Exchange | None = None
        self._carry_on(None)
        for values in told:
            self._carry_on(values)
        self._told = list(told)

    def _carry_on(self, values: Any) -> None:
        """Run up to the next question, or to the end."""
        self._asked = False
        self._points: np.ndarray | None = None
        with precision(self._dtype):
            while self._points is None and not (self._progress is not None and self._progress.status):
                if self._exchange is None:
                    self._exchange, self._told, values = self._dialogue.iteration(self._progress), [], None
                try:
                    self._points = self._exchange.send(values)[0]
                except StopIteration as end:
                    self._progress, self._exchange, self._told = end.value, None, []
                self._setup.raise_errors()
