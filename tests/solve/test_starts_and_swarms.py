"""Known values at the start, the swarm in a result, and the tolerance of `stall`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqpso

SQUARE, SMALL = [(-5, 5)] * 2, {"algorithm": "qpso", "swarm_size": 8, "iterations": 20}
KNOWN = np.random.default_rng(0).uniform(-5, 5, (8, 2))


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def recording(calls, fun=bowl):
    return jqpso.host(lambda x: calls.append(tuple(x)) or fun(x))


@pytest.mark.parametrize("algorithm", ["qpso", pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize("n", [3, 8])
def test_known_points_are_neither_evaluated_nor_counted(algorithm, n):
    calls, plain, options = [], [], {"algorithm": algorithm, "swarm_size": 8, "x0": KNOWN[:n]}
    result = jqpso.minimize(recording(calls), SQUARE, x0_fun=bowl(KNOWN[:n]), max_evaluations=100, **options)
    assert not set(map(tuple, KNOWN[:n])) & set(calls) and result.nfev == len(calls) == 100
    jqpso.minimize(recording(plain), SQUARE, max_evaluations=100 + n, **options)
    assert calls[: 8 - n] == plain[n:8]
    solver, asked = jqpso.AskTell(SQUARE, x0_fun=bowl(KNOWN[:n]), max_evaluations=100, **options), []
    while not solver.done:
        asked.extend(map(tuple, points := solver.ask()))
        solver.tell(bowl(points))
    assert asked == calls


@pytest.mark.parametrize("wrap", [jqpso.host, lambda fun: fun], ids=["host", "traced"])
@pytest.mark.slow
def test_a_known_value_is_taken_on_trust_also_by_a_checkpoint(wrap, tmp_path):
    options = {"x0": KNOWN[:2], "maximize": True, "checkpoint": tmp_path / "run", **SMALL}
    for _ in range(2):
        result = jqpso.minimize(wrap(bowl), SQUARE, x0_fun=[np.nan, 99.0], **options)
        assert result.success and result.fun == 99 and np.array_equal(result.x, KNOWN[1])
    with pytest.raises(ValueError, match="differ in x0"):
        jqpso.minimize(wrap(bowl), SQUARE, x0_fun=[np.nan, 98.0], **options)


@pytest.mark.slow
def test_an_infeasible_known_point_does_not_win():
    result = jqpso.minimize(bowl, SQUARE, x0=[1, 1], x0_fun=0, constraints=lambda x: x[0], **SMALL)
    assert result.x[0] <= 0 and result.fun >= 1
    feasible = np.isfinite(result.population_energies)
    assert np.array_equal(feasible, result.population[:, 0] <= 0)


@pytest.mark.slow
def test_known_integer_points_are_not_evaluated_when_the_search_comes_back():
    calls, x0 = [], np.array([[1.0, 1], [0, 1]])
    result = jqpso.minimize(recording(calls), [(0, 2)] * 2, integrality=[True] * 2, x0=x0, x0_fun=bowl(x0))
    assert result.fun == 0 and result.nfev == len(set(calls) - {(1, 1), (0, 1)}) == len(calls) == 7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0_fun": [1.0]}, "x0 holds 0 points"),
        ({"x0": KNOWN, "x0_fun": [1.0]}, "x0 holds 8 points"),
        ({"x0": [0.5, 1], "x0_fun": 1.0, "integrality": [True, False]}, "whole in their integer"),
        ({"x0": [0, 1], "x0_fun": 1.0, "constraints": jqpso.host(lambda x: x[0])}, "host constraints"),
        ({"stall_tolerance": 0.1}, "needs stall"),
        ({"stall": 5, "stall_tolerance": -1}, "at least 0"),
        ({"stall": 5, "stall_tolerance": "1e-3"}, "at least 0"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        jqpso.minimize(bowl, SQUARE, **options)


def test_stall_ignores_gains_within_its_tolerance():
    options = SMALL | {"iterations": 200, "stall": 10, "history": True}
    curve = jqpso.minimize(jqpso.host(bowl), SQUARE, **options).history
    record = last = 0
    while last - record < 10:
        last += 1
        record = last if curve[last] + 1e-3 * max(curve[last], 1) < curve[record] else record
    result = jqpso.minimize(jqpso.host(bowl), SQUARE, stall_tolerance=1e-3, **options)
    assert result.nit == last < len(curve) - 1 and "Stalled" in result.message


def test_the_swarm_is_in_the_result_and_in_the_callback():
    seen = []
    result = jqpso.minimize(bowl, SQUARE, callback=lambda now: seen.append(now.population), **SMALL)
    assert seen[0].shape == (8, 2) and not np.array_equal(seen[0], seen[-1])
    assert result["population_energies"] == pytest.approx(bowl(result.population))


@pytest.mark.slow
def test_the_swarm_has_the_form_of_the_bounds():
    bounds = {"rate": jqpso.Log(1e-3, 1), "layers": (1, 9), "kind": jqpso.Choice(["a", "b"])}

    def score(p):
        return -((p["layers"] - 4) ** 2) - p["rate"] - (p["kind"] == "a")

    options = {"integrality": {"rate": False, "layers": True, "kind": False}, "maximize": True, "runs": 2}
    result = jqpso.minimize(jqpso.host(score), bounds, max_evaluations=300, **options)
    in_use = ~np.isnan(result.population_energies)
    assert in_use[:, :20].all() and score(result.population)[in_use] == pytest.approx(
        result.population_energies[in_use]
    )


@pytest.mark.slow
def test_both_work_under_jit():
    def solve(value):
        return jqpso.minimize(bowl, SQUARE, x0=jnp.zeros(2), x0_fun=value, **SMALL)

    result = jax.jit(solve)(-1.0)
    assert (result.fun, result.nfev, result.population.shape) == (-1, 8 * 21 - 1, (8, 2))
