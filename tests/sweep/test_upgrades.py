"""A stored sweep grows under other versions."""

import json

import jax
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso import parts
from jqpso._algorithms import quantum
from jqpso._identity import programs

from helpers import bowl, spec

pytestmark = pytest.mark.usefixtures("without_report")
SCALE = [0.9]


class Scaled(parts.Jump):
    def jump(self, usual, block, guide, state, random):
        return SCALE[0] * usual


def scaled():
    return jqpso.qpso(parts=[Scaled()])


def on_disk(folder):
    return sum(len(pl.read_parquet(part)) for part in folder.rglob("*.parquet"))


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def upgrade_jax(monkeypatch):
    """Another JAX traces every function to another program."""

    def upgrade():
        monkeypatch.setattr(jax, "__version__", "99")
        monkeypatch.setattr(programs, "_describe", lambda item: f"new {item!r}")

    return upgrade


@pytest.mark.slow
def test_finished_cells_are_kept_and_none_mixes_two_versions(tmp_path, upgrade_jax, caplog):
    grid = {"function": bowl, "lower": -2, "upper": 2}
    old = jqpso.sweep(spec(algorithm=["qpso", scaled], **grid), tmp_path)
    upgrade_jax()
    for _ in range(2):
        grown = jqpso.sweep(spec(algorithm=["qpso", scaled, "rqpso"], **grid), tmp_path)
        assert_frame_equal(grown[:6], old)
        assert on_disk(tmp_path) == 9
    assert "jax 99 for 1 cell of rqpso" in page(tmp_path)

    assert len(jqpso.sweep(spec(runs=4, algorithm=["qpso", "rqpso"], **grid), tmp_path)) == 8
    assert on_disk(tmp_path) == 9 + 4 + 1
    assert "1 cell of qpso: other versions" in caplog.text
    assert "Different versions" not in page(tmp_path)


@pytest.mark.slow
def test_an_edit_is_noticed_across_an_upgrade(tmp_path, upgrade_jax, monkeypatch):
    data = [1.0]
    content = spec(algorithm=scaled, function=lambda x: data[0] * bowl(x), lower=-2, upper=2)
    old = jqpso.sweep(content, tmp_path)
    upgrade_jax()
    data[0] = 2.0
    with pytest.raises(ValueError, match=r"has changed.*an edit of .*data"):
        jqpso.sweep(content, tmp_path)
    data[0] = 1.0
    monkeypatch.setitem(globals(), "SCALE", [0.5])
    assert jqpso.sweep(content, tmp_path).equals(jqpso.sweep(content))
    assert not jqpso.load(tmp_path).equals(old)


@pytest.mark.slow
def test_the_cells_of_an_algorithm_that_jqpso_has_changed_are_named_and_can_be_redone(tmp_path, monkeypatch):
    content = spec(algorithm=["qpso", "pso"], alpha_end=[0.4, 0.5])
    old = jqpso.sweep(content, tmp_path)
    monkeypatch.setattr(jqpso, "__version__", "9.0")
    monkeypatch.setattr(quantum.Quantum, "coefficient", lambda self, progress, age: self.alpha_end)
    for _ in range(2):
        with pytest.warns(UserWarning, match="^2 cells of qpso: jqpso has changed.*--redo qpso"):
            assert_frame_equal(jqpso.sweep(content, tmp_path), old)
    assert "--redo qpso" in page(tmp_path)
    assert_frame_equal(jqpso.sweep(content, tmp_path, redo=["qpso"]), jqpso.sweep(content))
    assert on_disk(tmp_path) == 9 + 6
    assert "--redo" not in page(tmp_path)
    cells = json.loads((tmp_path / "manifest.json").read_text())["cells"].values()
    assert [cell["settings"]["algorithm"] for cell in cells if cell["runs"] and "versions" in cell] == ["pso"]
    with pytest.raises(ValueError, match="Did you mean 'qpso'"):
        jqpso.sweep(content, tmp_path, redo=["qspo"])


def test_after_ctrl_c_a_changed_whole_number_is_still_refused(tmp_path):
    offset, calls = [1], []

    @jqpso.host
    def fun(x):
        calls.append(1)
        if len(calls) == 168 * 33:
            raise KeyboardInterrupt
        return bowl(x) + offset[0]

    with pytest.raises(KeyboardInterrupt):
        jqpso.sweep(content := spec(runs=64, function=fun, lower=-2, upper=2), tmp_path)
    offset[0] = 100
    with pytest.raises(ValueError, match="offset"):
        jqpso.sweep(content, tmp_path)
