"""How well the default of `minimize` uses many workers, beside pycma with a population as large as they are.

    python scripts/workers.py

A batch of n points takes ⌈n / workers⌉ rounds. The figures are median rounds to an error of 1e-3 in 10 dimensions, on
rotated and shifted functions, and then the share of the workers that are busy. pycma restarts if it stops short.
"""

import argparse

import cma
import numpy as np
from scipy.optimize import rosen

import jqpso

DIM, TARGET, MOST_ROUNDS = 10, 1e-3, 3000
FUNCTIONS = {
    "Rosenbrock": lambda z: rosen(z.T + 1),
    "ellipsoid": lambda z: z**2 @ np.logspace(0, 6, DIM),
    "Ackley": lambda z: (
        20 + np.e - 20 * np.exp(-0.2 * np.mean((6 * z) ** 2, 1) ** 0.5) - np.exp(np.cos(12 * np.pi * z).mean(1))
    ),
    "absolute values, weighted 1 to 10": lambda z: np.abs(z) @ np.arange(1, DIM + 1),
    "absolute values, weighted 1 to 100": lambda z: np.abs(z) @ np.logspace(0, 2, DIM),
    "the largest absolute value": lambda z: np.abs(z).max(1),
}


def instance(name: str, seed: int):
    random = np.random.default_rng(seed)
    centre, rotation = random.uniform(-3, 3, DIM), np.linalg.qr(random.normal(size=(DIM, DIM)))[0]
    return lambda points: FUNCTIONS[name]((np.asarray(points) - centre) @ rotation)


def ours(fun, workers: int, seed: int) -> tuple[int, int]:
    """Return the rounds and the evaluations."""
    solver = jqpso.AskTell([(-5, 5)] * DIM, max_evaluations=MOST_ROUNDS * workers, batch_size=workers, seed=seed)
    rounds, evaluations, best = 0, 0, np.inf
    while best > TARGET and not solver.done:
        solver.tell(values := fun(solver.ask()))
        rounds, evaluations, best = rounds + 1, evaluations + len(values), min(best, values.min())
    return rounds, evaluations


def pycma(fun, workers: int, seed: int) -> int:
    random, rounds = np.random.default_rng(seed), 0
    while True:
        options = {"bounds": [-5, 5], "popsize": workers, "seed": int(random.integers(1, 2**31)), "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, DIM), 2, options)
        while not strategy.stop():
            strategy.tell(points := strategy.ask(), (values := fun(points)).tolist())
            if (rounds := rounds + 1) >= MOST_ROUNDS or values.min() <= TARGET:
                return rounds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=101, help="the default was tuned with seeds below 100")
    parser.add_argument("--runs", type=int, default=15)
    arguments = parser.parse_args()
    seeds, spent = range(arguments.first_seed, arguments.first_seed + arguments.runs), {16: [], 64: []}
    print("| | 16 workers | pycma | 64 workers | pycma |\n|:--|--:|--:|--:|--:|")
    for name in FUNCTIONS:
        cells = []
        for workers, all_runs in spent.items():
            all_runs += (own := [ours(instance(name, seed), workers, seed) for seed in seeds])
            cells += [np.median(own, 0)[0], np.median([pycma(instance(name, seed), workers, seed) for seed in seeds])]
        print(f"| {name} | " + " | ".join(f"{cell:.0f}" for cell in cells) + " |", flush=True)
    busy = (np.sum(own, 0)[1] / np.sum(own, 0)[0] / workers for workers, own in spent.items())
    print("| workers busy | " + " | ".join(f"{share:.0%} | 100%" for share in busy) + " |")
