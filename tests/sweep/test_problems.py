"""Constraints, integers, starting points and kinds of variable in sweeps and tunings."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import jqpso
from jqpso._study import analyse

from helpers import bowl, spec

pytestmark = pytest.mark.usefixtures("without_report")


def above(x):
    return 1.5 - x[0] - x[1]


def named(p):
    return (p["rate"] - 1e-3) ** 2 + (p["layers"] - 5) ** 2


CASES = {
    "constraints": {
        "function": bowl,
        "bounds": [(-2, 2)] * 3,
        "constraints": [above, optimize.LinearConstraint([[0, 1, 1]], 1, 1)],
        "integrality": [True, False, False],
        "x0": [1, 0.75, 0.25],
    },
    "kinds": {"function": named, "bounds": {"rate": jqpso.Log(1e-6, 1), "layers": jqpso.Choice([1, 5, 20])}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_sweep_finds_what_minimize_finds(name):
    arguments = dict(CASES[name])
    runs = jqpso.sweep(spec(runs=8, dim=None, **arguments))
    fun, bounds = arguments.pop("function"), arguments.pop("bounds")
    result = jqpso.minimize(fun, bounds, algorithm="qpso", swarm_size=8, iterations=20, runs=8, **arguments)
    np.testing.assert_allclose(runs["fun"], result.fun, rtol=1e-6, atol=1e-20)
    assert ("maxcv" in runs.columns) == (name == "constraints")


def staying(fun, bounds, max_evaluations, seed, at):
    for _ in range(max_evaluations):
        fun([at, at])


def test_an_infeasible_run_ranks_below_a_feasible_one_and_by_its_violation(tmp_path):
    methods = [
        {"solver": staying, "at": at, "label": label} for label, at in {"far": 0.2, "near": 0.7, "in": 2}.items()
    ]
    grid = {"function": bowl, "bounds": [(-2, 2)] * 2, "constraints": above, "max_evaluations": 2, "method": methods}
    runs = jqpso.sweep({"runs": 7, "control": "near", "grid": [grid]}, tmp_path)
    assert dict(runs.select("label", "maxcv").iter_rows()) == pytest.approx({"far": 1.1, "near": 0.1, "in": 0})
    findings = analyse(tmp_path)
    assert [entry.method for entry in findings.comparisons[0].ranking] == ["in", "near", "far"]
    assert findings.feasible_shares == {"far": 0, "near": 0, "in": 1}
    wins = pl.read_csv(tmp_path / "wins.csv")
    assert sorted(wins.select("wins", "losses").iter_rows()) == [(0, 1), (1, 0)]


def test_a_changed_constraint_is_refused(tmp_path):
    def content(limit):
        return spec(function=bowl, lower=-2, upper=2, constraints=lambda x: limit - x[0])

    jqpso.sweep(content(1.0), tmp_path)
    with pytest.raises(ValueError, match=r"constraint.* changed"):
        jqpso.sweep(content(1.5), tmp_path)


@pytest.mark.slow
def test_a_race_is_not_won_by_infeasible_runs():
    def ball(x):
        return ((x + 1.5) ** 2).sum() - 0.01

    grid = spec(function=bowl, lower=-2, upper=2, constraints=ball, alpha_end=[0.5, 20.0, 40.0])["grid"][0]
    assert jqpso.tune({"grid": [grid]}, budget=150).best == {"alpha_end": 0.5}
