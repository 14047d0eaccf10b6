"""The default of `minimize` on problems that are unlike BBOB's, beside the best peer for each kind.

python scripts/beyond_bbob.py constrained   # eight hard problems of CEC 2006, beside SLSQP from random starts
python scripts/beyond_bbob.py portfolios    # many active constraints, beside SLSQP
python scripts/beyond_bbob.py large         # 100 to 10,000 variables, beside L-BFGS-B
python scripts/beyond_bbob.py rugged        # real problems of CEC 2011, beside jSO
python scripts/beyond_bbob.py regressions   # sums of exponentials from a wide box, beside eigen_qpso
"""

import argparse
import contextlib
import resource
import time
import warnings

import numpy as np
from scipy import optimize

import jqpso

SEED = 101  # the default was tuned with seeds below 100


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


class Spent(Exception):
    """A peer has had its budget."""


class Counted:
    """A peer's objective. It keeps the best value at a point that `admits` takes, and ends the run at the budget."""

    def __init__(self, fun, budget, admits=lambda x: True):
        self.fun, self.left, self.admits, self.best = fun, budget, admits, np.inf

    def __call__(self, x):
        if (left := self.left - 1) < 0:
            raise Spent
        self.left, value = left, float(self.fun(x))
        if value < self.best and self.admits(x):
            self.best = value
        return value


def slsqp_from_random_starts(design, budget, seed):
    import jax

    formula = jax.jit(lambda x: (lambda f, g, h: (f, *map(flat, (g, h))))(*design.formula(x)))

    def flat(values):
        return jax.numpy.concatenate([jax.numpy.zeros(0), *map(jax.numpy.ravel, values)])

    def slack(x):
        _, g, h = map(np.asarray, formula(x))
        return np.concatenate([-g, 1e-4 - h, 1e-4 + h])

    fun, random = (
        Counted(lambda x: formula(x)[0], budget, lambda x: slack(x).min() > -1e-8),
        np.random.default_rng(seed),
    )
    bounds, limits = list(zip(design.lower, design.upper, strict=True)), {"type": "ineq", "fun": slack}
    with contextlib.suppress(Spent), jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        while fun.best > design.best + 1e-4:
            start = random.uniform(design.lower, design.upper)
            optimize.minimize(fun, start, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12)
    return fun.best - design.best


def constrained(runs: int) -> None:
    """The share of runs that end within 1e-4 of the best known value. Infeasible points count against our budget."""
    from jqpso._functions.suites.cec2006 import CEC2006

    shares = []
    for number in (1, 2, 7, 10, 13, 18, 19, 23):
        grid = {"algorithm": "hybrid_qpso", "function": f"cec2006_g{number:02}", "max_evaluations": [5000, 100_000]}
        errors = jqpso.sweep({"runs": runs, "seed": SEED, "history": False, "grid": [grid]})["error"].to_numpy()
        peer = [slsqp_from_random_starts(CEC2006[grid["function"]], 5000, SEED + run) for run in range(runs)]
        shares.append(np.mean(np.vstack([errors.reshape(2, -1), peer]) <= 1e-4, 1))
        row(f"g{number:02}", *(f"{share:.0%}" for share in shares[-1]))
    row("all", *(f"{share:.0%}" for share in np.mean(shares, 0)))


def portfolios(runs: int) -> None:
    """The highest Sharpe ratio, with weights that sum to one and limits by sector: the worst shortfall from SLSQP's."""
    for assets in (30, 100):
        gaps = []
        for seed in range(SEED, SEED + runs):
            random = np.random.default_rng(seed)
            loadings, returns = random.normal(0, 0.15, (assets, 3)), random.uniform(0.01, 0.12, assets)
            covariance = loadings @ loadings.T + np.diag(random.uniform(0.005, 0.08, assets))
            sectors = np.eye(5)[:, np.arange(assets) % 5]
            limits = [optimize.LinearConstraint(np.ones(assets), 1, 1), optimize.LinearConstraint(sectors, 0.15, 0.22)]

            def loss(w, returns, covariance):
                return -(w @ returns) / (w @ covariance @ w) ** 0.5

            problem = {"args": (returns, covariance), "bounds": [(0, 0.1)] * assets, "constraints": limits}
            start, options = np.full(assets, 1 / assets), {"maxiter": 1000}
            theirs = optimize.minimize(loss, start, method="SLSQP", tol=1e-14, options=options, **problem)
            gaps.append(1 - jqpso.minimize(loss, max_evaluations=20_000, seed=seed, **problem).fun / theirs.fun)
        row(assets, f"{max(gaps):.0e}")


