"""The user's function is the truth: what is traced, what is called from Python, and what the user is told."""

import contextlib
import math
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jqpso

from tracing import LINE, QUICK, guarded, is_real, solve


def assigns(x):
    x[0] -= 2
    return x[0] ** 2


def insists(x):
    if not isinstance(x, np.ndarray):
        raise ValueError("an array, please")
    return (x[0] - 2) ** 2


def suppresses(x):
    with contextlib.suppress(TypeError):
        return (float(x[0]) - 2) ** 2
    return 1e10


@pytest.mark.parametrize(
    ("fun", "says"),
    [
        (guarded(lambda x: math.fabs(x[0] - 2)), "caught the ConcretizationTypeError"),
        (guarded(assigns), "caught the TypeError"),
        (guarded(insists), "caught the ValueError"),
        (suppresses, "caught the ConcretizationTypeError"),
        # Only a hundredth of the box has a value, so that calls at a few points would all meet the penalty.
        (guarded(lambda x: -math.sqrt(0.01 - (x[0] - 2) ** 2)), "caught the ConcretizationTypeError"),
        (lambda x: (x[0] - (2 if is_real(x) else 5)) ** 2, "but its trace gives"),
        (lambda x: (x[0] - 2) ** 2 + 1e-9 * np.random.default_rng().random(), "does not repeat itself"),
        (lambda x: (x[0] - 2) ** 2 + (random.random() < 1e-9), "draws random numbers"),
    ],
)
def test_a_trace_that_is_not_the_function_is_not_searched(fun, says):
    result = solve(fun, says=says, x0=[2.05])
    assert result.success
    assert result.x[0] == pytest.approx(2, abs=1e-3)


def test_a_failure_in_a_part_of_the_box_is_seen():
    def loss(x):
        with np.errstate(invalid="raise"):
            try:
                return (x[0] + 8) ** 0.5
            except FloatingPointError:
                return -1.0

    assert solve(loss, says="but its trace gives nan").fun == -1


def lured(x):
    """Its trace has a deep well, too narrow for the check before the search."""
    return (x[0] - 2) ** 2 - (0 if is_real(x) else 5 * (abs(x[0] - 2.001) < 0.01))


@pytest.mark.parametrize("runs", [None, 9])
def test_a_result_that_does_not_match_the_trace_is_searched_for_again(runs):
    calls = []
    options = {"says": "but its trace gives -", "max_evaluations": 900, "iterations": None, "runs": runs}
    result = solve(lambda x: (is_real(x) and calls.append(x[0])) or lured(x), **options)
    np.testing.assert_array_equal(result.fun, (result.x[..., 0] - 2) ** 2)
    assert np.all(result.success & (result.fun < 1e-8))
    assert len(calls) == np.sum(result.nfev) == 900 * (runs or 1)
    assert -10 <= min(calls) <= max(calls) <= 10


def test_the_result_of_a_function_with_a_loop_is_checked_too():
    def looping(x):  # which JAX compiles for each call, so that it is checked at fewer points
        return lured(x) + 0 * jax.lax.while_loop(above_one, halved, 4.0)

    def above_one(value):
        return value > 1

    def halved(value):
        return value / 2

    result = solve(looping, says="but its trace gives -", max_evaluations=900, iterations=None)
    assert result.fun == pytest.approx((result.x[0] - 2) ** 2)


def test_without_a_second_search_a_mismatched_result_is_no_success():
    result = solve(lured, says="but its trace gives", callback=lambda result: result.nit == 30)
    assert not result.success
    assert math.isnan(result.fun)
    assert "disagrees with the trace" in result.message


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 9, 50])
def test_checks_never_take_the_function_past_its_budget(budget):
    calls = []
    fun = lambda x: (x[0] - 2) ** 2 + (is_real(x) and not calls.append(x))  # noqa: E731
    result = solve(fun, says="but its trace gives", max_evaluations=budget)
    assert len(calls) <= budget
    assert result.success == (budget > 1)
    assert budget == 1 or result.fun == (result.x[0] - 2) ** 2 + 1


def test_checks_are_few_and_at_feasible_whole_points():
    calls = []
    fun = lambda x: (is_real(x) and calls.append(x)) or jnp.sum((x - 0.4) ** 2)  # noqa: E731
    solve(fun, LINE * 2, constraints=lambda x: x[1] - 1, integrality=[True, False])
    assert 2 < len(calls) < 10
    assert all(x[0] == round(x[0]) and abs(x[0]) <= 10 and -10 <= x[1] <= 1 for x in calls)


class Noisy:
    key = jax.random.key(0)

    def __call__(self, x):
        self.key, key = jax.random.split(self.key)
        return x.at[0].add(-2)[0] ** 2 + 1e3 + jax.random.normal(key)


def test_noise_from_a_key_that_the_function_keeps():
    assert 990 < solve(Noisy(), says="does not repeat itself").fun < 1e3 - 2


