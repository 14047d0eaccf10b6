"""A researcher's variant in a sweep."""

import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso import parts

from helpers import ROOT, python, spec

pytestmark = pytest.mark.usefixtures("without_report")

SPEC = """runs = 3
[[grid]]
function = "sphere"
dim = 3
swarm_size = 8
iterations = 20
method = [{ algorithm = "my_variant:my_variant", pull = %s, label = "Ours" }, { algorithm = "qpso" }]
"""


class Scaled(parts.Jump):
    factor: float

    def jump(self, usual, block, guide, state, random):
        return usual * self.factor


def scaled(factor=1.0, **options):
    return jqpso.qpso(parts=[Scaled(factor)], **options)


@pytest.fixture
def study(tmp_path):
    shutil.copy(ROOT / "experiments" / "my_variant.py", tmp_path)

    def run(pull, out="out"):
        (tmp_path / "spec.toml").write_text(SPEC % pull)
        return jqpso.sweep(tmp_path / "spec.toml", tmp_path / out)

    return run


def test_a_variant_that_changes_nothing_gives_qpsos_runs_in_each_of_its_forms():
    runs = jqpso.sweep(spec(algorithm=["qpso", scaled, scaled()]))
    assert runs["algorithm"].n_unique() == 3
    assert runs["x"][3:].to_list() == runs["x"][:3].to_list() * 2


def test_its_numbers_share_a_compilation_and_a_subset_has_the_same_bits(compilations):
    one = jqpso.sweep(spec(algorithm=scaled, factor=0.5, alpha_end=0.5))
    compilations.clear()
    many = jqpso.sweep(spec(algorithm=scaled, factor=[0.25, 0.5, 2], alpha_end=[0.4, 0.5]))
    assert not compilations
    assert many["fun"].n_unique() == 18
    assert_frame_equal(many.filter(factor=0.5, alpha_end=0.5), one)


def test_an_edit_redoes_the_variants_runs_and_no_others(study, tmp_path):
    def stored():
        return pl.read_parquet(tmp_path / "out" / "runs" / "*.parquet")["algorithm"].value_counts(sort=True).rows()

    before, module = study(0.5), tmp_path / "my_variant.py"
    assert before["label"].to_list() == ["Ours"] * 3 + ["qpso"] * 3
    module.write_text(module.read_text() + "# a comment\n")
    assert_frame_equal(study(0.5), before)
    module.write_text(module.read_text().replace("* (a - b)", "* (b - a)"))
    after = study(0.5)
    assert stored() == [("my_variant:my_variant", 6), ("qpso", 3)]
    assert (after["fun"] != before["fun"]).to_list() == [True] * 3 + [False] * 3
    assert_frame_equal(after, study(0.5, "fresh"))


@pytest.mark.parametrize("module", ["edited_variant", "edited_package.variant"])
def test_a_helper_is_read_as_it_is_now_within_one_process(tmp_path, monkeypatch, without_report, module):
    for place, end in (("one", 0.3), ("one", 0.6), ("another", 0.4)):
        file, helper = tmp_path / place / f"{module.replace('.', '/')}.py", module.replace(".", "_") + "_helper"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"import jqpso, {helper} as helper\nbuild = lambda: jqpso.qpso(alpha_end=helper.END)\n")
        (tmp_path / place / f"{helper}.py").write_text(f"END = {end}\n")
        monkeypatch.chdir(tmp_path / place)
        runs = jqpso.sweep(spec(algorithm=f"{module}:build"), "out")
        assert runs["fun"].to_list() == jqpso.sweep(spec(alpha_end=end))["fun"].to_list()


def test_a_stored_sweep_reports_without_the_module(study, tmp_path):
    study("[0.1, 0.5]")
    (tmp_path / "my_variant.py").unlink()
    code = "from jqpso._cli.main import app; app(['report', 'out'])"
    assert "Ours, pull=0.1" in python(code, cwd=tmp_path)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"algorithm": scaled, "factr": 2}, "Did you mean 'factor'"),
        ({"algorithm": scaled, "alpha_ned": 2}, "Did you mean 'alpha_end'"),
        ({"algorithm": scaled, "factor": "big"}, "factor must be a finite number"),
        ({"algorithm": "no_such_module:variant"}, "importing no_such_module failed"),
        ({"algorithm": "jqpso:qspo"}, "Did you mean 'qpso'"),
        ({"algorithm": lambda: Scaled(1.0)}, "must return an Algorithm.*returned Scaled"),
        ({"algorithm": lambda pull: scaled(pull)}, "needs a value for its option 'pull'"),
        ({"algorithm": lambda dim=1: scaled()}, "'dim', which means something else"),
        ({"label": 3}, "label must be some text"),
        ({"function": "cec2022_f1", "dim": 7}, "defined for dim 2, 10, 20 only, not for 7"),
    ],
)
def test_bad_input_is_named_before_any_work(grid, message):
    with pytest.raises(ValueError, match=message):
        jqpso.sweep(spec(**grid))
