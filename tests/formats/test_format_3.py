"""Checkpoints of format 3 open and carry on. Commit e0baee6 wrote them, with the calls of the releases before it."""

import pytest
import released_third as released

import jqpso

import released_second

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*a change in the objective"),
]  # under another Python


@pytest.mark.parametrize(("name", "nfev"), [("host", 108), ("default", 138), ("part", 32)])
def test_minimize_carries_on_from_its_third_iteration(copy, name, nfev):
    seen, call = [], released.CALLS[name]
    result = jqpso.minimize(
        **call, checkpoint=copy(f"{name}_fourth.npz"), callback=lambda now: seen.append((now.nit, now.nfev > nfev))
    )
    assert seen[0] == (4, True)
    assert (result.nfev, result.fun) == (call.get("max_evaluations", 80), pytest.approx(jqpso.minimize(**call).fun))


def test_a_run_that_still_had_the_default_of_0_1_is_converted_once(copy):
    call = released_second.CALLS["default"] | {"checkpoint": copy("carried_fourth.npz")}
    for nit in (6, 7):
        result = jqpso.minimize(**call, callback=lambda now: True)
        assert (result.nit, result.fun) == (nit, pytest.approx(0.08389074693422517)) and result.nfev > 1049
    assert jqpso.minimize(**call).converged


def test_ask_tell_takes_the_values_of_points_that_it_had_asked_for(copy):
    (solver := jqpso.AskTell(**released.ASK_TELL)).restore(copy("asktell_fourth.npz"))
    assert (solver.result().nfev, solver.result().fun) == (36, pytest.approx(0))
    solver.tell([9.0, 9.0, -1.0, 9.0])
    assert (solver.result().nfev, solver.result().fun) == (40, -1)
