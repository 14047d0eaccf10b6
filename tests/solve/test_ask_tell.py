"""`AskTell` survives copies, exceptions and Ctrl-C."""

import copy
import pickle

import numpy as np
import pytest

import jqpso
from jqpso._engine.host_loop import HostLoop
from jqpso._solve.evaluations import Evaluations

from helpers import bowl, slow_except

BOX, SMALL = [(-2, 2)] * 3, {"algorithm": "qpso", "swarm_size": 8, "iterations": 5}
CALLS = {"qpso": SMALL, "default": {"max_evaluations": 300}}


def finish(solver, log=None, errors=()):
    while True:
        try:
            if solver.done:
                return solver.result()
            points = solver.ask()
            if log is not None:
                log += points.tolist()
            solver.tell([bowl(x) for x in points])
        except errors:
            pass


@pytest.mark.parametrize("call", slow_except(CALLS, "qpso"))
def test_a_copy_goes_its_own_way_with_the_same_steps(call):
    solver = jqpso.AskTell(BOX, seed=None, **call)
    for _ in range(3):
        solver.tell([bowl(x) for x in solver.ask()])
    values = [bowl(x) for x in solver.ask()]
    results = []
    for one in (copy.copy(solver), copy.deepcopy(solver), pickle.loads(pickle.dumps(solver)), solver):
        one.tell(values)
        results.append(((result := finish(one)).x.tolist(), result.nfev))
    assert results == results[-1:] * 4 and pickle.loads(pickle.dumps(solver)).done


@pytest.mark.parametrize("call", slow_except(CALLS, "qpso"))
@pytest.mark.parametrize(
    "place",
    [(HostLoop, "tell"), (HostLoop, "begin"), (Evaluations, "close"), (Evaluations, "after")],
    ids=lambda place: place[1],
)
def test_ctrl_c_inside_it_loses_no_value_and_changes_no_step(monkeypatch, call, place):
    expected = finish(jqpso.AskTell(BOX, **call), whole := [])
    method, calls = getattr(*place), []

    def interrupted(*args):
        result = method(*args)
        calls.append(1)
        if len(calls) in (1, 3, 4):
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(*place, interrupted)
    result = finish(jqpso.AskTell(BOX, **call), asked := [], KeyboardInterrupt)
    assert (asked, result.fun, result.nfev, len(calls) > 4) == (whole, expected.fun, expected.nfev, True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Constraint 0 has to be called from Python")
@pytest.mark.parametrize("wrap", [jqpso.host, lambda fun: fun], ids=["host", "callback"])
def test_it_carries_on_after_a_constraint_has_raised(wrap):
    def solve(fails_at):
        def limit(x):
            calls.append(margin := float(1 - x[0]))
            if len(calls) == fails_at:
                raise OSError("no licence")
            return margin

        calls = []
        result = finish(jqpso.AskTell(BOX, constraints=wrap(limit), **SMALL), asked := [], OSError)
        return asked, result.fun, result.nfev, result.nit, len(calls)

    (*broken, more), (*whole, fewer) = solve(30), solve(None)
    assert broken == whole and (more == fewer + 1 if wrap is jqpso.host else more > fewer)


def test_a_checkpoint_holds_its_values_with_their_points_and_so_needs_no_steps(tmp_path):
    solver = jqpso.AskTell(BOX, max_evaluations=300)
    for _ in range(4):
        solver.tell([bowl(x) for x in solver.ask()])
    before, points = solver.result(), solver.ask()
    solver.save(tmp_path / "run")
    (solver := jqpso.AskTell(BOX, max_evaluations=400, noisy=True)).restore(tmp_path / "run")  # which asks for others
    solver.tell(np.full(len(points), -1.0))
    result = finish(solver, asked := [])
    assert (result.x.tolist(), result.fun, result.nfev) == (points[0].tolist(), -1, 400)
    assert len(asked) == 400 - before.nfev - len(points)
