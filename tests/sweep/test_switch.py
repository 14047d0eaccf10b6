"""A study compiles each method once for all its functions, and no run's bits show which others there are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso._engine.devices import Hardware
from jqpso._functions.standard import FUNCTIONS
from jqpso._sweep import plan as planning
from jqpso._sweep.plan import Plan
from jqpso._sweep.spec.expand import read_spec

from helpers import spec

MATRIX = np.random.default_rng(0).normal(size=(5, 3))


def waves(x, k=3.0):
    return jnp.sum(k * k * x * x - k * jnp.cos(2 * np.pi * x)) * jnp.sin(x[0] * k) * k


def fit(x, k=3.0):
    return jnp.mean((jnp.tanh(MATRIX @ x) - k * MATRIX[:, 0]) ** 2) / k


def iterated(x, k=3.0):
    return jax.lax.fori_loop(0, 3, lambda _, y: y * y / (k + y * y) + x[::-1], x).prod()


def unmoved(x, k=3.0):
    return x[0] * k


def angle(x):
    return jnp.arctan(x).sum()


def on_host(x):
    return float(np.sum(x))


BOX = {"lower": -2, "upper": 3}
STUDIES = {
    "the papers'": {"function": list(FUNCTIONS), "algorithm": "pso"},
    "a user's": {"function": [waves, fit, iterated, unmoved], "args": {"k": [0.7, 1.9]}} | BOX,
    "moved": {"function": ["ackley", "griewank", waves], "shift": 0.5, "rotation": True, "order": "synchronous"} | BOX,
    "suites": {"function": ["bbob_f7", "bbob_f21", "cec2022_f7", "cec2022_f10"], "dim": 10},
}


def programs(content, done=None):
    plan = Plan(read_spec(content))
    plan.fit(Hardware.cpu(), {}, done or {})
    return plan, [[cell.settings["function"] for cell in shape.beside] for shape in plan.shapes]


@pytest.mark.slow
@pytest.mark.parametrize("grid", STUDIES.values(), ids=STUDIES)
def test_a_run_has_the_same_bits_beside_other_functions(monkeypatch, grid):
    together = jqpso.sweep(content := spec(**grid))
    assert len(programs(content)[1][0]) > 2
    monkeypatch.setattr(planning, "_MOST_WORK_IN_A_SWITCH", 0)
    assert not any(programs(content)[1])
    assert_frame_equal(jqpso.sweep(content), together, check_exact=True)


def test_the_programs_are_as_many_as_the_methods():
    plan, _ = programs(spec(algorithm=["qpso", "pso", "de"], function=["sphere", "ackley", waves, fit], **BOX))
    assert (len(plan.shapes), len({shape.program for shape in plan.shapes})) == (12, 3)


def test_a_program_holds_only_the_functions_that_have_runs_left_and_can_be_a_branch():
    content = spec(function=["sphere", "step", "ackley", "noisy_quartic", angle, jqpso.host(on_host)], **BOX)
    plan, held = programs(content)
    assert held == [["sphere", "step", "ackley"]] * 3 + [[]] * 3
    assert programs(content, {plan.spec.cells[0].id: np.arange(plan.spec.cells[0].runs)})[1][1] == ["step", "ackley"]


def test_a_test_function_with_a_formula_of_the_users_is_no_branch():
    own = jqpso.functions.sphere.replace(formula=lambda x: (x**4).sum(1))
    assert programs(spec(function=["sphere", "step", own]))[1] == [["sphere", "step"]] * 2 + [[]]


@pytest.mark.slow
def test_each_function_of_a_program_gives_its_own_values():
    runs = jqpso.sweep(spec(**STUDIES["a user's"]))
    with jax.enable_x64(True):
        for row in runs.iter_rows(named=True):
            function = globals()[row["function"].rpartition(":")[2]]
            assert row["fun"] == pytest.approx(function(jnp.array(row["x"]), row["args.k"]))
