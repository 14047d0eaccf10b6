"""`minimize` with `in_axes`."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jqpso
from jqpso._solve.many import saving, solving

SQUARE, TIMES = [(-5, 5)] * 2, np.linspace(0, 4, 12)
CENTRES = np.random.default_rng(0).uniform(-3, 3, (40, 2))
TILES = {"algorithm": "qpso", "swarm_size": 10, "iterations": 150}
WAYS = pytest.mark.parametrize("way", [TILES, TILES | {"target": 1e-12}], ids=["in tiles", "in turn"])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def assert_equal(ours, theirs, rows=slice(None)):
    for name in ("x", "fun", "nfev", "nit", "status", "population"):
        np.testing.assert_array_equal(ours[name], theirs[name][rows])


@pytest.mark.slow
def test_the_default_fits_each_curve_as_well_as_least_squares():
    def residuals(p, times, data, xp=jnp):
        return p[0] * xp.exp(-p[1] * times) - data

    truth = np.random.default_rng(1).uniform([1, 0.2], [3, 2], (9, 2))
    data = residuals(truth.T[..., None], TIMES, np.random.default_rng(2).normal(0, 0.01, (9, 12)), np)
    fits = jqpso.minimize(lambda *a: jnp.sum(residuals(*a) ** 2), [(0, 5)] * 2, (TIMES, data), in_axes=(None, 0))
    least = [
        2 * optimize.least_squares(residuals, p, args=(TIMES, y, np)).cost for p, y in zip(truth, data, strict=True)
    ]
    assert fits.fun == pytest.approx(least, rel=1e-7) and fits.converged.all() and len(set(fits.nfev)) > 1


@WAYS
@given(rows=st.lists(st.integers(0, 39), min_size=1, max_size=40))
def test_a_result_does_not_depend_on_the_other_problems(way, rows):
    whole = jqpso.minimize(bowl, SQUARE, (CENTRES,), in_axes=0, **way)
    assert np.abs(whole.x - CENTRES).max() < 1e-5 and whole.x.dtype == np.float64
    assert_equal(jqpso.minimize(bowl, SQUARE, (CENTRES[rows].T,), in_axes=1, **way), whole, rows)


def test_a_problem_with_nan_data_or_bad_bounds_fails_alone_and_early():
    centres, lower, upper = CENTRES[:6].copy(), np.full((6, 2), -5.0), np.full((6, 2), 5.0)
    centres[0, 1], lower[1, 0], upper[2, 1], upper[3, 0] = np.nan, 6, np.nan, -4
    result = jqpso.minimize(bowl, jqpso.Box(lower, upper), (centres,), in_axes={"args": 0, "bounds": 0}, **TILES)
    assert result.success.tolist() == [False] * 3 + [True] * 3 and result.nfev[:3].tolist() == [32, 0, 0]
    assert "No finite value" in result.message[0] and "bounds are reversed" in result.message[1]
    np.testing.assert_allclose(result.x[3:], np.minimum(centres, upper)[3:], atol=1e-4)


def test_nan_may_mark_a_missing_sample():
    data = np.array([[1, np.nan, 3], [np.nan, 4, 4]])
    result = jqpso.minimize(lambda x, y: jnp.nansum((x[0] - y) ** 2), [(-5, 5)], (data,), in_axes=0, **TILES)
    assert result.x[:, 0] == pytest.approx([2, 4])


@pytest.mark.slow
@WAYS
def test_problems_with_pytrees_scales_starts_a_constraint_and_several_runs(way):
    def fun(p, data):
        return (p["a"] - data["a"]) ** 2 + (jnp.log(p["b"]) - data["b"]) ** 2 + (p["n"] - 2.2) ** 2

    data, tops = {"a": np.array([100.0, -30.0, 3.0]), "b": 1.0}, np.array([2.0, 10.0, 20.0])
    result = jqpso.minimize(
        fun,
        {"a": (None, None), "b": jqpso.Log(1e-3, tops), "n": (0, tops / 2)},
        (data,),
        in_axes={"args": ({"a": 0, "b": None},), "bounds": 0, "x0": 0},
        x0={"a": data["a"] * 0.9, "b": 1.0, "n": np.zeros(3)},
        constraints=lambda p: p["a"] - 95,
        integrality={"a": False, "b": False, "n": True},
        runs=2,
        history=50,
        **way | {"iterations": 400},
    )
    for name, expected in {"a": [95, -30, 3], "b": [2, np.e, np.e], "n": [1, 2, 2]}.items():
        np.testing.assert_allclose(result.x[name], np.transpose([expected] * 2), rtol=2e-2)
    assert result.history.shape == (3, 2, 9) and (result.history[..., -1] == result.fun).all()
    assert result.x["b"][0].max() <= 2 and result.population["a"].shape == (3, 2, 10)


def test_each_problem_is_checked_against_the_function_itself():
    def fun(x, centre):
        is_odd = not isinstance(centre, jax.core.Tracer) and centre[0] == CENTRES[2, 0]
        return bowl(x, centre + is_odd)

    with pytest.warns(UserWarning, match="has to be called from Python"):
        result = jqpso.minimize(fun, SQUARE, (CENTRES[:4],), in_axes=0, **TILES)
    np.testing.assert_allclose(result.x, CENTRES[:4] + np.array([[0], [0], [1], [0]]), atol=1e-5)


def test_data_that_a_trace_would_freeze_are_solved_one_by_one():
    with pytest.warns(UserWarning, match="one by one"):
        result = jqpso.minimize(lambda x, c: bowl(x, np.asarray(c)), SQUARE, (CENTRES[:2],), in_axes=0, **TILES)
    np.testing.assert_allclose(result.x, CENTRES[:2], atol=1e-5)


def test_a_host_objective_loses_no_call_to_an_exception(tmp_path):
    calls = []

    @jqpso.host
    def fun(x, centre):
        calls.append(1)
        if len(calls) == 100:
            raise KeyboardInterrupt
        return np.sum((x - centre) ** 2)

    call = TILES | {"in_axes": 0, "iterations": 6, "checkpoint": tmp_path / "fits"}
    with pytest.raises(KeyboardInterrupt) as stopped:
        jqpso.minimize(fun, SQUARE, (CENTRES[:3],), **call)
    so_far = stopped.value.result
    assert so_far.nfev.tolist() == [70, 29, 0] and so_far.success.tolist() == [True, False, False]
    whole = jqpso.minimize(fun, SQUARE, (CENTRES[:3],), **call)
    assert len(calls) < 230 and [path.name for path in tmp_path.iterdir()] == ["fits"]
    assert_equal(whole, jqpso.minimize(fun, SQUARE, (CENTRES[:3],), **call | {"checkpoint": None}))


@WAYS
def test_an_interrupted_call_has_its_results_so_far_and_carries_on(way, tmp_path, monkeypatch):
    centres, call = np.tile(CENTRES, (5, 1)), way | {"in_axes": 0, "checkpoint": tmp_path / "fits"}
    expected, after_chunk = jqpso.minimize(bowl, SQUARE, (centres,), in_axes=0, **way), solving.Many._after_chunk
    monkeypatch.setattr(solving, "_TILES_A_SLOT", 2)
    monkeypatch.setattr(solving, "slots", lambda devices: devices[:1])
    monkeypatch.setattr(saving, "SAVE_SECONDS", 0)

    def interrupted(self):
        after_chunk(self)
        if self._results.is_done.any() and self._found and any(tile.iteration for tile in self._going):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stopped:
        patch.setattr(solving.Many, "_after_chunk", interrupted)
        jqpso.minimize(bowl, SQUARE, (centres,), **call)
    so_far = stopped.value.result
    assert so_far.success[:17].all() and np.isnan(so_far.fun[-1]) and (np.isfinite(so_far.fun) & ~so_far.success).any()
    assert_equal(jqpso.minimize(bowl, SQUARE, (centres,), progress=True, **call), expected)
    assert_equal(jqpso.minimize(bowl, SQUARE, (centres,), **call), expected)
    centres[-1] += 1
    with pytest.raises(ValueError, match="differ in in_axes or the mapped arrays"):
        jqpso.minimize(bowl, SQUARE, (centres,), **call)


def test_a_time_limit_and_a_callback_stop_the_call(monkeypatch):
    monkeypatch.setattr(solving, "_TILES_A_SLOT", 1)
    centres = np.tile(CENTRES, (200, 1))
    assert not jqpso.minimize(bowl, SQUARE, (centres,), in_axes=0, max_time=1e-9, **TILES).success[-1]
    stopped = jqpso.minimize(bowl, SQUARE, (centres,), in_axes=0, callback=lambda now: now.success.any(), **TILES)
    assert stopped.success[0] and not stopped.success[-1]


def test_compiling_does_not_count_towards_the_time_limit(monkeypatch):
    now, wait = [0.0], solving.Tile.wait

    def an_hour_at_first(tile):
        now[0] = 3600.0
        return wait(tile)

    monkeypatch.setattr(solving, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(solving.Tile, "wait", an_hour_at_first)
    assert jqpso.minimize(bowl, SQUARE, (CENTRES[:3],), in_axes=0, max_time=1, **TILES).nit.min() > 0


def test_in_axes_under_jit_is_a_vmap():
    solve = jax.jit(lambda centres: jqpso.minimize(bowl, SQUARE, (centres,), in_axes=0, **TILES).x)
    np.testing.assert_allclose(solve(CENTRES[:3]), CENTRES[:3], atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"in_axes": (0, 0)}, "has the form"),
        ({"in_axes": {"arg": 0}}, "args"),
        ({"in_axes": 2}, "has the shape"),
        ({"in_axes": (None,)}, "at least one array"),
        ({"in_axes": 0, "args": (CENTRES[:0],)}, "above 0"),
        ({"in_axes": {"args": 0, "x0": 0}, "x0": np.zeros((3, 2))}, "40 in args, 3 in x0"),
        ({"in_axes": 0, "bounds": jqpso.Box(CENTRES, 5)}, "holds 40 boxes"),
        ({"in_axes": {"bounds": 0}, "bounds": jqpso.Box(CENTRES, -5)}, "reversed"),
    ],
)
def test_bad_in_axes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        jqpso.minimize(**{"fun": bowl, "bounds": SQUARE, "args": (CENTRES,)} | call)
