"""`pareto`: the search for a front. It runs as `minimize` does, and reads another result from the runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jqpso._checks import count, flag
from jqpso._core.types import AnyFunction, Bounds, DType, PathLike, PyTree
from jqpso._engine.devices import by_default_on, precision
from jqpso._engine.monitor import Status
from jqpso._jax.jaxprs import under_transformation
from jqpso._problem.constraints import ConstraintsLike
from jqpso._problem.reading import read_problem
from jqpso._runs.front import Front, confirmed_fronts, front_of, presented_front
from jqpso._runs.result import Result, joined
from jqpso._solve.api import checked_dtype, counts_constraints, with_result_so_far
from jqpso._solve.callbacks import adapted
from jqpso._solve.inline import front_inline
from jqpso._solve.minimization import Minimization
from jqpso._solve.observers import TimeLimit
from jqpso._solve.options import AlgorithmLike, Seed, fixed_seed, make_job
from jqpso._solve.resume import Call
from jqpso._solve.stored import Checkpoint

_CHECKED = 100  # points of a call's fronts that are held against the user's functions


class _FrontSearch(Minimization):
    def confirmed(self, result: Result) -> Result:
        return confirmed_fronts(result, self.problem, _CHECKED)

    def presented(self, result: Result) -> Any:
        return presented_front(front_of(result, self.problem.directions), self.problem.layout, self.runs)

    def best_so_far(self) -> Any:
        """Return the fronts of the last whole iteration, joined by the points that Python has evaluated since."""
        if (partial := self._partial) is None:
            return None
        runs, dim, objectives = self.runs or 1, self.problem.box.dim, len(self.problem.directions)
        entries = partial.evaluations.journal.entries if partial.evaluations else []
        found: list[list[np.ndarray]] = [[] for _ in range(runs)]  # rows of a point and its values
        nfev, nit = np.zeros((2, runs), int)
        for first, raw in partial.raw_results():
            done = joined([raw], runs - first, None)
            for run, own in enumerate(np.concatenate([done.population, done.population_energies], 2), first):
                found[run], nfev[run], nit[run] = list(own), done.nfev[run - first], done.nit[run - first]
        for run, point, values in entries:
            found[run].append(np.append(point, values))
            nfev[run] += 1
        rows = np.full((runs, max(1, *map(len, found)), dim + objectives), np.nan)
        for run, own in enumerate(found):
            rows[run, : len(own)] = np.reshape(own, (-1, dim + objectives))
        result = Result(None, None, nfev, nit, np.full(runs, Status.INTERRUPTED), np.zeros(runs), None, None)
        return self.presented(result.replace(population=rows[..., :dim], population_energies=rows[..., dim:]))


def pareto(
    fun: AnyFunction,
    bounds: Bounds,
    args: PyTree = (),
    *,
    objectives: int | None = None,
    algorithm: AlgorithmLike | None = None,
    swarm_size: int | None = None,
    iterations: int | None = None,
    max_evaluations: int | None = None,
    runs: int | None = None,
    seed: Seed = 0,
    x0: PyTree = None,
    init_bounds: Bounds = None,
    constraints: ConstraintsLike = (),
    integrality: PyTree = None,
    maximize: bool | Sequence[bool] = False,
    max_time: float | None = None,
    callback: Callable[[Front], object] | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    dtype: DType | None = None,
    device: str | None = None,
) -> Front:
    """Find the Pareto front of two or more objectives: the points at which none can be bettered but at another's cost.

    After Ctrl-C or an exception of `fun`, the exception has the front so far in its attribute `result`.

    Args:
        fun: `fun(x, *args)` gives one point's values, as a list, a tuple or an array. It is traced or called from
            Python as in `minimize`. A point at which any value is NaN or infinite is left out.
        objectives: How many values it returns. If Python has to call `fun` and this is None, one call finds out.
        algorithm: `mo_qpso`, the default, or `nsga2`; by name, or built with options such as `front_size`.
        max_evaluations: The most evaluations of a run. With no `iterations` either, 10,000 for each variable.
        maximize: Whether to maximise all objectives, or one flag for each.
        callback: Called after each iteration with the `Front` so far. It stops the search by returning True.
        bounds, args, swarm_size, iterations, runs, seed, x0, init_bounds, constraints, integrality: As in `minimize`.
        max_time, progress, checkpoint, dtype, device: As in `minimize`.

    >>> import jqpso
    >>> front = jqpso.pareto(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [(-5, 5)], max_evaluations=2000)
    >>> front.fun.shape, front.x[[0, -1], 0].round(1) + 0
    ((100, 2), array([0., 2.]))
    """
    if not callable(fun):
        raise TypeError(f"The objective must be callable, not {fun!r}.")
    call_back = None if callback is None else adapted(callback)
    is_watched = flag("progress", progress) or any(given is not None for given in (callback, max_time, checkpoint))
    dtype, widest = checked_dtype(dtype, device, checkpoint, is_watched)
    time_limit, runs = None if max_time is None else TimeLimit(max_time), None if runs is None else count("runs", runs)
    stored = Checkpoint.of_minimize(checkpoint)
    with precision(widest), by_default_on(device):
        problem = read_problem(
            fun,
            bounds,
            dtype,
            args=tuple(args) if isinstance(args, tuple | list) else (args,),
            x0=x0,
            init_bounds=init_bounds,
            constraints=constraints,
            integrality=integrality,
            maximize=maximize,
            counts_constraints=counts_constraints(fun),
            objectives="several" if objectives is None else objectives,
        )
        if problem.on_host and objectives is None and max_evaluations == 1:
            raise ValueError(
                "One call only finds out how many objectives there are. Give objectives, or a larger budget."
            )
        job = make_job(
            problem,
            algorithm=algorithm,
            swarm_size=swarm_size,
            iterations=iterations,
            max_evaluations=max_evaluations,
            seed=fixed_seed(seed),
            runs=runs or 1,
        )
        if under_transformation():
            return presented_front(front_inline(problem, job), problem.layout, runs)
        call = None if checkpoint is None else Call(problem, job.as_arrays())
        watching = (checkpoint, call, call_back, time_limit, progress)
        search = _FrontSearch(problem, job, runs, False, False, 1, device, *watching)
        return with_result_so_far(lambda: search.run(stored, None), search.best_so_far)
