"""The default of `minimize`. It was tuned on BBOB's instances 1 to 64, which nothing here uses.

python scripts/default.py peers       # on BBOB, with a host objective, beside other libraries
python scripts/default.py parts       # what each part is worth
python scripts/default.py stops       # how soon it stops by itself, and how often too soon
python scripts/default.py overhead    # for an evaluation of a host objective, beside pycma
"""

import argparse
import time
from pathlib import Path

import bbob_peers as peers
import numpy as np

SIZES = [(10, 100), (10, 1000), (10, 10_000), (5, 10_000), (20, 10_000)]
PEERS = [peers.minion_jso, peers.pycma_ipop, peers.dual_annealing, peers.scipy_de_restarted]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def jqpso_default(referee: peers.Referee, seed: int) -> None:
    import jqpso

    jqpso.minimize(jqpso.host(referee, vectorized=True), referee.bounds, max_evaluations=referee.budget, seed=seed)


def instances(solver: peers.Solver, dim: int) -> range:
    """In 20 dimensions the peers take minutes for each instance."""
    return range(101, 102 if dim == 20 and solver in PEERS else 106)


def beside_peers(keep: Path | None, only: list[str] | None) -> None:
    for solver in (jqpso_default, *PEERS):
        if only is None or solver.__name__ in only:
            kept = None if solver is jqpso_default else keep
            errors = (peers.final_errors(solver, dim, dim * each, instances(solver, dim), kept) for dim, each in SIZES)
            row(solver.__name__, *map(peers.score, errors))


def parts() -> None:
    import jqpso

    methods = {
        "all": {},
        "no BFGS": {"descents": False},
        "no STEP": {"lines": False},
        "no xNES": {"samples": 0},
        "no swarm": {"swarm": False},
        "no probes": {"probes": 0},
        "eigen_qpso": {"algorithm": "eigen_qpso"},
    }
    for name, method in methods.items():
        grid = {"algorithm": "hybrid_qpso", "function": "bbob", "instance": range(101, 117), "dim": 10} | method
        runs = jqpso.sweep({"runs": 1, "history": False, "grid": [grid | {"max_evaluations": 100_000}]})
        hits = runs["hits"].explode().fill_null(10**9)
        row(name, *(f"{(hits <= 10 * each).mean():.3f}" for each in (100, 1000, 10_000)))


def stops() -> None:
    """A run has converged falsely if it says that it has, and is more than 1e-6 above the optimum."""
    import jqpso
    from jqpso._core.switch import Switch

    class AnyBbob(Switch):
        """Any of the 24 functions, in one compilation."""

        def __call__(self, x: object) -> None:
            raise NotImplementedError

    for dim in (2, 5, 10):
        spent, short, converged = [], [], []
        landscapes = [jqpso.functions.bbob(number, dim, 101).landscape for number in peers.FUNCTIONS]
        for number, landscape in zip(peers.FUNCTIONS, landscapes, strict=True):
            fun, box = AnyBbob.of(landscapes).choosing(landscape), [(-5, 5)] * dim
            alone = jqpso.minimize(fun, box, runs=32, seed=101)
            spent.append(alone.nfev)
            converged.append(alone.converged)
            short.append(alone.converged & (alone.fun > jqpso.functions.bbob(number, dim, 101).optimum_fun(dim) + 1e-6))
        spent_on = (f"{np.median(spent[number - 1]):,.0f}" for number in (1, 8))
        row(dim, *spent_on, f"{np.sum(converged)} of {np.size(converged)}", np.sum(short))


def overhead() -> None:
    import cma

    import jqpso

    def seconds(solve: object, dim: int) -> float:
        started = time.perf_counter()
        solve(lambda x: float(np.sum(x**2 - 10 * np.cos(6 * x)) + x[0] * x[1]), dim)
        return time.perf_counter() - started

    def ours(fun: object, dim: int) -> None:
        jqpso.minimize(jqpso.host(fun), [(-5, 5)] * dim, max_evaluations=10_000)

    def theirs(fun: object, dim: int) -> None:
        left = 10_000
        while left > 0:
            strategy = cma.CMAEvolutionStrategy(np.ones(dim), 2, {"bounds": [-5, 5], "verbose": -9, "seed": left})
            while left > 0 and not strategy.stop():
                strategy.tell(points := strategy.ask(), list(map(fun, points)))
                left -= len(points)

    for dim in (2, 10, 40):
        times = [[seconds(solve, dim) for solve in (ours, theirs)] for _ in range(4)][1:]
        row(dim, *(f"{100 * median:.0f} µs" for median in np.median(times, 0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["peers", "parts", "stops", "overhead"])
    parser.add_argument("--only", nargs="+", help="Of the peers' rows, by name.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps the other libraries' results for next time.")
    arguments = parser.parse_args()
    beside_peers(arguments.keep, arguments.only) if arguments.what == "peers" else globals()[arguments.what]()
