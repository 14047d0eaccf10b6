"""Errors and hitting times, against a log of every evaluation."""

import ioh
import numpy as np
import pytest

import jqpso
from jqpso._sweep.spec.expand import read_spec

from helpers import bowl, spec

pytestmark = pytest.mark.usefixtures("without_report")

TARGETS = np.logspace(2, -8, 51)


def first_hits(errors):
    return [next((i for i, error in enumerate(errors, 1) if error <= target), None) for target in TARGETS]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["cx_qpso", "lshade"])
def test_hitting_times_are_exact(algorithm):
    log = []

    def logged(x):
        log.append(bowl(x - 0.2) + 3)
        return log[-1]

    grid = {"algorithm": algorithm, "function": jqpso.host(logged), "lower": -9, "upper": 9, "dim": 2, "optimum": 3.16}
    run = jqpso.sweep(spec(1, **grid, iterations=None, max_evaluations=300) | {"targets": True}).row(0, named=True)
    assert len(log) == run["nfev"] == 300
    assert run["error"] == min(log) - 3.16
    assert run["hits"] == first_hits(np.array(log) - 3.16)
    assert len(set(run["hits"])) > 5


@pytest.mark.slow
def test_a_suites_run_has_the_errors_and_hits_that_ioh_gives_its_points():
    grid = {"function": "bbob_f1", "instance": 3, "dim": 2, "iterations": 60}
    run = jqpso.sweep(spec(1, **grid)).row(0, named=True)
    problem, errors, seed = ioh.get_problem(1, 3, 2), [], read_spec(spec(1, **grid)).cells[0].seed(0)
    solver = jqpso.AskTell([(-5, 5)] * 2, algorithm="qpso", swarm_size=8, iterations=60, seed=seed)
    while not solver.done:
        solver.tell(values := problem(solver.ask().tolist()))
        errors += [value - problem.optimum.y for value in values]
    assert run["hits"] == first_hits(errors)
    assert run["error"] == pytest.approx(min(errors), abs=1e-12)
