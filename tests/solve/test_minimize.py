import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jqpso

from helpers import bowl, python, sphere_about

BOUNDS = [(-2, 3)] * 3
QUICK = {"algorithm": "qpso", "swarm_size": 10, "iterations": 60}
OPTIMUM = optimize.minimize(bowl, np.zeros(3), tol=1e-12)


def test_the_default_finds_the_minimum_and_leaves_jax_as_it_was():
    result = jqpso.minimize(bowl, BOUNDS)
    np.testing.assert_allclose(result.x, OPTIMUM.x, atol=1e-6)
    assert isinstance(result.x, np.ndarray)
    assert result.x.dtype == np.float64
    assert result.success is True
    assert result.nfev < 10_000  # of the 30,000 that it may spend
    assert result.converged
    assert result.message.startswith("Converged: independent starts agree")
    assert jnp.zeros(1).dtype == np.float32


@pytest.mark.slow
def test_float32():
    result = jqpso.minimize(bowl, BOUNDS, dtype="float32")
    assert result.x.dtype == np.float32
    assert result.fun == pytest.approx(OPTIMUM.fun, rel=1e-5)


def test_a_run_depends_only_on_the_seed_and_its_index():
    few, many, other = (jqpso.minimize(bowl, BOUNDS, runs=r, seed=s, **QUICK) for r, s in ((9, 0), (70, 0), (9, 1)))
    np.testing.assert_array_equal(few.x, many.x[:9])
    assert not np.isin(other.fun, many.fun).any()
    assert {len(field) for field in (many.x, many.fun, many.nfev, many.nit, many.success, many.message)} == {70}


@pytest.mark.parametrize("bounds", [np.array(BOUNDS), optimize.Bounds([-2] * 3, [3] * 3), jqpso.Box(-2, 3, 3)])
def test_every_form_of_bounds_gives_the_same_run(bounds):
    assert jqpso.minimize(bowl, bounds, **QUICK).fun == jqpso.minimize(bowl, BOUNDS, **QUICK).fun


def test_new_numbers_compile_nothing(compilations):
    def fun(x, centre, scale):
        return scale * sphere_about(x, centre)

    jqpso.minimize(fun, BOUNDS, (np.zeros(3), 1.0), algorithm=jqpso.qpso(alpha_end=0.5), iterations=5)
    compilations.clear()
    result = jqpso.minimize(fun, [(0, 9)] * 3, (np.ones(3), 2.0), algorithm=jqpso.qpso(alpha_start=1), seed=7)
    np.testing.assert_allclose(result.x, 1)
    assert not compilations


class Model:
    centre = 0.0

    def loss(self, x):
        return sphere_about(x, self.centre)


def test_a_changed_attribute_or_array_is_noticed():
    model, data = Model(), np.zeros(3)
    for fun, change in (
        (model.loss, lambda: setattr(model, "centre", 1.0)),
        (lambda x: sphere_about(x, data), lambda: data.fill(1)),
    ):
        before = jqpso.minimize(fun, BOUNDS, **QUICK).x
        change()
        np.testing.assert_allclose([before, jqpso.minimize(fun, BOUNDS, **QUICK).x], [[0] * 3, [1] * 3], atol=1e-2)


def test_args_that_must_stay_as_they_are():
    def fun(x, n, name, data):
        return sum((x[i] - np.sqrt(data)[i]) ** 2 for i in range(n)) * len(name)

    np.testing.assert_allclose(jqpso.minimize(fun, BOUNDS, (3, "abc", np.full(3, 4.0)), **QUICK).x, 2, atol=1e-2)


def test_history_is_thinned_and_ends_with_the_result():
    whole, thin = (jqpso.minimize(bowl, BOUNDS, history=every, runs=9, **QUICK) for every in (True, 25))
    np.testing.assert_array_equal(thin.history, whole.history[:, [0, 25, 50, 60]])
    np.testing.assert_array_equal(whole.history[:, -1], whole.fun)
    assert thin.history_nfev[0].tolist() == [10, 260, 510, 610]
    assert jqpso.minimize(bowl, BOUNDS, **QUICK).history is None


@given(st.integers(1, 700))
def test_the_budget_is_spent_exactly_polish_included(budget):
    assert jqpso.minimize(bowl, BOUNDS, max_evaluations=budget).nfev == budget


def test_each_run_stops_at_the_target_by_itself():
    free = jqpso.minimize(bowl, BOUNDS, runs=9, history=True, **QUICK)
    result = jqpso.minimize(bowl, BOUNDS, runs=9, target=(target := OPTIMUM.fun + 1e-2), **QUICK)
    np.testing.assert_array_equal(result.nit, (free.history <= target).argmax(1))
    np.testing.assert_array_equal(result.nfev, 10 * (result.nit + 1))
    assert set(result.message) == {"Reached the target value."}


