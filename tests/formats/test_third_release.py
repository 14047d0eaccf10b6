"""What commit 9ec78e2 stored opens and carries on. It kept no samples, so its best points must show a change."""

import polars as pl
import pytest
import released_third as released
from polars.testing import assert_frame_equal

import jqpso

pytestmark = [pytest.mark.usefixtures("without_report"), pytest.mark.filterwarnings("error")]


@pytest.mark.slow
def test_a_sweep_keeps_its_cells_unless_a_function_has_changed(copy, monkeypatch):
    stored = jqpso.load(folder := copy("sweep_own_third"))
    for name, message in (("OFFSET", "the objective released_third:.* has changed"), ("MARGIN", "constraint 0 has")):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=message):
            patch.setenv(f"RELEASED_{name}", "0.1")
            jqpso.sweep(released.OWN, folder)
    assert_frame_equal(jqpso.sweep(released.OWN, folder), stored, check_exact=True)
    assert sum(len(pl.read_parquet(part)) for part in folder.rglob("*.parquet")) == len(stored)


@pytest.mark.slow
def test_runs_of_cec2006_that_were_repaired_are_named_and_can_be_redone(copy):
    stored = jqpso.load(folder := copy("sweep_equality_third"))
    with pytest.warns(UserWarning, match="1 cell of random_search, 1 cell of released_third:sampling: jqpso has"):
        assert_frame_equal(jqpso.sweep(released.EQUALITY, folder), stored)
    assert "On cec2006_g11, each point" in (folder / "report.html").read_text(encoding="utf-8")
    redone = jqpso.sweep(released.EQUALITY, folder, redo=["random_search", "released_third:sampling"])
    assert (stored["maxcv"] == 0).all() and (redone["maxcv"] > 0).all()
    assert "Gauss-Newton" not in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "nfev"), [("host", 146), ("default", 138), ("part", 32)])
def test_a_checkpoint_carries_on_unless_its_objective_has_changed(copy, monkeypatch, name, nfev):
    seen, call = [], released.CALLS[name] | {"checkpoint": copy(f"{name}_third.npz")}
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"objective .*has changed"):
        patch.setenv("RELEASED_OFFSET", "0.1")
        jqpso.minimize(**call)
    result = jqpso.minimize(**call, callback=lambda now: seen.append((now.nit, now.nfev > nfev)))
    assert seen[0] == (4, True)
    assert result.nfev == call.get("max_evaluations", 80)
    assert result.fun == pytest.approx(jqpso.minimize(**released.CALLS[name]).fun)


@pytest.mark.slow
def test_ask_tell_carries_on_with_its_best_point_and_its_count(copy):
    (solver := jqpso.AskTell(**released.ASK_TELL)).restore(path := copy("asktell_third.npz"))
    solver.save(path)
    (solver := jqpso.AskTell(**released.ASK_TELL)).restore(path)
    assert (solver.result().nfev, solver.result().fun) == (36, pytest.approx(0))
    told = 0
    while not solver.done:
        solver.tell(values := [released.simulated(x) for x in solver.ask()])
        told += len(values)
    assert (told, solver.result().nfev) == (400 - 36, 400)
