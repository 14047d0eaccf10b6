"""The default on problems that are unlike BBOB's, against SciPy and known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jqpso
from jqpso._algorithms.hybrid import qp

solve = jax.jit(qp.solve)


@given(st.integers(0, 10**6))
def test_the_quadratic_program_has_slsqps_solution(seed):
    random = np.random.default_rng(seed)
    root, g, A = random.normal(size=(5, 5)) / 3, random.uniform(-1, 1, 5), random.normal(size=(3, 5)) / 2
    B, middle = root @ root.T + 0.01 * np.eye(5), A @ random.uniform(-0.5, 0.5, 5)
    lower, upper = middle - np.array([0, 0.1, 2]), middle + np.array([0, 0.1, 0])  # the first is an equality
    with jax.enable_x64(True):
        u, _ = solve(B, g, A, np.r_[lower, -np.ones(5)], np.r_[upper, np.ones(5)])
    limits = [optimize.LinearConstraint(A[rows], lower[rows], upper[rows]) for rows in ([0], [1, 2])]
    options = {"method": "SLSQP", "bounds": [(-1, 1)] * 5, "constraints": limits, "tol": 1e-14}
    np.testing.assert_allclose(u, optimize.minimize(lambda u: g @ u + u @ B @ u / 2, 0 * g, **options).x, atol=1e-5)


@pytest.mark.slow
def test_many_active_constraints_are_met_as_exactly_as_by_slsqp():
    random, groups = np.random.default_rng(3), np.eye(4)[:, np.arange(16) % 4]
    costs, root = random.uniform(0, 1, 16), random.normal(size=(16, 16)) / 8
    limits = [optimize.LinearConstraint(np.ones(16), 1, 1), optimize.LinearConstraint(groups, 0.2, 0.28)]
    problem = {"fun": lambda w: costs @ w + ((root @ w) ** 2).sum(), "bounds": [(0, 0.15)] * 16, "constraints": limits}
    theirs = optimize.minimize(x0=np.full(16, 1 / 16), method="SLSQP", tol=1e-14, **problem)
    assert np.isclose(theirs.x, 0).sum() + np.isclose(theirs.x, 0.15).sum() >= 10
    assert jqpso.minimize(max_evaluations=2000, **problem).fun == pytest.approx(theirs.fun, rel=1e-7)


@pytest.mark.slow
def test_above_100_variables_a_smooth_function_is_solved_and_the_run_stops_by_itself():
    centre, weights = np.linspace(-3, 4, 130), np.logspace(0, 4, 130)
    fun = jqpso.host(lambda x: (x - centre) ** 2 @ weights + (x - centre).sum(1) ** 2, vectorized=True)
    assert jqpso.minimize(fun, [(-5, 5)] * 130, max_evaluations=8000).fun < 1e-10
    assert jqpso.minimize(fun, [(-5, 5)] * 130).converged


@pytest.mark.slow
def test_restarts_agree_on_a_kink():
    result = jqpso.minimize(lambda x: jnp.abs(x - np.array([0.3, -17, 40])).sum(), [(-100, 100)] * 3)
    assert result.fun < 1e-8
    assert result.nfev < 15_000
    assert "converged: True" in repr(result)


@pytest.mark.slow
def test_converged_tells_a_solved_problem_from_a_spent_budget():
    def result(**options):
        return jqpso.minimize(jqpso.host(lambda x: np.sum((x - 1) ** 2) + 3), [(-5, 5)] * 3, **options)

    short, long = result(max_evaluations=100), result(max_evaluations=6000)
    assert (short.success, short.converged, long.converged, long["converged"]) == (True, False, True, True)
    assert result(target=3.1).converged
    assert not result(algorithm="qpso", iterations=50).converged


@pytest.mark.slow
def test_a_sum_of_exponentials_is_fitted_from_a_wide_box():
    times, truth = np.linspace(0, 8, 30), np.array([0.3, 2.0, 1.1, 0.25, 1.6])

    def model(p):
        return p[..., :1] + (p[..., 1:3, None] * np.exp(-p[..., 3:, None] * times)).sum(-2)

    fun = jqpso.host(lambda p: ((model(p) - model(truth)) ** 2).sum(1), vectorized=True)
    for seed in range(3):
        assert jqpso.minimize(fun, [(-800, 800)] * 3 + [(0, 200)] * 2, target=1e-12, seed=seed).fun <= 1e-12