def test_a_stall_counts_from_the_last_improvement():
    result = jqpso.minimize(jqpso.functions.step, [(-50, 50)] * 3, stall=12, history=True, **QUICK)
    assert "Stalled" in result.message
    assert result.history[-14] > result.history[-13] == result.fun


def test_a_time_limit_ends_a_run_that_would_take_days():
    result = jqpso.minimize(bowl, BOUNDS, max_time=0.1, **QUICK | {"iterations": 2 * 10**9})
    assert "time limit" in result.message
    assert 0 < result.nit < 2 * 10**9


def raises_at_three(intermediate_result):
    if intermediate_result.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda r: r.nit == 3, raises_at_three, lambda xk, convergence: convergence >= 0.05]
)
def test_a_callback_can_stop(callback):
    result = jqpso.minimize(bowl, BOUNDS, callback=callback, **QUICK)
    assert (result.nit, result.success, result.message) == (3, False, "Stopped by the callback.")


def test_watching_changes_no_bit(capsys):
    seen = []
    watched = jqpso.minimize(bowl, BOUNDS, runs=40, callback=lambda r: seen.append(r.fun), progress=True, **QUICK)
    np.testing.assert_array_equal(watched.x, jqpso.minimize(bowl, BOUNDS, runs=40, **QUICK).x)
    assert np.shape(seen) == (60, 40)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("x0", [[0.123, 0.456, 0.789], [[1, 1, 1], [0.123, 0.456, 0.789]]])
def test_the_result_is_no_worse_than_x0(x0):
    def needle(x):
        return jnp.where(jnp.all(x == jnp.array([0.123, 0.456, 0.789])), -1.0, bowl(x))

    assert jqpso.minimize(needle, BOUNDS, x0=x0, **QUICK).fun == -1


def test_maximize():
    result = jqpso.minimize(lambda x: 5 - bowl(x), BOUNDS, maximize=True, target=4.7, history=True, **QUICK)
    assert result.fun == pytest.approx(5 - bowl(result.x))
    assert result.history[-2] < 4.7 <= result.history[-1]


def test_pytrees_as_variables():
    bounds = {"w": (np.full((2, 2), -2), 2), "b": (-1, 1), "v": [(0, 1), (5, 6)]}
    x0 = {"w": np.zeros((2, 2)), "b": 0, "v": [0.5, 5.5]}
    result = jqpso.minimize(
        lambda p: sphere_about(p["w"], jnp.eye(2)) + p["b"] + p["v"].sum(), bounds, x0=x0, algorithm="qpso", runs=2
    )
    np.testing.assert_allclose(result.x["w"], [np.eye(2)] * 2, atol=1e-6)
    np.testing.assert_allclose(result.x["b"], [-1, -1])
    np.testing.assert_allclose(result.x["v"], [[0, 5]] * 2, atol=1e-9)


def test_polish_descends_within_the_box_and_is_off_for_the_papers():
    bounds, fun = [(-2, 0.5), (-2, 2), (-2, 2)], jqpso.functions.rosenbrock
    rough, polished = (jqpso.minimize(fun, bounds, polish=polish, runs=8, **QUICK) for polish in (None, True))
    expected = optimize.minimize(optimize.rosen, np.zeros(3), bounds=bounds, tol=1e-14)
    assert (rough.nfev == 610).all()
    assert (polished.fun < rough.fun).all()
    np.testing.assert_allclose(polished.x, [expected.x] * 8, atol=1e-5)


@pytest.mark.parametrize(
    "stop", [{"target": 50}, {"callback": lambda result: result.nit == 3}], ids=lambda stop: min(stop)
)
def test_a_run_that_was_asked_to_stop_is_not_polished(stop):
    call = {"fun": jqpso.functions.rosenbrock, "bounds": BOUNDS} | QUICK | stop
    rough, asked = (jqpso.minimize(**call, polish=polish) for polish in (False, True))
    assert (asked.fun, asked.nfev, asked.message) == (rough.fun, rough.nfev, rough.message)
    assert asked.nit < 60


def test_polish_is_skipped_without_a_gradient():
    def fun(x):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, bowl(x))

    with pytest.warns(UserWarning, match="polish is skipped"):
        assert jqpso.minimize(fun, BOUNDS, polish=True, **QUICK).nfev == 610


