"""Logarithmic, categorical, huge and unbounded variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint

import jqpso
from jqpso import Choice, Log

QPSO = {"algorithm": "qpso", "swarm_size": 20, "iterations": 150}
COST = {"oak": 2.0, "elm": 1.0, None: 3.0, ("a", 1): 0.0}


def about(centre):
    return jqpso.host(np.errstate(over="ignore")(lambda x: float(np.sum((x - centre) ** 2)) + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair", [(0, 1e12), (-1e12, 1e12), (-1e20, 5), (1e-9, 1e30), (0, 1.7e308), (-1.7e308, 1.7e308)]
)
def test_huge_bounds_do_not_pin_the_search_to_a_wall(pair):
    result = jqpso.minimize(about(1), [pair] * 2)
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-9)


TIMES, CENTRE = np.linspace(0, 3, 20), np.array([3, 0.7, 2])
ORDINARY = {
    "a curve fit": lambda x: jnp.sum((x[0] * jnp.exp(-x[1] * TIMES) + x[2] - 3 * np.exp(-0.7 * TIMES) - 2) ** 2),
    "a curved valley": lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    "a well in a plain": lambda x: 1 - jnp.exp(-jnp.sum((x - CENTRE) ** 2) / 50),
    "kinks": lambda x: jnp.abs(jnp.cumsum(x - CENTRE)).sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize(
    ("pair", "unit"), [((0, 1e12), 1), ((-1e12, 1e12), 1), ((-1e100, 1e100), 1), ((0, 5e11), 1e11)]
)
def test_within_huge_bounds_the_answer_may_be_of_any_size(name, pair, unit):
    def any_of_them(x, number, unit):
        return jax.lax.switch(number, list(ORDINARY.values()), x / unit)

    result = jqpso.minimize(any_of_them, [pair] * 3, (list(ORDINARY).index(name), float(unit)))
    assert result.fun < 1e-8


@pytest.mark.slow
def test_huge_bounds_with_a_constraint_or_a_small_budget():
    fit, bounds = ORDINARY["a curve fit"], [(0, 1e12)] * 3
    assert jqpso.minimize(fit, bounds, constraints=lambda x: x[1] - x[0]).fun < 1e-8
    assert jqpso.minimize(jqpso.host(fit), bounds, max_evaluations=1000).fun < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "start", "centre"),
    [
        ([(0, np.inf)] * 2, {"init_bounds": [(0, 10)] * 2}, [300, 1e-3]),
        ([(None, None), (-1, 1)], {"x0": [0, 0]}, [-4e6, 0.5]),
        (Bounds([-np.inf, 2], [3, np.inf]), {"x0": [[1, 5], [2, 9]]}, [-70, 2]),
    ],
)
def test_infinite_bounds(bounds, start, centre):
    result = jqpso.minimize(about(np.array(centre)), bounds, **start)
    assert result.success
    assert result.x == pytest.approx(centre, rel=1e-9, abs=1e-6)


@pytest.mark.slow
def test_a_search_that_runs_off_to_infinity_has_no_success():
    result = jqpso.minimize(jqpso.host(lambda x: x[1] ** 2 - x[0]), [(0, None)] * 2, x0=[1, 1])
    assert not result.success
    assert "unbounded" in result.message


@pytest.mark.slow
def test_twelve_decades():
    t = np.logspace(-4, 4, 40)

    def model(p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t)

    loss = jqpso.host(lambda p: np.sum((model(p) - model([2, 300, 0.5, 2e-3])) ** 2))
    assert jqpso.minimize(loss, [Log(1e-6, 1e6)] * 4, target=1e-8).fun <= 1e-8


def test_each_decade_and_each_option_is_drawn_alike():
    points = jqpso.AskTell({"rate": Log(1e-3, 1e3), "wood": Choice(COST)}, algorithm="qpso", swarm_size=6000).ask()
    assert np.histogram(np.log10(points["rate"]), range(-3, 4))[0] == pytest.approx([1000] * 6, rel=0.1)
    assert [list(points["wood"]).count(option) for option in COST] == pytest.approx([1500] * 4, rel=0.1)


@given(st.floats(1e-9, 1e9), st.floats(-1e9, 1e9), st.sampled_from(list(COST)))
def test_a_starting_point_is_evaluated_as_it_was_given(rate, offset, wood):
    x0 = [rate, offset, wood]
    assert list(jqpso.AskTell([Log(1e-9, 1e9), (None, None), Choice(COST)], x0=x0, **QPSO).ask()[0]) == x0


@pytest.mark.slow
def test_all_kinds_mix_by_name():
    def loss(p):
        assert isinstance(p["units"], int)
        assert type(p["batch"]) is int
        return COST[p["wood"]] + np.log(p["units"] / 48) ** 2 + abs(p["batch"] - 64) + (p["depth"] - 3) ** 2

    bounds = {"wood": Choice(COST), "units": Log(1, 4096), "batch": Choice([16, 64, 256]), "depth": (0, 9)}
    integrality = {"wood": False, "units": True, "batch": False, "depth": False}
    x0 = {"wood": ["oak", None], "units": [1, 2], "batch": [16, 16], "depth": [0, 1]}
    result = jqpso.minimize(loss, bounds, x0=x0, integrality=integrality, max_evaluations=3000)
    assert result.x == {"wood": ("a", 1), "units": 48, "batch": 64, "depth": pytest.approx(3)}


@pytest.mark.slow
def test_numbers_to_choose_from_are_traced_and_meet_constraints_in_their_own_units():
    def solve():
        bounds, below = [Choice([0.5, 8, 2]), Log(1e-3, 1e3)], LinearConstraint([[1, 1]], ub=7)
        return jqpso.minimize(lambda x: -jnp.prod(x), bounds, constraints=below, runs=2, **QPSO).x

    for x in (solve(), jax.jit(solve)()):
        np.testing.assert_allclose(x, [[2, 5]] * 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Log(0, 1), "0 < low <= high"),
        (lambda: Log(1, np.inf), "finite"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("oak"), "a list of values"),
        (lambda: Choice({"oak", "ash"}), "in a fixed order"),
        (lambda: jqpso.AskTell([(0, 1), (0, np.inf)]), "variable 1 .* give finite init_bounds, or x0"),
        (lambda: jqpso.AskTell([(np.inf, np.inf)], x0=[1]), "must be finite"),
        (lambda: jqpso.AskTell([Log(1, 9)], init_bounds=[(0, 5)]), "reaches outside"),
        (lambda: jqpso.AskTell([Log(1, 9)], x0=[0]), "x0 is outside"),
        (lambda: jqpso.AskTell({"wood": Choice(COST)}, x0={"wood": "ash"}), "one of its options.*'ash'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
