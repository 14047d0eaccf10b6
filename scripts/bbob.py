"""The default of `minimize` beside SciPy's differential evolution and IPOP-CMA-ES, on BBOB.

The score is the share of the 51 targets, 1e2 down to 1e-8 above the optimum, that a solver reaches on the 24
functions within 10,000 evaluations a variable. No solver gets gradients or the optimum. `eigen_qpso` was tuned
on instances 1 to 5.

    python scripts/bbob.py --dims 5 10 20
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import ioh
import numpy as np

TARGETS = np.logspace(2, -8, 51)
FUNCTIONS = range(1, 25)


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


class Referee:
    """Evaluates for a solver, and ends its run."""

    def __init__(self, function: int, instance: int, dim: int) -> None:
        self.problem, self.dim = ioh.get_problem(function, instance, dim), dim
        self.left, self.error, self._optimum = 10_000 * dim, np.inf, self.problem.optimum.y

    def __call__(self, points: np.ndarray) -> list[float]:
        values = self.problem(np.asarray(points)[: self.left].tolist())
        self.left -= len(values)
        self.error = min(self.error, min(values) - self._optimum)
        if not self.left or self.error <= TARGETS[-1]:
            raise Finished
        return values


def eigen_qpso(referee: Referee, seed: int) -> None:
    import jqpso

    jqpso.minimize(jqpso.host(referee, vectorized=True), [(-5, 5)] * referee.dim, seed=seed, device="cpu")


def differential_evolution(referee: Referee, seed: int) -> None:
    """SciPy's default strategy, kept going to the last target, and restarted when it has converged."""
    from scipy import optimize

    rng, bounds = np.random.default_rng(seed), [(-5, 5)] * referee.dim
    while True:
        optimize.differential_evolution(
            lambda x: referee(x[None])[0], bounds, maxiter=10**6, tol=0, atol=1e-11, polish=False, rng=rng
        )


def ipop_cma_es(referee: Referee, seed: int) -> None:
    import cma

    rng, size = np.random.default_rng(seed), 4 + int(3 * np.log(referee.dim))
    for restart in itertools.count():
        options = {"bounds": [-5, 5], "popsize": size * 2**restart, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, referee.dim), 2, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, referee(points))


SOLVERS = {solver.__name__: solver for solver in (eigen_qpso, differential_evolution, ipop_cma_es)}


def score(solver: str, dim: int, function: int, instance: int) -> float:
    referee = Referee(function, instance, dim)
    with contextlib.suppress(Finished):
        SOLVERS[solver](referee, seed=100 * function + instance)
    return float((referee.error <= TARGETS).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dims", type=int, nargs="+", default=[10])
    parser.add_argument("--instances", type=int, nargs="+", default=[6, 7, 8, 9, 10])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", JAX_CPU_ENABLE_ASYNC_DISPATCH="false")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:  # one process a core
        for dim, solver in itertools.product(arguments.dims, arguments.solvers):
            runs = itertools.product([solver], [dim], FUNCTIONS, arguments.instances)
            scores = np.reshape(list(pool.map(score, *zip(*runs, strict=True))), (len(FUNCTIONS), -1))
            n = scores.shape[1]
            error = np.sqrt(scores.var(1, ddof=1).sum() / n) / len(FUNCTIONS) if n > 1 else np.nan
            unsolved = " ".join(f"f{f}:{s:.2f}" for f, s in zip(FUNCTIONS, scores.mean(1), strict=True) if s < 1)
            print(f"{dim}-D {solver}: {scores.mean():.3f} ± {error:.3f}\n    not always solved: {unsolved}", flush=True)


if __name__ == "__main__":
    main()
