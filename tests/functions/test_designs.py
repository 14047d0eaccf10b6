"""The constrained suites, against pymoo's code and SciPy's SLSQP."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pymoo.problems import get_problem
from scipy import optimize

import jqpso
from jqpso._functions.suites.cec2006 import CEC2006, EQUALITY_SLACK
from jqpso._functions.suites.engineering import ENGINEERING


def evaluator(design):
    @jax.jit
    def flat(x):
        f, *kinds = design.formula(x)
        return f, *(jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, kind)]) for kind in kinds)

    return lambda x: jax.device_get(flat(np.asarray(x, float)))


def polished(design, x, fixed=()):
    """Return the value at which SLSQP ends, or infinity if that point is not feasible."""
    at, scale = evaluator(design), np.subtract(design.upper, design.lower)
    lower, upper = (np.where(np.isin(range(len(x)), fixed), x, side) for side in (design.lower, design.upper))

    def room(u):
        _, g, h = at(u * scale)
        return np.concatenate([-g, EQUALITY_SLACK - h, EQUALITY_SLACK + h])

    size, sizes = abs(design.best), np.abs(np.atleast_2d(optimize.approx_fprime(x / scale, room))).max(1) + 1e-9
    result = optimize.minimize(
        lambda u: at(u * scale)[0] / size,
        x / scale,
        method="SLSQP",
        jac="3-point",
        bounds=optimize.Bounds(lower / scale, upper / scale),
        constraints={"type": "ineq", "fun": lambda u: room(u) / sizes},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    return result.fun * size if (room(result.x) / sizes).min() > -1e-9 else np.inf


def best_of_g22(design):
    """All variables follow from x8, x9 and the 19 values of the equalities, which may use their slack."""

    def point(z):
        (x8, x9), h = z[:2], z[2:] * EQUALITY_SLACK
        heats = h[:3] + 1e5 * np.array([x8 - 100, x9 - x8, 500 - x9])
        x10, x11, x12 = (h[3:6] + np.array([3.3e7, 4.4e7, 6.6e7]) - heats) / 1e5
        x16, x17 = h[9] - x8 + x11, h[10] - x9 + x12
        logs = np.log([x10 - 100, 300 - x8, x16, 400 - x9, x17]) - h[11:16]
        gaps = h[16:] + np.array([x8 + x10 - 400, x9 + x11 - 400 - x8, x12 - 100 - x9])
        means = gaps / [logs[0] - logs[1], logs[2] - logs[3], logs[4] - 4.60517]
        areas = (heats - h[6:9]) / ([120, 80, 40] * means)
        return np.array([(areas**0.6).sum(), *areas, *heats, x8, x9, x10, x11, x12, *means, x16, x17, *logs])

    inside = {"type": "ineq", "fun": lambda z: np.r_[(point(z) - design.lower)[7:], (design.upper - point(z))[7:]]}
    options = {"bounds": [(130, 250), (170, 350)] + [(-1, 1)] * 19, "constraints": inside, "tol": 1e-15}
    return point(optimize.minimize(lambda z: point(z)[0], np.r_[140, 185, np.zeros(19)], jac="3-point", **options).x)


def test_an_equality_of_cec2006_is_not_met_for_free():
    grid = {"algorithm": "random_search", "function": "cec2006_g11", "max_evaluations": 80}
    runs = jqpso.sweep({"runs": 32, "grid": [grid]})
    x1, x2 = np.transpose(runs["x"].to_list())
    np.testing.assert_allclose(runs["maxcv"], np.maximum(abs(x2 - x1**2) - EQUALITY_SLACK, 0), atol=1e-15)
    assert (runs["maxcv"] > 0).mean() > 0.9  # one point in 10,000 is feasible


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 25))
def test_cec2006_equals_pymoos_and_slsqp_confirms_its_best_value(x64, number):
    design, theirs = CEC2006[f"cec2006_g{number:02}"], get_problem(f"g{number}")
    np.testing.assert_allclose([design.lower, design.upper], theirs.bounds(), atol=1e-5)  # which shuns division by 0
    at = evaluator(design)
    for x in np.random.default_rng(number).uniform(*theirs.bounds(), (20, theirs.n_var)):
        expected = theirs.evaluate(x, return_values_of=["F", "G", "H"])
        expected = (expected[0], [], expected[1]) if number == 11 else expected  # where pymoo has an inequality
        for ours, values in zip(at(x), expected, strict=True):
            np.testing.assert_allclose(np.sort(np.ravel(ours)), np.sort(values), rtol=1e-10, atol=1e-10)
    start = np.reshape(theirs.pareto_set(), (-1, theirs.n_var))[0]
    if design.best is None:
        assert at(start)[1].max() > 0.1  # the best published point is far from feasible
    elif number == 17:  # whose objective jumps just beyond the best point
        assert polished(design, start, fixed=[1]) == pytest.approx(design.best, rel=1e-8)
    elif number == 22:  # on which SLSQP converges only once the equalities are solved
        f, g, h = at(best_of_g22(design))
        assert f == pytest.approx(design.best, rel=1e-10) and max(*g, *(abs(h) - EQUALITY_SLACK)) <= 1e-8
    else:
        nearby = np.clip(start * np.linspace(0.99, 1.01, len(start)), design.lower, design.upper)
        assert min(polished(design, x) for x in (start, nearby)) == pytest.approx(design.best, rel=1e-7)


@pytest.mark.parametrize("name", ["spring", "welded_beam", "speed_reducer", "three_bar_truss"])
def test_slsqp_finds_a_designs_best_value_from_random_starts(x64, name):
    design = ENGINEERING[name]
    starts = np.random.default_rng(0).uniform(design.lower, design.upper, (5, len(design.lower)))
    assert min(polished(design, x) for x in starts) == pytest.approx(design.best, rel=1e-6)


def test_enumeration_confirms_the_best_values_of_the_designs_with_integers(x64):
    products = np.unique(np.outer(range(12, 61), range(12, 61)))
    assert ((1 / 6.931 - products[:, None] / products) ** 2).min() == pytest.approx(
        ENGINEERING["gear_train"].best, 1e-9, 0
    )
    # Each pair of thicknesses, at radii up to the largest that it allows, with the length that just gives the volume.
    costs, design = [], ENGINEERING["pressure_vessel"]
    formula = jax.jit(jax.vmap(design.formula, 1))
    for shell, head in itertools.product(range(11, 25), range(5, 15)):
        radius = np.linspace(30, min(shell / 16 / 0.0193, head / 16 / 0.00954), 50)
        length = np.maximum(1296000 / (math.pi * radius**2) - 4 / 3 * radius, 10)
        costs += list(np.asarray(formula(np.stack(np.broadcast_arrays(shell, head, radius, length)))[0])[length <= 200])
    assert min(costs) == pytest.approx(design.best, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("spring", [0.051689061, 0.356717736, 11.288965]),
        ("welded_beam", [0.20572964, 3.47048867, 9.03662391, 0.20572964]),
        ("pressure_vessel", [13, 7, 42.0984456, 176.6365958]),
        ("speed_reducer", [3.5, 0.7, 17, 7.3, 7.71531991, 3.35021467, 5.28665446]),
        ("three_bar_truss", [0.78867513, 0.40824829]),
        ("gear_train", [16, 19, 43, 49]),
    ],
)
def test_a_designs_published_solution_has_its_best_value(x64, name, x):
    f, g, _ = evaluator(ENGINEERING[name])(x)
    assert f == pytest.approx(ENGINEERING[name].best, 1e-6, 0) and g.max(initial=0) < 1e-3
