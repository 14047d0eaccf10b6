"""Stored work is used only if the functions still give their stored values, whatever has changed them."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jqpso
from jqpso._problem.samples import Samples

from helpers import bowl, spec

pytestmark = [pytest.mark.usefixtures("without_report"), pytest.mark.filterwarnings("error")]
CALLS = []


def knob():
    """No look at the code or at the memory finds this number."""
    CALLS.append(1)
    return float(os.environ.get("KNOB", 0))


def vee(x):
    return abs(x).sum()


def in_a_sweep(fun, place, **more):
    return jqpso.sweep(
        spec(runs=2, function=jqpso.host(fun, noisy=more.pop("noisy", False)), lower=-2, upper=3, **more), place
    )["fun"][0]


def with_a_checkpoint(fun, place, noisy=False, **more):
    options = {"algorithm": "qpso", "swarm_size": 8, "iterations": 20, "checkpoint": place} | more
    return jqpso.minimize(jqpso.host(fun, noisy=noisy), [(-2, 3)] * 3, **options).fun


@pytest.fixture(params=[in_a_sweep, with_a_checkpoint])
def solve(request, tmp_path):
    return lambda fun, **more: request.param(fun, tmp_path / "stored", **more)


CHANGES = {
    "an offset": lambda x: bowl(x) + knob(),
    "a small factor": lambda x: bowl(x) * (1 + 1e-6 * knob()),
    "tiny values": lambda x: 1e-30 * (bowl(x) + knob()),
    "far from the best point only": lambda x: bowl(x) + knob() * (x[0] < 0),
    "beside the best point only": lambda x: bowl(x) + knob() * (bowl(x) < 0.3),
    "to NaN": lambda x: bowl(x) * (np.nan if knob() else 1),
}


@pytest.mark.parametrize("fun", CHANGES.values(), ids=CHANGES)
def test_a_change_is_refused_and_nothing_is_lost(solve, monkeypatch, fun):
    first = solve(fun)
    monkeypatch.setenv("KNOB", "1")
    with pytest.raises(ValueError, match=r"has changed: at \[.*\] it gave"):
        solve(fun)
    monkeypatch.setenv("KNOB", "0")
    CALLS.clear()
    assert (solve(fun), len(CALLS)) == (first, 5)


@pytest.mark.parametrize("sign", ["-1", "1"], ids=["looser", "stricter"])
@pytest.mark.slow
def test_a_changed_constraint_is_refused_before_the_objective_is_called(solve, monkeypatch, sign):
    points, limit = [], jqpso.host(lambda x: 1 + knob() - x[0])

    def fun(x):
        points.append(x)
        return bowl(x)

    assert solve(fun, constraints=limit) == solve(fun, constraints=limit)
    points.clear()
    monkeypatch.setenv("KNOB", sign)
    with pytest.raises(ValueError, match="constraint 0 has changed"):
        solve(fun, constraints=limit)
    assert not points


def test_a_function_that_writes_to_its_point_or_reads_a_new_folder_name_is_not_refused(solve):
    def fun(x):
        x -= 0.5
        return x @ x + 0 * len(os.environ.get("FOLDER", ""))

    assert solve(fun) == solve(fun)


def test_an_edit_that_no_stored_point_shows_gets_a_warning(solve):
    weight = [0.0]

    def fun(x):
        return bowl(x) + weight[0] * (x[0] == 2.5)

    first, weight[0] = solve(fun), 1.0
    with pytest.warns(UserWarning, match="may have changed"):
        assert solve(fun) == first


def test_a_noisy_function_is_never_refused_but_a_large_change_is_told(solve, monkeypatch):
    random = np.random.default_rng(0)

    def fun(x):
        return bowl(x) + 0.1 * random.normal() + knob()

    first = solve(fun)
    CALLS.clear()
    with pytest.warns(UserWarning, match="is noisy.*noisy=True"):
        assert (solve(fun), len(CALLS)) == (first, 9)
    assert solve(fun, noisy=True) == first
    monkeypatch.setenv("KNOB", "10")
    with pytest.warns(UserWarning, match="seems to have changed by more than its noise"):
        assert solve(fun, noisy=True) == first


def test_finished_work_still_opens_where_the_function_cannot_run(solve, monkeypatch):
    first = solve(CHANGES["an offset"])
    monkeypatch.setenv("KNOB", "no licence")
    with pytest.warns(UserWarning, match="raised ValueError.*cannot tell whether it has changed"):
        assert solve(CHANGES["an offset"]) == first


def test_a_dropped_cell_keeps_a_changed_function_out_of_its_problem(tmp_path, monkeypatch):
    in_a_sweep(CHANGES["an offset"], tmp_path)
    monkeypatch.setenv("KNOB", "1")
    with pytest.raises(ValueError, match="has changed"):
        in_a_sweep(CHANGES["an offset"], tmp_path, alpha_end=0.4)


@pytest.mark.slow
def test_a_moved_function_and_one_of_scaled_variables_are_not_refused(tmp_path):
    named = {"function": jqpso.host(lambda p: abs(p["jac"] - 1e-3) + p["n"]), "dim": None, "iterations": 300}
    variables = {"jac": jqpso.Log(1e-6, 1), "n": jqpso.Choice([0, 5, 20])}
    moved = {"function": jqpso.host(vee), "lower": -2, "upper": 3, "shift": True, "rotation": True}
    content = {"runs": 2, "grid": spec(**named, bounds=variables)["grid"] + spec(**moved, iterations=300)["grid"]}
    assert jqpso.sweep(content, tmp_path).equals(jqpso.sweep(content, tmp_path))
    assert jqpso.sweep(spec(**named, bounds=variables | {"jac": jqpso.Log(2, 3)}), tmp_path)["fun"].min() > 1


@given(st.integers(0, 99), st.integers(1, 400))
def test_samples_are_real_calls_and_lie_apart(seed, calls):
    random, samples = np.random.default_rng(seed), Samples()
    points = random.random((calls, 2)) * 0.9 ** np.maximum(np.arange(calls) - 32, 0)[:, None]  # which converge
    for x in points:
        samples.add(x, bowl(x))
    chosen = samples.chosen()
    assert len(chosen) == min(calls, 4) and all(value == [bowl(np.array(x))] for x, value in chosen)
    assert calls < 32 or np.ptp([x for x, _ in chosen], axis=0).min() > 0.4
