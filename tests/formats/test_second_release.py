"""What commit fac3831 stored opens and carries on."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso._study import analyse

import released_second as released

pytestmark = pytest.mark.usefixtures("without_report")


def on_disk(folder):
    return sum(len(pl.read_parquet(part)) for part in folder.rglob("*.parquet"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The objective released_second.simulated may have changed")  # another Python
def test_a_users_algorithm_and_objectives_keep_their_cells_as_the_sweep_grows(copy):
    stored = jqpso.load(folder := copy("sweep_own_second"))
    for _ in range(2):
        table = jqpso.sweep(released.own(methods=("qpso", released.gaussian, "pso")), folder)
        assert_frame_equal(table.filter(pl.col("algorithm") != "pso").select(stored.columns), stored, check_exact=True)
        assert on_disk(folder) == len(table) == len(stored) + 4
    assert_frame_equal(jqpso.sweep(released.own(runs=3), folder), jqpso.sweep(released.own(runs=3)), check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_users_algorithm_that_has_changed_since_is_done_again(copy, monkeypatch):
    monkeypatch.setattr(released, "SCALE", [0.5])
    table, fresh = (jqpso.sweep(released.own(), out) for out in (copy("sweep_own_second"), None))
    assert_frame_equal(table, fresh, rel_tol=1e-6)


def test_an_objective_that_has_changed_since_is_refused(copy, monkeypatch):
    monkeypatch.setattr(released, "DATA", 2 * released.DATA)
    with pytest.raises(ValueError, match="released_second:fit has changed"):
        jqpso.sweep(released.own(), copy("sweep_own_second"))


@pytest.mark.slow
def test_instances_that_share_streams_are_tested_by_stream_and_stay_paired(copy):
    stored = jqpso.load(folder := copy("sweep_suite_second"))
    table = jqpso.sweep(released.suite(runs=3, methods=("qpso", "random_search", "pso")), folder)
    old = table.filter(pl.col("run") < 2, pl.col("algorithm") != "pso")
    assert_frame_equal(old.select("fun", "x"), stored.select("fun", "x"), rel_tol=1e-6)
    findings = analyse(folder)
    starts = findings.results.runs("first_fun").join(findings.results.cells, on="cell")
    assert set(starts.group_by("function", "instance", "run").agg(pl.col("first_fun").n_unique())["first_fun"]) == {1}
    assert min(test.p for test in findings.tests.values()) == 2 / 2**3  # three streams, not twelve runs
    assert "share their random streams" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_tuning_gives_its_winner_again_without_a_run(copy):
    runs = on_disk(folder := copy("tuning_second"))
    tuned = jqpso.tune(released.TUNING, folder, budget=100)
    assert (tuned.best, on_disk(folder)) == ({"alpha_end": 0.426}, runs)
    assert "counts 4 streams" in tuned.verdict


@pytest.mark.slow
@pytest.mark.parametrize("name", released.CALLS)
def test_checkpoints_carry_on(copy, name):
    seen, call = [], released.CALLS[name]
    result = jqpso.minimize(
        **call, checkpoint=(path := copy(f"{name}_second.npz")), callback=lambda r: seen.append(r.nit)
    )
    assert seen[0] == 4
    assert result.fun == pytest.approx(jqpso.minimize(**call).fun)
    assert jqpso.minimize(**call, checkpoint=path).nfev == result.nfev  # now from the file that this version saved


@pytest.mark.slow
def test_ask_tell_carries_on(copy):
    (solver := jqpso.AskTell([(-2, 2)] * 2)).restore(copy("asktell_second.npz"))
    assert (solver.result().nfev, solver.result().fun) == (55, pytest.approx(0))
