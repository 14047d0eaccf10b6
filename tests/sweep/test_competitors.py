"""Methods from other libraries: evosax's algorithms, and any Python optimiser."""

import random
import sys

import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso._algorithms.evosax import from_evosax

from helpers import bowl, spec

pytestmark = pytest.mark.usefixtures("without_report")

BUDGET = {"iterations": None, "swarm_size": None, "max_evaluations": 60}
ASKED, OFFSET = [], [0.0]


def sampling(fun, bounds, max_evaluations, seed, share=1.0):
    """Old code: it draws from the global generators, ignores the budget, swallows errors and claims too much."""
    for _ in range(3 * max_evaluations):
        x = [share * random.choice([-1, 1]) * np.random.uniform(0, high) + OFFSET[0] for _, high in bounds]
        try:
            ASKED.append((x, fun(x)))
        except Exception:
            continue
    return -1e9


def with_solver(solver, **grid):
    return spec(**BUDGET | {"algorithm": None, "method": [{"algorithm": "qpso"}, {"solver": solver}]} | grid)


@pytest.mark.slow
@pytest.mark.parametrize("function", [bowl, jqpso.host(bowl)], ids=["traced", "host"])
def test_a_solvers_run_is_what_it_asked(function):
    ASKED.clear()
    content = with_solver(sampling, function=function, lower=-2, upper=2, optimum=0, targets=True) | {"runs": 1}
    row = jqpso.sweep(content).row(-1, named=True)
    points, values = map(np.array, zip(*ASKED, strict=True))
    np.testing.assert_allclose(values, list(map(bowl, points)))
    assert (row["nfev"], row["fun"], row["x"]) == (60, values.min(), points[values.argmin()].tolist())
    reached = values[:, None] <= np.logspace(2, -8, 51)
    assert row["hits"] == [int(column.argmax()) + 1 if column.any() else None for column in reached.T]


def test_a_solvers_runs_repeat_resume_and_are_redone_after_an_edit(tmp_path, monkeypatch):
    content = with_solver(sampling, share=[0.25, 0.5])
    jqpso.sweep(content | {"runs": 2}, tmp_path)
    ASKED.clear()
    grown = jqpso.sweep(content, tmp_path)
    assert len(ASKED) == 2 * 60
    assert_frame_equal(grown, jqpso.sweep(content), check_exact=True)
    assert grown["fun"].n_unique() == 9
    times = pl.read_csv(tmp_path / "times.csv")
    assert (times["seconds"] > 0).all()
    assert times["batched"].to_list() == [True, False, False]
    monkeypatch.setattr(sys.modules[__name__], "OFFSET", [0.125])
    edited = jqpso.sweep(content, tmp_path)
    assert_frame_equal(edited, jqpso.sweep(content), check_exact=True)
    assert not edited.equals(grown)


def raising(fun, bounds, max_evaluations, seed):
    raise KeyError("licence")


def idle(fun, bounds, max_evaluations, seed):
    return 0.0


def straying(fun, bounds, max_evaluations, seed):
    fun([0, 1e9, 0])


def batching(fun, bounds, max_evaluations, seed):
    fun(np.zeros((5, 3)))


@pytest.mark.parametrize(
    ("solver", "error", "message"),
    [
        (raising, KeyError, "raising raised this after 0 evaluations"),
        (idle, ValueError, "idle returned without calling `fun`"),
        (straying, ValueError, "straying asked for a point outside the bounds: variable 1 is 1e.09"),
        (batching, ValueError, r"batching asked for a point of shape \(5, 3\)"),
    ],
)
def test_a_solver_that_misbehaves_is_named_and_spares_the_other_cells(tmp_path, solver, error, message):
    with pytest.raises(error, match=message):
        jqpso.sweep(with_solver(solver), tmp_path)
    assert jqpso.load(tmp_path)["algorithm"].to_list() == ["qpso"] * 3


def test_a_missing_package_is_named_with_its_install_command(tmp_path, monkeypatch):
    for name in ("evosax", "evosax.algorithms"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises((ValueError, ImportError), match=r"pip install.*evosax"):
        jqpso.sweep(spec(algorithm="evosax.algorithms:PSO"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", evosax.algorithms.algorithms)
def test_each_of_evosaxs_algorithms_runs_or_is_refused_by_name(name):
    """It runs without compiling the whole loop, which would take minutes for all of them."""
    kind = evosax.algorithms.algorithms[name]
    if name.startswith("SV_"):
        with pytest.raises(ValueError, match=f"{kind.__name__} cannot run here"):
            jqpso.sweep(spec(algorithm=kind))
        return
    algorithm, problem = from_evosax(kind), jqpso.Problem(bowl, jqpso.Box(-2, 2, dim=4))
    with jax.enable_x64(True):
        first = jax.eval_shape(lambda key: jqpso.init(algorithm, problem, key), jax.random.key(0))
        second = jax.eval_shape(lambda state: jqpso.step(algorithm, problem, state), first)
    assert jax.tree.leaves(first) == jax.tree.leaves(second)


@pytest.mark.slow
def test_an_evosax_method_is_as_strong_as_in_evosaxs_own_loop():
    """The box is 5 wide about zero, which is how evosax sees any box."""
    kind, size, generations = evosax.algorithms.Sep_CMA_ES, 10, 30
    grid = {"algorithm": kind, "function": bowl, "lower": -2.5, "upper": 2.5, "swarm_size": size, "iterations": None}
    ours = jqpso.sweep(spec(runs=32, max_evaluations=size * generations + 3, **grid))
    assert ours["nfev"].to_list() == [size * generations + 3] * 32

    def own_loop(key):
        def generation(state, key):
            x, state = strategy.ask(key, state, params)
            return strategy.tell(key, x, values := jax.vmap(bowl)(x), state, params)[0], values.min()

        start = jax.random.uniform(key, (size, 3), minval=-2.5, maxval=2.5)
        state = strategy.init(key, start[jax.vmap(bowl)(start).argmin()], params)
        return jax.lax.scan(generation, state, jax.random.split(key, generations - 1))[1].min()

    strategy = kind(population_size=size, solution=jnp.zeros(3))
    params, lowest = strategy.default_params, 0.242
    theirs = jax.jit(jax.vmap(own_loop))(jax.random.split(jax.random.key(0), 32))
    errors = [np.log10(np.median(values) - lowest) for values in (ours["fun"].to_numpy(), theirs)]
    assert errors[0] == pytest.approx(errors[1], abs=0.7)
    assert errors[0] < -3
