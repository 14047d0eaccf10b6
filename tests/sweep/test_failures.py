"""Objectives that raise, or are not what their traces say, in sweeps."""

import collections
import math

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso

from helpers import spec

BOX = {"lower": -1, "upper": 1}
CALLS, BROKEN = collections.Counter(), set()


def fragile(x, k):
    value = float((x**2).sum())
    CALLS[k] += 1
    if k in BROKEN and value < 0.1:
        raise ZeroDivisionError("the model broke down")
    return value


@pytest.fixture(autouse=True)
def afresh(without_report):
    CALLS.clear()
    BROKEN.clear()


def test_a_failing_cell_spares_the_others_and_alone_is_tried_again(tmp_path, caplog):
    content = spec(runs=20, function=[jqpso.host(fragile), "sphere"], args={"k": [1, 2, 3]}, **BOX)
    expected = jqpso.sweep(content)
    assert dict.fromkeys([1, 2, 3], 20 * 168) == CALLS
    BROKEN.add(2)
    with pytest.raises(ZeroDivisionError, match=r"(?s)broke down.*args\.k=2.*1 of the sweep's cells failed"):
        jqpso.sweep(content, tmp_path)
    assert "in fragile" in caplog.text
    assert_frame_equal(jqpso.load(tmp_path), expected.filter(pl.col("args.k").ne_missing(2)), check_exact=True)
    BROKEN.clear()
    CALLS.clear()
    assert_frame_equal(jqpso.sweep(content, tmp_path), expected, check_exact=True)
    assert CALLS == {1: 5, 2: 20 * 168, 3: 5}  # five calls show that the stored runs still hold


@pytest.mark.filterwarnings("ignore")
def test_a_cell_that_failed_while_it_was_traced_is_tried_again(tmp_path):
    def fun(x, k):
        if k in [*BROKEN, 0]:
            raise OSError("the file is not there yet")
        return (x**2).sum()

    BROKEN.add(2)
    with pytest.raises(OSError, match="not there yet"):
        jqpso.sweep(content := spec(function=fun, args={"k": [1, 2]}, **BOX), tmp_path)
    BROKEN.clear()
    assert len(jqpso.sweep(content, tmp_path)) == 6


@pytest.mark.parametrize("wrap", [lambda f: f, jqpso.host], ids=["bare", "host"])
def test_an_objective_that_fails_everywhere_is_reported_at_once(tmp_path, wrap):
    def broken(x, k):
        raise OSError("no simulator")

    content = spec(function=["sphere", wrap(broken)], iterations=10**9, args={"k": [1, 2]}, **BOX)
    with pytest.raises(OSError, match=r"(?s)no simulator.*fails in every cell"):
        jqpso.sweep(content, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore")
def test_an_index_past_the_end_fails_its_cell_alone(tmp_path):
    with pytest.raises(IndexError, match=r"(?s)out of bounds.*dim=2"):
        jqpso.sweep(spec(function=lambda x: x[2] ** 2, dim=[2, 3], **BOX), tmp_path)
    assert jqpso.load(tmp_path)["dim"].to_list() == [3] * 3


def guarded(x):
    try:
        return math.fsum(x**2)
    except TypeError:
        return 1e10


def lured(x, depth):
    value, is_traced = (x**2).sum(), isinstance(x, jax.core.Tracer)
    CALLS["real"] += not is_traced
    return value - is_traced * (value < depth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", [{"function": guarded}, *({"function": lured, "args": {"depth": depth}} for depth in (9.0, 0.01))]
)
def test_every_stored_value_is_the_functions_own(grid):
    with pytest.warns(UserWarning, match="has to be called from Python") as said:
        table = jqpso.sweep(spec(runs=40, max_evaluations=160, **grid | BOX))
    assert len(said) == 1
    np.testing.assert_allclose(table["fun"], (np.array(table["x"].to_list()) ** 2).sum(1), rtol=1e-12)
    assert table["nfev"].to_list() == [160] * 40
    assert CALLS["real"] <= 40 * 160


def test_new_data_gives_new_results_and_compiles_nothing(compilations):
    data = np.zeros(3)
    for data[:] in (-0.5, 0.5):
        compilations.clear()
        table = jqpso.sweep(spec(function=lambda x: ((x - data) ** 2).sum(), iterations=100, **BOX))
        np.testing.assert_allclose(table["x"].to_list(), [data] * 3, atol=1e-3)
    assert not compilations


def test_cells_whose_traces_hold_other_data_do_not_share_it():
    centres = {"low": np.full(3, -0.5), "high": np.full(3, 0.5)}
    grid = {"function": lambda x, name: ((x - centres[name]) ** 2).sum(), "args": {"name": list(centres)}}
    table = jqpso.sweep(spec(runs=1, iterations=100, **grid | BOX))
    np.testing.assert_allclose(table["x"].to_list(), list(centres.values()), atol=1e-3)
