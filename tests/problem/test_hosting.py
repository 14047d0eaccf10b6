import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import jqpso

BOUNDS = [(-2, 3)] * 3
OPTIONS = {"algorithm": jqpso.qpso(order="synchronous"), "swarm_size": 8, "iterations": 10}


@pytest.mark.slow
def test_every_way_to_evaluate_gives_the_same_run():
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        ways = [jqpso.host(optimize.rosen, workers) for workers in (1, 3, -1, threads, processes)]
        ways += [jqpso.host(lambda x: optimize.rosen(x.T), workers, vectorized=True) for workers in (1, 3)]
        assert len({jqpso.minimize(way, BOUNDS, **OPTIONS).fun for way in ways}) == 1


def test_workers_evaluate_at_the_same_time():
    meeting = threading.Barrier(4, timeout=60)

    def fun(x):
        meeting.wait()
        return optimize.rosen(x)

    assert jqpso.minimize(jqpso.host(fun, workers=4), BOUNDS, **OPTIONS).nfev == 88


def test_runs_cost_only_their_own_calls():
    calls = []
    result = jqpso.minimize(jqpso.host(lambda x, a: calls.append(a) or a * x.sum()), BOUNDS, (2,), runs=3, **OPTIONS)
    assert calls == [2] * result.nfev.sum() == [2] * 3 * 88


@pytest.mark.parametrize(
    "fun", [lambda x: float(x @ x), lambda x: x @ x + 0 * np.random.rand()], ids=["float", "noise"]
)
def test_an_untraceable_function_falls_back_with_one_warning(fun):
    with pytest.warns(UserWarning, match="jqpso.host") as caught:
        result = jqpso.minimize(fun, BOUNDS, **OPTIONS)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.fun == result.x @ result.x


@pytest.mark.parametrize("wrap", [lambda f: f, jqpso.host, lambda f: jqpso.host(f, workers=2)])
@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt()])
def test_an_exception_reaches_the_caller_as_itself(wrap, error):
    def fun(x):
        raise error

    with warnings.catch_warnings(action="error"), pytest.raises(type(error)) as raised:
        jqpso.minimize(wrap(fun), BOUNDS, **OPTIONS)
    assert raised.value is error


def test_a_function_may_scribble_on_its_point():
    def fun(x):
        value = x @ x
        x[:] = 99
        return value

    result = jqpso.minimize(jqpso.host(fun), BOUNDS, **OPTIONS)
    assert result.fun == result.x @ result.x


@pytest.mark.parametrize("fun", [jqpso.host(lambda x: x), jqpso.host(lambda x: x.sum(0), vectorized=True)])
def test_a_wrong_shape_is_named(fun):
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        jqpso.minimize(fun, BOUNDS, **OPTIONS)


def test_ask_tell_holds_its_ground_when_misused():
    solver = jqpso.AskTell(BOUNDS, **OPTIONS | {"iterations": 0})
    with pytest.raises(RuntimeError, match="answers ask"):
        solver.tell([0] * 8)
    points = solver.ask()
    with pytest.raises(ValueError, match="each of 8 points"):
        solver.tell([0] * 7)
    np.testing.assert_array_equal(solver.ask(), points)
    solver.tell([np.nan, 3, 1, 2, 5, 6, 7, 8])
    np.testing.assert_array_equal(solver.result().x, points[2])
    with pytest.raises(RuntimeError, match="has stopped"):
        solver.ask()


def test_ask_tell_knows_its_best_in_the_middle_of_an_iteration():
    solver, told = jqpso.AskTell(BOUNDS, algorithm="cx_qpso", swarm_size=8), []
    for _ in range(40):
        told.extend(values := optimize.rosen(solver.ask().T))
        solver.tell(values)
        assert (solver.result().fun, solver.result().nfev) == (min(told), len(told))
