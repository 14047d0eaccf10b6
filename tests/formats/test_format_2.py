"""Checkpoints of format 2 open and carry on. Version 0.2.0 wrote them, in the middle of runs of the default."""

import shutil

import pytest

import jqpso

from helpers import ROOT
from released_second import simulated

FIXTURES = ROOT / "tests" / "fixtures"
CALL = {"bounds": [(-2, 2)] * 2, "max_evaluations": 900}


@pytest.mark.filterwarnings("ignore:.*a change in the objective")  # under another Python
def test_minimize_carries_on_from_its_third_iteration(tmp_path):
    seen, path = [], shutil.copy(FIXTURES / "default_format_2.npz", tmp_path)
    result = jqpso.minimize(simulated, **CALL, checkpoint=path, callback=lambda r: seen.append((r.nit, r.nfev > 138)))
    assert seen[0] == (4, True)
    assert (result.nfev, result.fun) == (900, pytest.approx(1))


def test_ask_tell_carries_on_with_its_best_point_and_its_count():
    (solver := jqpso.AskTell(**CALL)).restore(FIXTURES / "asktell_format_2.npz")
    assert (solver.result().nfev, solver.result().fun) == (26, pytest.approx(1))
    told = 0
    while not solver.done:
        points = solver.ask()
        solver.tell([simulated(x) for x in points])
        told += len(points)
    assert (told, solver.result().nfev) == (900 - 26, 900)
