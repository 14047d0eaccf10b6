"""How often the tests call a method different from itself, in real sweeps. They should do so in 5% of trials at most.

The methods are copies of one QPSO, each of which takes its jumps from other random numbers.

python scripts/levels.py
"""

import dataclasses
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax.numpy as jnp

import jqpso
from jqpso._analysis.comparisons import Comparison
from jqpso._analysis.findings import Findings
from jqpso._analysis.statistics import LEVEL
from jqpso._analysis.verdicts import Standing, rank_tests
from jqpso._study.sweeping import in_python, writing
from jqpso._sweep.execute import Sweep
from jqpso._sweep.spec.expand import read_spec
from jqpso._sweep.store.results import Results

COPIES = 32
SIZE = {"dim": 5, "swarm_size": 8, "iterations": 30}
ALIKE = {"function": "sphere", "shift": 0.3, "upper": list(range(100, 112))}  # problems on which luck carries over


class OtherJumps(jqpso.parts.Jump):
    copy: float

    def jump(self, usual, block, guide, state, random):
        draws = random.uniform(len(usual), COPIES, usual.shape[1])
        return -jnp.log(draws[:, self.copy.astype(int)])


def qpso(copy: int = 0) -> jqpso.Algorithm:
    return jqpso.qpso(parts=[OtherJumps(copy)])


def pairs(grid: dict, runs: int, seeds: Iterable[int]) -> Iterator[list[Comparison]]:
    """Yield a sweep's comparisons for each pair of copies. No copy is in two pairs."""
    for seed in seeds:
        content = {"runs": runs, "seed": seed, "grid": [grid | SIZE | {"algorithm": qpso, "copy": range(COPIES)}]}
        sweep = Sweep(read_spec(content), None, None, in_python())
        with tempfile.TemporaryDirectory() as place, writing(folder := Path(place)) as hold:
            sweep.check(folder, overwrite=False)
            sweep.run(folder, False, hold, show=lambda *_: None)
            comparisons = Findings(Results(folder)).comparisons
        for first in range(0, COPIES, 2):
            yield [dataclasses.replace(one, entries=one.entries[first : first + 2]) for one in comparisons]


def instances(seeds: Iterable[int]) -> list[bool]:
    """Wilcoxon's test, on one run of each of 15 instances."""
    trials = pairs({"function": ["bbob_f2", "bbob_f3", "bbob_f5"], "instance": range(1, 16)}, 1, seeds)
    return [test.outcome != "tie" for trial in trials for one in trial for test in rank_tests(one, None)]


def functions(seeds: Iterable[int]) -> list[bool]:
    """Friedman's test, on 12 problems that are much alike."""
    return [Standing.of(trial).p < LEVEL for trial in pairs(ALIKE, 10, seeds)]


def suite(seeds: Iterable[int]) -> list[bool]:
    """Friedman's test, on BBOB's 24 functions."""
    return [Standing.of(trial).p < LEVEL for trial in pairs({"function": "bbob"}, 3, seeds)]


def tuning(seeds: Iterable[int]) -> list[bool]:
    """The verdict of a race between copies, on those 12 problems."""
    grid = ALIKE | SIZE | {"algorithm": qpso, "copy": {"low": 1, "high": COPIES - 1}}
    return [jqpso.tune({"seed": seed, "grid": [grid]}, budget=400).p < LEVEL for seed in seeds]


if __name__ == "__main__":
    print("| test | trials | called different |\n|:--|--:|--:|")
    for question, seeds in ((instances, 20), (functions, 40), (suite, 40), (tuning, 100)):
        alarms = question(range(seeds))
        print(f"| {question.__doc__} | {len(alarms)} | {sum(alarms) / len(alarms):.1%} |", flush=True)
