"""Other libraries' solvers on `ioh`'s BBOB functions, under one referee. The benchmarks on BBOB share this.

The score of a run is the share of the 51 targets, 1e2 down to 1e-8 above the optimum, that it reaches. No solver
gets gradients or the optimum.
"""

import contextlib
import itertools
import json
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import ioh
import numpy as np

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Referee:
    """Evaluates for a solver, and ends its run: at the budget, or at an error of `enough`."""

    def __init__(self, function: int, instance: int, dim: int, budget: int, enough: float) -> None:
        self.problem, self.dim, self.budget = ioh.get_problem(function, instance, dim), dim, budget
        self.left, self.error, self._optimum, self._enough = budget, np.inf, self.problem.optimum.y, enough
        self.bounds = [(-5.0, 5.0)] * dim

    def __call__(self, points: np.ndarray | list[list[float]]) -> list[float]:
        points = points[: self.left]
        values = self.problem(points.tolist() if isinstance(points, np.ndarray) else points)
        self.left -= len(values)
        self.error = min(self.error, min(values) - self._optimum)
        if not self.left or self.error <= self._enough:
            raise Finished
        return values


Solver = Callable[[Referee, int], None]


def _scipy_de(referee: Referee, seed: int, atol: float, **options: object) -> None:
    from scipy import optimize

    rng, options = np.random.default_rng(seed), {"maxiter": 10**6, "tol": 0, "polish": False} | options
    while True:
        optimize.differential_evolution(lambda x: referee(x[None])[0], referee.bounds, atol=atol, rng=rng, **options)


def scipy_de_restarted(referee: Referee, seed: int) -> None:
    """SciPy's default strategy, kept going to the last target, and restarted when it has converged."""
    _scipy_de(referee, seed, 1e-11)


def scipy_best1bin(referee: Referee, seed: int) -> None:
    """SciPy's default strategy from a uniform start, without restarts."""
    _scipy_de(referee, seed, -1, init="random")


def scipy_rand1bin(referee: Referee, seed: int) -> None:
    """Storn and Price's classic settings."""
    classic = {"strategy": "rand1bin", "mutation": 0.5, "recombination": 0.9, "popsize": 10, "updating": "deferred"}
    _scipy_de(referee, seed, -1, init="random", **classic)


def dual_annealing(referee: Referee, seed: int) -> None:
    from scipy import optimize

    optimize.dual_annealing(lambda x: referee(x[None])[0], referee.bounds, maxiter=10**6, rng=seed)


def pycma_ipop(referee: Referee, seed: int) -> None:
    import cma

    rng, size = np.random.default_rng(seed), 4 + int(3 * np.log(referee.dim))
    for restart in itertools.count():
        options = {"bounds": [-5, 5], "popsize": size * 2**restart, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, referee.dim), 2, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, referee(np.array(points)))


def _minion(name: str, referee: Referee, seed: int) -> None:
    import minionpy

    solver = getattr(minionpy, name)(referee, referee.bounds, None, referee.budget, seed=seed, options={"x_tol": -1.0})
    try:
        solver.optimize()
    except RuntimeError as error:  # the form in which an exception comes back through its C++
        if not str(error).startswith("Finished"):
            raise


def minion_lshade(referee: Referee, seed: int) -> None:
    _minion("LSHADE", referee, seed)


def minion_jso(referee: Referee, seed: int) -> None:
    _minion("jSO", referee, seed)


def final_error(solver: Solver, dim: int, budget: int, enough: float, function: int, instance: int) -> float:
    referee = Referee(function, instance, dim, budget, enough)
    with contextlib.suppress(Finished):
        solver(referee, 100 * function + instance)
    return referee.error


def final_errors(
    solver: Solver, dim: int, budget: int, instances: Iterable[int], keep: Path | None = None, enough: float = 1e-8
) -> np.ndarray:
    """Return the errors `[function, instance]`, from one process a core. With `keep`, a folder, each is run once."""
    instances = list(instances)
    file = keep and keep / f"{solver.__name__}_{dim}_{budget}_{'_'.join(map(str, instances))}.json"
    if file and file.exists():
        return np.array(json.loads(file.read_text()))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_CPU_ENABLE_ASYNC_DISPATCH="false")
    runs = itertools.product([solver], [dim], [budget], [enough], FUNCTIONS, instances)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        errors = np.reshape(list(pool.map(final_error, *zip(*runs, strict=True))), (len(FUNCTIONS), -1))
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(errors.tolist()))
    return errors


def scores(errors: np.ndarray) -> np.ndarray:
    """Return the share of the targets that each run has reached."""
    return (errors[..., None] <= TARGETS).mean(-1)


def score(errors: np.ndarray) -> str:
    """Write the mean score of `errors [function, run]`, with its standard error."""
    if (each := scores(errors)).shape[1] == 1:
        return f"{each.mean():.3f}"
    return f"{each.mean():.3f} ± {np.sqrt(each.var(1, ddof=1).sum() / each.shape[1]) / len(each):.3f}"
