import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jqpso

from helpers import bowl

BOUNDS = [(-2, 3)] * 3
QPSO = {"algorithm": "qpso", "iterations": 300}


def radius(x):
    return jnp.sum(x**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: radius(x) - 0.25,
        {"type": "ineq", "fun": lambda x, limit: limit - radius(x), "args": (0.25,)},
        optimize.NonlinearConstraint(radius, -np.inf, 0.25),
        [{"type": "eq", "fun": lambda x: radius(x) - 0.25}],
        optimize.NonlinearConstraint(lambda x: float(np.linalg.norm(x)), 0.5, 0.5),
    ],
    ids=["function", "dict", "nonlinear", "equality", "untraceable equality"],
)
def test_a_ball_in_every_form(constraint):
    result = jqpso.minimize(bowl, BOUNDS, constraints=constraint, **QPSO)
    assert result.success
    assert result.maxcv < 1e-9
    assert result.fun == pytest.approx(bowl(result.x))
    assert result.fun == pytest.approx(bowl(np.full(3, 0.5 / np.sqrt(3))), rel=1e-2)


@pytest.mark.slow
def test_the_default_matches_slsqp_on_a_simplex_with_active_bounds():
    def fun(x):
        return ((x - np.array([0.9, 0.5, -0.4, 0.3])) ** 2).sum()

    constraints = [optimize.LinearConstraint(np.ones(4), 1, 1), optimize.Bounds(0, [0.5, 1, 1, 1])]
    expected = optimize.minimize(
        fun, np.full(4, 0.25), bounds=[(0, 0.5), *[(0, 1)] * 3], constraints=constraints[0], tol=1e-12
    )
    np.testing.assert_allclose(jqpso.minimize(fun, [(0, 1)] * 4, constraints=constraints).x, expected.x, atol=1e-5)


def test_an_impossible_constraint_is_flagged():
    result = jqpso.minimize(bowl, BOUNDS, constraints=lambda x: 5 - x[0], **QPSO)
    assert not result.success
    assert "No feasible point" in result.message
    assert (result.fun, result.maxcv) == (np.inf, pytest.approx(2))


def test_a_host_objective_sees_only_feasible_whole_points():
    seen = []

    def fun(x):
        seen.append(x)
        return bowl(x)

    options = {"constraints": lambda x: x[1] + 1, "integrality": [True, False, False], "algorithm": "qpso"}
    result = jqpso.minimize(jqpso.host(fun), [(-2.5, 3.5), *BOUNDS[1:]], iterations=30, **options)
    assert result.nfev == len(seen) < 31 * 40
    assert {x[0] for x in seen} <= {-2, -1, 0, 1, 2, 3}
    assert max(x[1] for x in seen) <= -1


def test_the_integers_at_the_ends_are_as_likely_as_the_rest():
    options = {"algorithm": "qpso", "swarm_size": 1, "iterations": 0, "runs": 3000}
    values, counts = np.unique(jqpso.minimize(jnp.sum, [(0, 2)], integrality=True, **options).x, return_counts=True)
    assert values.tolist() == [0, 1, 2]
    assert counts.min() > 900


def test_a_constraints_exception_reaches_the_caller_as_itself():
    error = KeyError("mine")

    def constraint(x):
        if float(x[0]) > 2:
            raise error
        return 0.0

    with pytest.raises(KeyError) as raised:
        jqpso.minimize(bowl, BOUNDS, constraints=constraint, **QPSO)
    assert raised.value is error


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"type": "inequality", "fun": radius}, "Did you mean 'ineq'"),
        ({"type": "eq"}, "needs a function"),
        (optimize.LinearConstraint(np.ones(2), 0, 1), "2 columns"),
        (optimize.NonlinearConstraint(radius, [0, 0], 1), "returns 1 values"),
        (optimize.NonlinearConstraint(radius, 2, 1), "reversed"),
        (3, "A constraint must be"),
    ],
)
def test_bad_constraints_are_named(constraint, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jqpso.minimize(bowl, BOUNDS, constraints=constraint)


def ordered(constraints):
    options = {"algorithm": "qpso", "swarm_size": 10, "iterations": 60}
    return jqpso.minimize(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, [(0, 5)] * 2, constraints=constraints, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x: x[1] >= x[0]},
        {"type": "ineq", "fun": lambda x: [x[0] - 1, x[1] >= x[0]]},
        {"type": "ineq", "fun": jqpso.host(lambda x: bool(x[1] >= x[0]))},
        optimize.NonlinearConstraint(lambda x: x[1:] >= x[:1], 0, np.inf),
        optimize.NonlinearConstraint(lambda x: x[1] >= x[0], 0.5, np.inf),
    ],
)
@pytest.mark.filterwarnings("error")
def test_true_is_met_in_scipys_forms(constraint):
    np.testing.assert_allclose(ordered(constraint).x, [2, 2], atol=0.2)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jqpso.host])
def test_a_bare_constraint_that_is_true_is_violated_and_says_so(wrap):
    with pytest.warns(UserWarning, match="True counts as violated.*'ineq'") as said:
        np.testing.assert_allclose(ordered(wrap(lambda x: x[1] < x[0])).x, [2, 2], atol=0.2)
    assert len(said) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e5, 1e13])
def test_an_equality_whose_terms_cancel_is_no_wrong_trace(size):
    def residual(x):
        return size * x[0] * jnp.log(900 - x[1]) / 7 - 0.3 * size * x[1] * x[2] + size / 3 * x[2]

    options = {"algorithm": "qpso", "swarm_size": 10, "iterations": 5, "runs": 8}
    result = jqpso.minimize(jnp.sum, [(1, 5)] * 3, constraints={"type": "eq", "fun": residual}, **options)
    assert "disagrees" not in str(result.message)