def large(runs: int) -> None:
    """The error after 100,000 evaluations of a NumPy objective; then our overhead and peak memory."""
    for dim in (100, 101, 200, 1000, 10_000):
        random, budget = np.random.default_rng(SEED), 100_000
        centre, start, weights = random.uniform(-2, 2, dim), random.uniform(-5, 5, dim), np.logspace(0, 6, dim)
        cases = (
            lambda x, centre=centre: optimize.rosen(x - centre),
            lambda x, centre=centre, weights=weights: weights @ (x - centre) ** 2,
            lambda x, centre=centre: np.sum(np.cumsum(x - centre) ** 2),
        )
        cells, bounds = [], [(-5, 5)] * dim
        for fun in cases:
            started, ours = (
                time.perf_counter(),
                jqpso.minimize(jqpso.host(fun), bounds, max_evaluations=budget, seed=SEED),
            )
            seconds, peer = time.perf_counter() - started, Counted(fun, budget)
            with contextlib.suppress(Spent):
                options = {"maxfun": 10**9, "maxiter": 10**9}
                optimize.minimize(peer, start, method="L-BFGS-B", bounds=bounds, tol=0, options=options)
            cells += [f"{ours.fun:.0e}", f"{peer.best:.0e}"]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        row(f"{dim:,}", *cells, f"{1e6 * seconds / budget:.0f} µs", f"{peak:.1f} GB")


def rugged(runs: int, numbers: tuple[int, ...] = (1, 21, 22), first_seed: int = SEED) -> None:
    """The median and the mean of the values after 50,000 evaluations. The default was tuned on other problems."""
    import minionpy

    for number in numbers:
        problem, seeds = minionpy.CEC2011Functions(number), range(first_seed, first_seed + runs)
        bounds, cells = [tuple(pair) for pair in problem.get_bounds()], []
        fun = jqpso.host(lambda points, problem=problem: problem(points.tolist()), vectorized=True)
        for options in ({}, {"algorithm": jqpso.hybrid_qpso(swarm=False)}):
            ours = jqpso.minimize(fun, bounds, max_evaluations=50_000, runs=runs, seed=first_seed, **options).fun
            cells.append(f"{np.median(ours):.3g}, {np.mean(ours):.3g}")
        theirs = [
            minionpy.jSO(problem, bounds, None, 50_000, seed=s, options={"x_tol": -1.0}).optimize().fun for s in seeds
        ]
        row(f"F{number}", len(bounds), *cells, f"{np.median(theirs):.3g}, {np.mean(theirs):.3g}")


def regressions(runs: int, first_seed: int = SEED) -> None:
    """The share of runs that end within 1e-6 of the least squares, relatively. Each stops by itself."""
    import jax.numpy as jnp

    def squares(p, times, data):
        amplitudes, rates = jnp.reshape(p[1:], (2, -1))
        return jnp.sum((p[0] + jnp.exp(-times[:, None] * rates) @ amplitudes - data) ** 2)

    times = np.linspace(0, 10, 40)
    for terms, size in ((2, 10), (2, 1000), (3, 10), (3, 1000)):
        solved = {None: [], "eigen_qpso": []}
        for seed in range(first_seed, first_seed + 4):
            random = np.random.default_rng(seed)
            truth = np.r_[0.4, random.uniform(0.5, 3, terms), 0.2 * 3.5 ** np.arange(terms) * random.uniform(0.8, 1.2)]

            def model(p, terms=terms):
                return p[0] + np.exp(-times[:, None] * p[1 + terms :]) @ p[1 : 1 + terms]

            data = model(truth) + random.normal(0, 1e-3, len(times))
            tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
            least = 2 * optimize.least_squares(lambda p, data=data: model(p) - data, truth, **tight).cost
            bounds = [(-size, size)] * (1 + terms) + [(0, size / 10 + 9)] * terms
            for algorithm, own in solved.items():
                found = jqpso.minimize(squares, bounds, (times, data), algorithm=algorithm, runs=runs, seed=seed)
                own.append(found.fun <= least * (1 + 1e-6))
        row(terms, f"±{size:,}", *(f"{np.mean(own):.0%}" for own in solved.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["constrained", "portfolios", "large", "rugged", "regressions"])
    parser.add_argument("--runs", type=int, default=16)
    arguments = parser.parse_args()
    globals()[arguments.what](arguments.runs)
