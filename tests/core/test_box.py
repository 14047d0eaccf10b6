import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jqpso
from jqpso._core.box import confine

from helpers import bowl


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 5], [1, 2]), "variable 1 are reversed"),
        ((np.nan, 1, 2), "NaN"),
        ((0, np.inf, 2), "finite"),
        ((-1e308, 1e308, 2), "finite"),
        ((0, 1), "needs dim"),
        ((0, 1, 0), "dim must be at least 1"),
        (([], []), "at least 1"),
        (([0, 0], [1, 1, 1]), "disagree"),
        (("a", 1, 2), "must be numbers"),
    ],
)
def test_bad_bounds_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jqpso.Box(*arguments)


def test_a_start_range_must_lie_in_the_box():
    with pytest.raises(ValueError, match="reaches outside"):
        jqpso.Problem(bowl, jqpso.Box(0, 1, 2), init_box=jqpso.Box(0.5, 2, 2))


@pytest.mark.parametrize("rule", ["clip", "redraw", "reflect", "midpoint"])
@given(x=st.floats(width=32, allow_subnormal=False), lower=st.integers(-100, 100), width=st.integers(0, 100))
def test_a_rule_brings_anything_back_and_leaves_the_rest(rule, x, lower, width):
    box = jqpso.Box(np.float32(lower), np.float32(lower + width), 1)
    (confined,) = confine(rule, jnp.array([[x]]), jnp.array([[lower + width / 2]]), box, jnp.array([[0.3]]))[0]
    assert lower <= confined <= lower + width
    assert confined == x or not lower <= x <= lower + width


def test_the_default_rule_solves_ackley_from_off_centre_and_reaches_a_corner():
    options = {"algorithm": "qpso", "iterations": 1500, "runs": 32}
    ackley = jqpso.minimize(jqpso.functions.ackley, [(-30, 30)] * 20, init_bounds=[(15, 30)] * 20, **options)
    corner = jqpso.minimize(jqpso.functions.sphere, [(1, 5)] * 20, **options)
    assert np.median(ackley.fun) < 1e-9
    assert corner.fun.max() < 20 + 1e-9
