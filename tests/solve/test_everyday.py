"""Stopping by itself, Ctrl-C, and SciPy's habits."""

import signal

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jqpso

SQUARE = [(-5, 5)] * 2


@jqpso.host
def bowl(x):
    return float(np.sum((x - 1) ** 2)) + 1


def test_an_easy_problem_ends_early_but_a_given_budget_is_spent():
    result = jqpso.minimize(bowl, SQUARE)
    assert result.success
    assert "independent starts agree" in result.message
    assert result.fun == pytest.approx(1, abs=1e-12)
    assert result.nfev < 3000
    assert jqpso.minimize(bowl, SQUARE, max_evaluations=4000).nfev == 4000
    assert jqpso.minimize(bowl, SQUARE, iterations=40).nit == 40


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-15, 0), (1, 1e9)])
def test_a_plateau_or_a_local_pit_is_no_agreement(scale, offset):
    def landscape(x, scale, offset, has_pits):
        needle = -jnp.maximum(1 - 25 * jnp.sum((x - 3) ** 2), 0)
        return offset + scale * jnp.where(has_pits, jnp.sum((x - 3) ** 2 - 10 * jnp.cos(2 * jnp.pi * x)), needle)

    for has_pits in (0.0, 1.0):
        result = jqpso.minimize(landscape, SQUARE, (1.0 * scale, 1.0 * offset, has_pits), runs=32)
        assert np.abs(result.x - 3).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "truth", "bounds"),
    [(0, (3, 4), [(0, 10), (-1e3, 1e3)]), (1, (2e6, 0.7), [(0, 1e12)] * 2), (2, (3, 4e-9), [(0, 10), (0, 1)])],
    ids=["a peak", "a logistic curve", "a decay"],
)
def test_a_fit_does_not_stop_where_a_parameter_has_no_effect(kind, truth, bounds):
    t = np.linspace(0, 10, 40)

    def loss(x, kind, truth):
        def model(a, b):
            return a * jnp.stack([jnp.exp(-((t - b) ** 2)), 1 / (1 + jnp.exp((5 - t) * b)), jnp.exp(-1e8 * t * b)])

        return jnp.sum(((model(*x) - model(*truth))[kind] / truth[0]) ** 2)

    result = jqpso.minimize(loss, bounds, (np.array(kind), np.array(truth, float)), runs=32)
    assert np.all((result.fun < 1e-8) | (result.nfev == 20_000))
    assert np.median(result.fun) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("integrality", [None, [True, False]])
def test_a_plateau_is_seen_wherever_its_bounds_lie(integrality):
    for bounds in [(0, 1), (0.5, 1.5), (-0.5, 0.5), (2.5, 2.6)]:
        result = jqpso.minimize(lambda x: (x[0] - 3) ** 2, [(0, 10), bounds], integrality=integrality)
        assert result.nfev == 20_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "integrality"),
    [
        (lambda x: (x[0] - 1) ** 2 + (x[1] - 0.5) ** 2, [True, False]),
        (lambda x: (abs(x[0] - 0.5) - 0.3) ** 2 + (x[1] - 0.5) ** 2, None),
    ],
)
def test_neither_an_integers_step_nor_twin_minima_pass_for_a_plateau(fun, integrality):
    result = jqpso.minimize(jqpso.host(fun), [(0, 1)] * 2, integrality=integrality)
    assert result.fun < 1e-12
    assert result.nfev < 5000


@pytest.mark.slow
def test_under_constraints_it_stops_by_itself_too():
    def solve(most):
        return jqpso.minimize(lambda x: jnp.sum((x - 1) ** 2), SQUARE, constraints=lambda x: x.sum() - most)

    assert solve(0.5).fun == pytest.approx(1.125, abs=1e-9)
    assert "agree" in solve(3.5).message


@pytest.mark.parametrize("calls", [0, 7, 20, 50, 333])
@pytest.mark.parametrize("sign", [1, -1])
def test_ctrl_c_keeps_the_best_also_in_the_middle_of_a_batch(calls, sign):
    values = []

    def loss(p):
        if len(values) == calls:
            raise KeyboardInterrupt
        values.append(np.cos(3 * p["a"]) + p["b"] ** 2)
        return sign * values[-1]

    with pytest.raises(KeyboardInterrupt) as stop:
        jqpso.minimize(jqpso.host(loss), {"a": (-5, 5), "b": (-5, 5)}, maximize=sign < 0, algorithm="qpso")
    result = stop.value.result
    if not calls:
        assert result is None
        return
    assert sign * result.fun == min(values) == np.cos(3 * result.x["a"]) + result.x["b"] ** 2
    assert (result.nfev, result.success) == (calls, False)


def test_ctrl_c_keeps_the_best_of_a_compiled_search():
    seen = []

    def interrupt(result):
        seen.append(result.fun)
        if len(seen) == 3:
            signal.default_int_handler(signal.SIGINT, None)

    with pytest.raises(KeyboardInterrupt) as stop:
        jqpso.minimize(jqpso.functions.sphere, SQUARE, algorithm="qpso", runs=3, callback=interrupt)
    np.testing.assert_array_equal(stop.value.result.fun, seen[-1])


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [SQUARE, optimize.Bounds(-5, 5), [(0.5, None)] * 2, None])
def test_as_a_method_of_scipy(bounds):
    seen, options = [], {"seed": 1, "max_evaluations": 400}
    result = optimize.minimize(
        bowl, [0, 0], method=jqpso.scipy_method, bounds=bounds, tol=1e-6, callback=seen.append, options=options
    )
    assert isinstance(result, optimize.OptimizeResult)
    assert result["x"] == pytest.approx([1, 1], abs=1e-6)
    assert (result.nfev, len(seen), seen[-1].tolist()) == (400, result.nit, result.x.tolist())


@pytest.mark.slow
def test_a_result_is_a_mapping():
    result = jqpso.minimize(bowl, SQUARE, max_evaluations=100)
    assert result["fun"] == dict(result)["fun"] == result.fun
    assert "x" in result
    assert result.get("jac") is None
