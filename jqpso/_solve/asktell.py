"""Ask for points, evaluate them however you like, and tell their values."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jqpso._checks import warn
from jqpso._core.types import ArrayLike, Bounds, DType, PathLike, PyTree
from jqpso._engine.compiler import Compiler
from jqpso._engine.devices import as_dtype, host_device, precision
from jqpso._engine.host_loop import Exchange, HostLoop
from jqpso._engine.job import Job
from jqpso._engine.monitor import Progress
from jqpso._problem.constraints import ConstraintsLike
from jqpso._problem.problem import UserProblem
from jqpso._problem.values import one_each
from jqpso._runs.result import Result, confirmed, joined, presented, raw_result
from jqpso._solve import checkpoint
from jqpso._solve.options import AlgorithmLike, Seed, make_job
from jqpso._solve.resume import Call, refusal, tell


class AskTell:
    """One run of any algorithm, whose points you evaluate.

    It asks for the same points, in the same order, as `minimize` without polish. The arguments are those
    of `minimize`. It computes on the CPU, unless `device` names another platform.

    >>> solver = AskTell([(-5, 5)] * 2, iterations=100)
    >>> while not solver.done:
    ...     points = solver.ask()
    ...     solver.tell((points**2).sum(axis=1))
    >>> bool(solver.result().fun < 1e-12)
    True
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        algorithm: AlgorithmLike | None = None,
        swarm_size: int | None = None,
        iterations: int | None = None,
        max_evaluations: int | None = None,
        seed: Seed = 0,
        x0: PyTree = None,
        init_bounds: Bounds = None,
        constraints: ConstraintsLike = (),
        integrality: PyTree = None,
        maximize: bool = False,
        target: float | None = None,
        stall: int | None = None,
        dtype: DType = "float64",
        device: str | None = None,
    ) -> None:
        self._dtype, self._device = as_dtype(dtype), host_device(device)
        with precision(self._dtype), jax.default_device(self._device):
            self._problem = UserProblem(
                None,
                bounds,
                self._dtype,
                x0=x0,
                init_bounds=init_bounds,
                constraints=constraints,
                integrality=integrality,
                maximize=maximize,
            )
            self._problem.check_before(None)
        self._job_of = functools.partial(
            make_job,
            self._problem,
            swarm_size=swarm_size,
            iterations=iterations,
            max_evaluations=max_evaluations,
            seed=np.random.default_rng(seed).integers(2**63) if isinstance(seed, np.random.Generator) else seed,
            target=target,
            stall=stall,
        )
        self._algorithm = algorithm
        self._use(job := self._job_for(algorithm), Call(self._problem, job))
        if notice := self._problem.notice():
            warn(notice)
        self._rewind(None, ())

    @property
    def done(self) -> bool:
        """Whether the run has stopped."""
        return self._points is None

    def ask(self) -> PyTree:
        """Return the points `[n, dim]` that the algorithm needs next; the same ones until they are told.

        `n` varies: it is the swarm at first, and then a block of particles or a part's trial points.
        """
        if self._points is None:
            raise RuntimeError("The run has stopped: see result().")
        self._asked = True
        return self._problem.layout.unravel(self._points.copy())

    def tell(self, values: Sequence[float] | ArrayLike) -> None:
        """Give the values `[n]` of the points from `ask`. NaN stands for an evaluation that failed."""
        if self._points is None or not self._asked:
            raise RuntimeError("tell() answers ask(): call that first.")
        self._told.append(one_each(values, len(self._points)))
        self._carry_on(self._told[-1])

    def result(self) -> Result:
        """Return the best point that has been told so far."""
        if self._progress is None:
            raise RuntimeError("There is no result before the first tell().")
        with precision(self._dtype), jax.default_device(self._device):
            progress = self._progress if self.done else self._progress.replace(state=self._loop.state())
            result = confirmed(joined([raw_result(self._job, jax.device_get(progress))], 1, None), self._problem, None)
        if notice := self._problem.notice():
            warn(notice)
        return presented(result, self._problem.layout, None)

    def save(self, path: PathLike) -> None:
        """Write the run to a file, atomically. Any moment will do, also between `ask` and `tell`."""
        checkpoint.write(path, "asktell", (self._progress, self._told), call=self._call.record([self._job]))

    def restore(self, path: PathLike) -> None:
        """Carry on, with the same bits, from what an `AskTell` with the same arguments saved."""
        (progress, told), header = checkpoint.read(path, "asktell")
        # A run that names no algorithm carries on with the one that was the default when it was saved.
        differences, stored = [], [] if progress is None else [progress]
        for algorithm in (None, "eigen_qpso") if self._algorithm is None else [self._algorithm]:
            call = Call(self._problem, job := self._job_for(algorithm))
            if (difference := call.difference(header, job, stored)) is None:
                break
            differences.append(difference)
        else:
            raise refusal(path, differences[0])
        tell(path, call.changes(header))
        self._use(job, call)
        self._rewind(progress and job.restored(progress), told)
        self._asked = True  # points that were asked for before the save may be told now

    def _job_for(self, algorithm: AlgorithmLike | None) -> Job:
        with precision(self._dtype):
            job = self._job_of(algorithm=algorithm)
            return job.replace(start=job.start.replace(key=job.start.key[:, 0])).as_arrays()

    def _use(self, job: Job, call: Call) -> None:
        self._job, self._call, self._loop = job, call, HostLoop(job, self._device, Compiler(), used=1)

    def _rewind(self, progress: Progress | None, told: tuple[np.ndarray, ...]) -> None:
        """Go to the end of an iteration, and replay the values that have been told since."""
        self._progress = progress
        self._exchange: Exchange | None = None
        self._carry_on(None)
        for values in told:
            self._carry_on(values)
        self._told = list(told)

    def _carry_on(self, values: np.ndarray | None) -> None:
        """Run up to the next question, or to the end."""
        self._asked = False
        self._points: np.ndarray | None = None
        with precision(self._dtype):
            while self._points is None and not (self._progress is not None and self._progress.status):
                if self._exchange is None:
                    self._exchange, self._told, values = self._loop.iteration(self._progress), [], None
                try:
                    self._points = self._exchange.send(values)[0]
                except StopIteration as end:
                    self._progress, self._exchange, self._told = end.value, None, []
                self._problem.raise_errors()