def test_a_function_that_starts_to_drift_is_noticed_though_its_first_run_is_as_in_an_earlier_call():
    runs, drift = [], [0.0]

    def fun(x):
        runs.append(None)
        return (x[0] - 2) ** 2 + drift[0] * (len(runs) - 1)

    solve(fun)
    runs.clear()
    drift[0] = 1e-15
    solve(fun, says="does not repeat itself")


def test_a_log_and_a_tally_in_args_are_complete():
    log, tally = [], {"calls": 0}

    def counts(x, tally):
        tally["calls"] += 1
        return x[0] ** 2

    result = solve(lambda x: log.append({"fun": x[0] ** 2}) or x[0] ** 2, says="as in a log")
    assert sum(is_real(entry["fun"]) for entry in log) == result.nfev
    assert solve(counts, args=(tally,), says="changes its args").nfev == tally["calls"]


def test_a_placeholder_in_the_functions_own_sums_is_explained():
    state = {"total": 0.0}

    def loss(x):
        state["total"] += x[0] ** 2
        return x[0] ** 2

    with pytest.raises(jax.errors.UnexpectedTracerError, match=r"wrap it in jqpso\.host"):
        solve(loss)


def test_a_result_at_a_cliff_is_on_its_low_side(x64):
    def loss(x):
        return jnp.where(x[0] / 3 + x[0] * x[0] * 0.7 > 1.3, 1e9, -x[0])

    result = solve(loss, [(0, 10)], runs=32, iterations=300)
    np.testing.assert_allclose([loss(x) for x in result.x], result.fun, rtol=1e-12)
    np.testing.assert_allclose(result.x[:, 0], np.roots([0.7, 1 / 3, -1.3]).max())


def test_inside_jit_a_hidden_failure_is_an_error():
    with pytest.raises(TypeError, match=r"must be traced.*caught the ConcretizationTypeError"):
        jax.jit(lambda seed: jqpso.minimize(suppresses, LINE, seed=seed).x)(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "says"),
    [
        (guarded(lambda x: 4 - math.fabs(x[0]), -1.0), "Constraint 0 has to be called from Python"),
        (lambda x: (4 if is_real(x) else 3) - abs(x[0]), "but its trace gives"),
        (lambda x: 4 - abs(x[0]) - (not is_real(x)) * (abs(x[0] - 3.99) < 0.02), "but its trace gives"),
        (jqpso.host(lambda x: [4 - math.fabs(x[0]), np.ma.array(-1.0, mask=x[0] < 0)]), None),
    ],
)
def test_a_constraint_is_the_truth_too(constraint, says):
    result = solve(lambda x: (x[0] - 1) ** 2, constraints=constraint, says=says)
    assert result.success
    assert 4 <= result.x[0] < 4.001


def test_ask_tell_owns_up_to_a_constraint_that_does_not_match_its_trace():
    solver = jqpso.AskTell(LINE, constraints=lambda x: 4 - x[0] - (not is_real(x)) * (abs(x[0] - 3.99) < 0.02), **QUICK)
    while not solver.done:
        solver.tell(solver.ask()[:, 0])
    with pytest.warns(UserWarning, match="but its trace gives"):
        assert not solver.result().success
    assert not solver.result().success


STEPS = {
    "plain": lambda x, data: x - data,
    "math": lambda x, data: math.fsum([x[0], -data[0]]) * np.ones(1),
    "branch": lambda x, data: x - data if x[0] > -3 else data - x,
    "by type": lambda x, data: x - data * (1 + is_real(x)),
    "by type, in a corner": lambda x, data: (x - data) * (1 - (not is_real(x)) * (abs(x - data - 0.01) < 0.005)),
    "root": lambda x, data: (x + 5) ** 0.5 - (data + 5) ** 0.5,
}


@given(
    step=st.sampled_from(list(STEPS)),
    guard=st.sampled_from([None, 1e10, -1.0]),
    state=st.sampled_from(["none", "count", "log", "drift"]),
    in_args=st.booleans(),
    centres=st.lists(st.floats(-4, 4), min_size=2, max_size=2),
    seed=st.integers(0, 99),
)
def test_fun_is_the_function_at_x_or_the_user_is_told(step, guard, state, in_args, centres, seed):
    data, log = np.zeros(1), []

    def loss(x, *args):
        log.append(x if state == "log" else None)
        try:
            with np.errstate(invalid="ignore" if guard is None else "raise"):
                return (STEPS[step](x, *args or [data]) ** 2).sum() + (state == "drift") * len(log)
        except Exception:
            if guard is None:
                raise
            return guard

    for data[0] in centres:
        args = (data,) * in_args
        with warnings.catch_warnings(record=True, action="always") as said:
            result = jqpso.minimize(loss, LINE, args, seed=seed, **QUICK | {"iterations": 30})
        assert len(said) <= 1
        assert result.success
        if state == "drift":
            assert said
        else:
            assert result.fun == pytest.approx(loss(result.x, *args), rel=1e-9, abs=1e-11)
            assert not said or step != "plain" or state == "log"
