"""Racing beside random search, each with a tenth of the runs of a fine grid, over ten seeds.

The grid has 20 × 20 settings with 10 runs on each of two problems. Each winner is then run beside all the grid's
settings, 256 times per problem on another seed, and is placed among them by its mean rank. The best settings differ so
little that fewer runs would place a winner mostly by chance.

python scripts/tuning.py
"""

import itertools
import sys

import numpy as np
from scipy import stats

import jqpso

SIDE, GRID_RUNS, SEEDS = 20, 10, range(1, 11)
BUDGET = SIDE**2 * 2 * GRID_RUNS // 10
PLACE = {"shift": True, "dim": 10, "swarm_size": 20, "iterations": 300}
TASKS = {
    "qpso": ({"function": ["rosenbrock", "ackley"]}, {"alpha_start": (0.2, 1.6), "alpha_end": (0.1, 1.2)}),
    "de": ({"function": ["griewank", "rastrigin"]}, {"mutation": (0.1, 1.2), "crossover": (0, 1)}),
}


def mean_ranks(grid: dict, settings: list[dict], runs: int, seed: int) -> np.ndarray:
    table = jqpso.sweep({"runs": runs, "seed": seed, "history": False, "grid": [grid | {"method": settings}]})
    funs = {key: own["fun"].to_numpy() for key, own in table.partition_by(list(settings[0]), as_dict=True).items()}
    return stats.rankdata([funs[tuple(one.values())] for one in settings], axis=0).mean(1)


def at_random(grid: dict, space: dict, seed: int) -> dict:
    """As many runs for each setting as the grid has."""
    rng = np.random.default_rng(seed)
    settings = [{key: rng.uniform(*ends) for key, ends in space.items()} for _ in range(BUDGET // (2 * GRID_RUNS))]
    return settings[mean_ranks(grid, settings, GRID_RUNS, seed).argmin()]


def raced(grid: dict, space: dict, seed: int) -> dict:
    intervals = {key: {"low": low, "high": high} for key, (low, high) in space.items()}
    return jqpso.tune({"seed": seed, "grid": [grid | intervals]}, budget=BUDGET).best


if __name__ == "__main__":
    print("| algorithm | search | seeds in the best 5% | median place of 400 | worst |\n|:--|:--|--:|--:|--:|")
    for name in sys.argv[1:] or TASKS:
        problems, space = TASKS[name]
        grid = {"algorithm": name} | problems | PLACE
        axes = (np.linspace(*ends, SIDE).tolist() for ends in space.values())
        fine = [dict(zip(space, values, strict=True)) for values in itertools.product(*axes)]
        winners = [search(grid, space, seed) for search in (raced, at_random) for seed in SEEDS]
        ranks = mean_ranks(grid, fine + winners, 256, seed=1000)
        places = 1 + (ranks[: len(fine), None] < ranks[len(fine) :]).sum(0).reshape(2, -1)
        for search, own in zip(("racing", "random"), places, strict=True):
            print(
                f"| {name} | {search} | {(own <= SIDE**2 // 20).sum()} | {np.median(own):g} | {own.max()} |", flush=True
            )