def test_under_vmap_a_run_without_a_finite_value_says_so_and_spares_the_rest():
    def solve(centre, seed):
        return jqpso.minimize(sphere_about, BOUNDS, (centre,), seed=seed, history=20, **QUICK)

    result = jax.jit(jax.vmap(solve))(jnp.array([1.0, jnp.nan]), jnp.arange(2))
    assert result.success.tolist() == [True, False]
    assert "No finite value" in result.message[1]
    assert result.history.shape == (2, 4)
    np.testing.assert_allclose(result.x[0], 1, atol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": [(3, -2)] * 3}, "reversed"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": [(0, 1e300)], "dtype": "float32"}, "finite in float32"),
        ({"bounds": []}, "empty"),
        ({"bounds": (-5, 5)}, "one .low, high. pair for each"),
        ({"bounds": ([-5] * 3, [5] * 3)}, "jqpso.Box"),
        ({"bounds": ([-5, -5], [5, 5])}, "jqpso.Box"),
        ({"algorithm": "qspo"}, "Did you mean"),
        ({"swarm_size": 0}, "swarm_size must be at least 1"),
        ({"swarm_size": 10**9}, "the limit is 16 GiB"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"iterations": 2.5}, "whole number"),
        ({"stall": 1}, "stall must be at least 2"),
        ({"x0": [0, 0]}, r"x0 has shape \(2,\)"),
        ({"x0": [0, 0, 9]}, "variable 2 is 9"),
        ({"init_bounds": [(0, 9)] * 3}, "reaches outside"),
        ({"integrality": [0, 2, 1]}, "not their indices"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "none lies in"),
        ({"fun": lambda x: x**2}, r"shape \(3,\)"),
        ({"fun": lambda x: None}, "returned NoneType"),
        ({"dtype": "int32"}, "float32 or float64"),
        ({"maxiter": 5}, "use iterations"),
        ({"swarmsize": 5}, "Did you mean 'swarm_size'"),
        ({"alpha_start": 1}, "option of the algorithm"),
        ({"device": "tpu"}, "finds none here"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jqpso.minimize(**{"fun": bowl, "bounds": BOUNDS} | change)


def test_repeated_calls_keep_no_arrays():
    def live_bytes(iterations):
        for seed in range(5):
            jqpso.minimize(bowl, BOUNDS, seed=seed, **QUICK | {"iterations": iterations})
        return sum(array.nbytes for array in jax.live_arrays())

    assert live_bytes(10) >= live_bytes(1000)


def test_importing_loads_only_the_solver_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jqpso
jqpso.minimize(jqpso.functions.sphere, [(0, 1)], algorithm="qpso", iterations=2)
print(all(jax.config.values[name] == value for name, value in before.items()))
print([name for name in ("polars", "matplotlib", "pydantic", "typer", "optax", "scipy.stats") if name in sys.modules])
"""
    assert python(code).split() == ["True", "[]"]


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
@pytest.mark.parametrize("algorithm", ["qpso", "li_qpso", "eigen_qpso"])
def test_a_gpu_follows_the_cpu_and_repeats_its_bits(algorithm):
    options = {"algorithm": algorithm, "iterations": 37, "runs": 64, "polish": False}  # two waits, and some more
    cpu, gpu, again = (jqpso.minimize(bowl, BOUNDS, device=device, **options) for device in ("cpu", "gpu", "gpu"))
    np.testing.assert_array_equal(gpu.x, again.x)
    assert np.isclose(gpu.fun, cpu.fun, rtol=1e-3).mean() > 0.5 and (gpu.nit == 37).all()


@pytest.mark.parametrize("runs", [None, 8])
def test_the_smallest_problem(runs):
    assert np.all(jqpso.minimize(jqpso.functions.sphere, [(1, 2)], algorithm="qpso", runs=runs).fun == 1)


def test_equal_bounds_fix_a_variable():
    assert jqpso.minimize(bowl, [(1, 1), (2, 2)], **QUICK).x.tolist() == [1, 2]
    unbounded = jqpso.minimize(bowl, [(0.1, 0.1), (2, 3), (2, 3)], algorithm=jqpso.qpso(boundary="none"))
    assert unbounded.x[0] == 0.1
    assert unbounded.x[1] < 1


def test_under_vmap_new_data_compiles_nothing(compilations):
    solve = jax.vmap(lambda centre: jqpso.minimize(sphere_about, BOUNDS, (centre,), **QUICK).x)
    solve(np.zeros(2, np.float32))
    compilations.clear()
    np.testing.assert_allclose(solve(np.ones(2, np.float32)), 1, atol=1e-2)
    assert not compilations
