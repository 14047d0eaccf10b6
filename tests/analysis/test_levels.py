"""In real sweeps, one method is called different from itself no more often than the level."""

import runpy

import numpy as np
import pytest
from scipy import stats

import jqpso

from helpers import ROOT, spec

LEVELS = runpy.run_path(ROOT / "scripts" / "levels.py")


@pytest.mark.slow
@pytest.mark.parametrize("question", ["instances", "functions", "tuning"])
def test_equal_methods_are_seldom_called_different(question):
    alarms = LEVELS[question](seeds=range(10 if question == "tuning" else 2))
    assert len(alarms) >= 10
    assert sum(alarms) <= stats.binom.ppf(0.995, len(alarms), 0.05)


def test_a_real_lead_over_problems_that_share_streams_is_still_found(tmp_path, without_report):
    jqpso.sweep(spec(runs=8, algorithm=["qpso", "random_search"], upper=range(1, 9), iterations=40), tmp_path)
    standing = jqpso._study.analyse(tmp_path).standing
    assert (standing.methods[0], standing.level_with(0), len(standing.by_stream)) == ("qpso", 0, 8)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [{"function": "bbob_f1"}, {"shift": True}], ids=["suite", "shifted"])
def test_instances_start_apart_and_methods_on_one_start_alike(grid):
    table = jqpso.sweep(spec(runs=2, algorithm=["qpso", "pso"], instance=[1, 2], swarm_size=1, iterations=0, **grid))
    ours, theirs = np.array(table["x"].to_list()).reshape(2, 4, 3)
    np.testing.assert_array_equal(ours, theirs)
    assert len(np.unique(ours)) == 12
