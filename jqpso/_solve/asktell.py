"""Ask for points, evaluate them however you like, and tell their values."""

import contextlib
import functools
from collections.abc import Generator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._checks import warn
from jqpso._core.types import ArrayLike, Bounds, DType, PathLike, PyTree
from jqpso._engine.compiler import Compiler
from jqpso._engine.devices import as_dtype, host_device, precision
from jqpso._engine.host_loop import HostLoop, unpacked
from jqpso._engine.job import MOST, Job
from jqpso._engine.monitor import Progress
from jqpso._engine.packing import Packed, pack
from jqpso._problem.constraints import ConstraintsLike
from jqpso._problem.problem import UserProblem
from jqpso._problem.values import one_each
from jqpso._runs.result import Result, confirmed, joined, presented, raw_result
from jqpso._solve import checkpoint
from jqpso._solve.evaluations import answered, with_calls
from jqpso._solve.options import AlgorithmLike, Seed, in_batches, make_job, read_batch_size
from jqpso._solve.resume import Call, refusal, tell
from jqpso._solve.stored import Plan, Stored, carried_on


class AskTell:
    """One run of any algorithm, whose points you evaluate.

    It asks for the same points, in the same order, as `minimize` does of a `host` objective that is `noisy`. The
    arguments are those of `minimize`. It computes on the CPU, unless `device` names another platform.

    >>> import jqpso
    >>> solver = jqpso.AskTell([(-5, 5)] * 2, iterations=100)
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
        batch_size: int | None = None,
    ) -> None:
        self._dtype, self._device = as_dtype(dtype), host_device(device)
        self._algorithm, self._swarm_size, self._batch_size = algorithm, swarm_size, read_batch_size(batch_size)
        self._problem_of = functools.partial(
            UserProblem,
            None,
            bounds,
            self._dtype,
            x0=x0,
            init_bounds=init_bounds,
            constraints=constraints,
            integrality=integrality,
            maximize=maximize,
        )
        self._job_of = functools.partial(
            make_job,
            swarm_size=swarm_size,
            iterations=iterations,
            max_evaluations=max_evaluations,
            seed=np.random.default_rng(seed).integers(2**63) if isinstance(seed, np.random.Generator) else seed,
            target=target,
            stall=stall,
        )
        with precision(self._dtype), jax.default_device(self._device):
            self._problem, self._is_old = self._problem_of(counts_constraints=True), False
            self._problem.check_before(None)
        self._use(*self._job_for(self._problem, algorithm))
        if notice := self._problem.notice():
            warn(notice)
        self._rewind(None, [])

    @property
    def done(self) -> bool:
        """Whether the run has stopped."""
        return self._points is None

    def ask(self) -> PyTree:
        """Return the points `[n, dim]` that the algorithm needs next; the same ones until they are told.

        `n` varies. With a `batch_size` it is no more than that, and the default fills nearly every batch.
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
        if self._progress is None and not self._waiting:
            raise RuntimeError("There is no result before the first tell().")
        with precision(self._dtype), jax.default_device(self._device):
            progress: PyTree = self._progress and unpacked(self._progress)
            if not self.done:
                state, zero = self._loop.state(), jnp.int32(0)
                progress = Progress(state, zero, zero, None, {}) if progress is None else progress.replace(state=state)
                progress = with_calls(progress, self._waiting, np.ones(len(self._waiting), int), self._problem.maximize)
            job = self._job if self._progress else self._job.replace(algorithm=self._job.algorithm.replace(parts=()))
            result = confirmed(joined([raw_result(job, jax.device_get(progress))], 1, None), self._problem, None)
        if notice := self._problem.notice():
            warn(notice)
        return presented(result, self._problem.layout, None)

    def save(self, path: PathLike) -> None:
        """Write the run to a file, atomically. Any moment will do, also between `ask` and `tell`."""
        facts = {"call": self._call.record([self._job]), "plan": self._plan(self._job)._asdict()}
        progress = self._progress and unpacked(self._progress)
        checkpoint.write(path, "asktell", (progress, self._told), **facts, started_in_format=2 - self._is_old)

    def restore(self, path: PathLike) -> None:
        """Carry on, with the same bits, from what an `AskTell` with the same arguments saved.

        A run that has stopped goes on if this one has a larger budget.
        """
        (progress, told), header = checkpoint.read(path, "asktell")
        stored, problem, differences = Stored(path, [progress] if progress else [], told, header), self._problem, []
        algorithms = [stored.algorithm(self._algorithm, problem.has_constraints)]
        if stored.is_old and self._algorithm is None and progress is None:  # which does not show whose it is
            algorithms.append("eigen_qpso")
        if stored.is_old != self._is_old:
            with precision(self._dtype), jax.default_device(self._device):
                (problem := self._problem_of(counts_constraints=not stored.is_old)).check_before(None)
        for algorithm in algorithms:
            job, call = self._job_for(problem, algorithm)
            if (difference := call.difference(stored, [job], plan := self._plan(job))) is None:
                break
            differences.append(difference)
        else:
            raise refusal(path, differences[0])
        # The values since the last iteration are stored without their points, which only the same steps give back.
        if told and not stored.is_old and Plan.stored(stored, plan) != plan:
            raise refusal(path, "the budget or batch_size, which cannot change in the middle of an iteration")
        tell(path, call.changes(header))
        self._problem, self._is_old = problem, stored.is_old
        self._use(job, call)
        self._rewind(next(map(pack, carried_on(stored, job, plan, lambda progress, _: progress)), None), told)
        self._asked = True  # points that were asked for before the save may be told now

    def _plan(self, job: Job) -> Plan:
        return Plan.of(job, None, self._batch_size or 0)

    def _job_for(self, problem: UserProblem, algorithm: AlgorithmLike | None) -> tuple[Job, Call]:
        with precision(self._dtype):
            job = self._job_of(problem, algorithm=algorithm)
            spent = None if problem.hosted is None else 1  # the call that counts their outputs
            job = job.replace(start=job.start.replace(key=job.start.key[:, 0], spent=spent))
            return in_batches(job, self._batch_size or 1, self._swarm_size).as_arrays(), Call(problem, job.as_arrays())

    def _use(self, job: Job, call: Call) -> None:
        with precision(self._dtype):  # as in `minimize`, whose kernels it can then use
            self._job, self._call, self._loop = job, call, HostLoop(job, self._device, Compiler(), used=1)

    def _rewind(self, progress: Packed | None, told: Sequence[np.ndarray]) -> None:
        """Go to the end of an iteration, and replay the values that have been told since."""
        self._progress, self._batches = progress, self._search()
        self._told: list[np.ndarray] = []
        self._waiting: list[tuple[int, np.ndarray, float]] = []  # what has been told of a question that is not complete
        self._carry_on(None)
        for values in told:
            self._told.append(values)
            self._carry_on(values)

    def _carry_on(self, values: np.ndarray | None) -> None:
        """Run up to the next batch, or to the end."""
        self._asked = False
        self._points: np.ndarray | None = None
        with precision(self._dtype), contextlib.suppress(StopIteration):
            self._points = self._batches.send(values)

    def _search(self) -> Generator[np.ndarray, Any, None]:
        """Yield each batch of points, and take its values."""
        goes_on, hosted = self._progress is None or not unpacked(self._progress).status, self._problem.hosted
        while goes_on:
            exchange, answer = self._loop.iteration(self._progress), None
            if hosted is not None:
                hosted.end_iteration()
            while True:
                try:
                    question = exchange.send(answer)
                except StopIteration as end:
                    (self._progress, goes_on), self._told = end.value, []
                    break
                finally:
                    self._problem.raise_errors()
                with contextlib.nullcontext() if hosted is None else hosted.pools():
                    question, answer = answered(self._problem, question)
                points, size = question.points[question.feasible], (not self._is_old and self._batch_size) or MOST
                for batch in (points[first : first + size] for first in range(0, len(points), size)):
                    values = yield batch
                    self._waiting += [(0, *pair) for pair in zip(batch, values, strict=True)]
                answer.values[question.feasible], self._waiting = [value for *_, value in self._waiting], []
