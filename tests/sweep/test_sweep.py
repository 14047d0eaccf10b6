import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso

from helpers import bowl, python, spec, sphere_about


def test_a_cell_is_what_minimize_computes():
    table = jqpso.sweep(spec(runs=9, lower=-3, init_lower=1, init_upper=2, alpha_start=[0.7, 0.9]) | {"seed": 4})
    options = {"swarm_size": 8, "iterations": 20, "runs": 9, "seed": 4, "init_bounds": [(1, 2)] * 3}
    for (alpha,), cell in table.group_by("alpha_start"):
        expected = jqpso.minimize(
            jqpso.functions.sphere, [(-3, 100)] * 3, algorithm=jqpso.qpso(alpha_start=alpha), **options
        )
        np.testing.assert_allclose(cell["x"].to_list(), expected.x, rtol=1e-9)
        assert (cell["run"].to_list(), cell["nfev"].to_list()) == (list(range(9)), [168] * 9)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["qpso", "li_qpso", "cx_qpso", "eigen_qpso"])
def test_a_runs_bits_do_not_depend_on_the_rest_of_the_sweep(algorithm):
    grid = {"algorithm": algorithm, "function": "rastrigin", "iterations": 300, "shift": True, "rotation": True}
    alone = jqpso.sweep(spec(runs=5, alpha_start=0.9, **grid))
    among = jqpso.sweep(spec(runs=23, alpha_start=[0.5, 0.7, 0.9], instance=[1, 0], **grid))
    assert_frame_equal(alone, among.filter(pl.col("run") < 5, alpha_start=0.9, instance=0), check_exact=True)


def test_a_grid_of_numbers_compiles_once(compilations):
    jqpso.sweep(spec())
    compilations.clear()
    table = jqpso.sweep(spec(alpha_end={"start": 0, "stop": 1, "count": 20}, upper=[5, 6], iterations=[10, 99]))
    assert len(table) == 240
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["rrqpso", "qpso_dc", "q_qpso", "li_qpso"])
def test_spare_capacity_changes_only_the_rounding(algorithm):
    exact, padded = (jqpso.sweep(spec(algorithm=algorithm, iterations=8, capacity=c)) for c in (None, 13))
    np.testing.assert_allclose(padded["x"].to_list(), exact["x"].to_list(), rtol=1e-6)
    assert padded["nfev"].equals(exact["nfev"])


def test_shift_and_rotation_are_those_of_the_wrappers(x64):
    moved = jqpso.functions.rotated(jqpso.functions.shifted(jqpso.functions.rosenbrock, 3, 7, 0.5), 3, 7)
    table = jqpso.sweep(spec(function="rosenbrock", shift=0.5, rotation=True, instance=7))
    np.testing.assert_allclose([moved(x) for x in table["x"].to_list()], table["fun"], rtol=1e-10)


def on_host(x, centre):
    return float(np.sum((x - centre) ** 2))


@pytest.mark.slow
def test_an_objectives_parameters_are_axes_whether_traced_or_not():
    grid = {"bounds": [[-2, 2], [-2, 3], [-2, 4]], "iterations": 80, "args": {"centre": [-1.0, 1.5]}, "shift": [0, 0.1]}
    traced = jqpso.sweep(spec(function=sphere_about, **grid))
    with pytest.warns(UserWarning, match="called from Python"):
        hosted = jqpso.sweep(spec(function=on_host, **grid))
    centred = traced.filter(shift=0)
    np.testing.assert_allclose(centred["x"].to_list(), np.outer(centred["args.centre"], [1, 1, 1]), atol=1e-2)
    np.testing.assert_allclose(hosted["x"].to_list(), traced["x"].to_list(), rtol=1e-6)


@pytest.mark.slow
def test_history_and_diversity_come_along_when_asked_for():
    table = jqpso.sweep(spec(runs=1, iterations=0) | {"history": 8, "diversity": True})
    assert table["history_diversity"].list.len().to_list() == [1]
    table = jqpso.sweep(spec(iterations=None, max_evaluations=[100, 165]) | {"history": 8, "diversity": True})
    assert table["history_nfev"].to_list()[::3] == [[8, 72, 100], [8, 72, 136, 165]]
    assert table["history"].list.last().equals(table["fun"], check_names=False)
    assert (
        (table["history_diversity"].list.first() > table["history_diversity"].list.last())
        & (table["history_diversity"].list.last() > 0)
    ).all()


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"function": lambda x: x**2}, "one real scalar"),
        ({"swarm_size": 10**9}, "GiB"),
        ({"init_upper": 9}, "init_upper"),
    ],
)
def test_the_whole_spec_is_checked_before_anything_is_written(tmp_path, bad, message):
    grids = spec()["grid"] + spec(**{"function": bowl, "lower": 0, "upper": 1} | bad)["grid"]
    with pytest.raises(ValueError, match=message):
        jqpso.sweep({"grid": grids}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_several_devices_share_the_tiles_and_give_the_same_bits():
    content = spec(runs=400)
    code = f"""
import json, jqpso
from jqpso._engine import tile as runner
used, advance = set(), runner.Tile.advance
def spy(tile, iterations):
    advance(tile, iterations)
    used.update(device.id for device in tile.progress.status.devices())
runner.Tile.advance = spy
print(json.dumps([jqpso.sweep({content}, device="cpu")["fun"].to_list(), sorted(used)]))
"""
    funs, used = json.loads(python(code, env={"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}))
    assert used == [0, 1, 2]
    assert funs == jqpso.sweep(content, device="cpu")["fun"].to_list()
