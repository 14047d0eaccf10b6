"""The tables and figures that go into a paper."""

import re
import shutil

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from PIL import Image
from scipy import stats

import jqpso
from jqpso._report.plots import Panel, heat_maps
from jqpso._study import analyse

from helpers import cli, execute, spec

METHODS = [f"M{i}" for i in range(8)]
ALL = ["mean", "std", "best", "worst", "median", "rank"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    methods = [{"alpha_end": 0.2 + 0.1 * i, "label": label} for i, label in enumerate(METHODS)]
    study = spec(6, function=["classical_f16", "classical_f17", "classical_f18"], dim=None, method=methods)
    jqpso.sweep(study | {"control": "M0", "diversity": True, "report": {"statistics": ALL}}, folder)
    return folder


@pytest.fixture(scope="module")
def export(folder):
    analyse(folder, export=True)
    return folder / "export"


def errors(folder, number=16):
    runs = jqpso.load(folder).filter(function=f"classical_f{number}")
    return np.array([runs.filter(label=method)["error"] for method in METHODS])


def main_table(report):
    (table,) = (table for title, table in report.tables.items() if title.startswith("Results on"))
    return table


def values(folder):
    return errors(folder) + jqpso.functions.classical(16).optimum_fun(2)


def test_the_main_table_stacks_the_chosen_statistics_in_the_chosen_format(folder):
    table, x = main_table(jqpso.report(folder, number_format=".6E")).filter(function="F16"), values(folder)
    assert table.columns[-8:] == METHODS
    assert table["statistic"].to_list() == ALL
    expected = [x.mean(1), x.std(1, ddof=1), x.min(1), x.max(1), np.median(x, 1), stats.rankdata(x.mean(1))]
    shown = [[text.split()[0] for text in row] for row in table.select(METHODS).rows()]
    np.testing.assert_allclose(np.array(shown, float), expected, rtol=1e-5)
    assert re.fullmatch(r"-\d\.\d{6}E[+-]\d\d", shown[0][0])
    assert set(main_table(jqpso.report(folder, statistics="median"))["statistic"]) == {"median", ""}


@pytest.mark.parametrize(("test", "theirs"), [("rank-sum", stats.mannwhitneyu), ("signed-rank", stats.wilcoxon)])
def test_the_p_values_are_scipys(folder, test, theirs):
    (table,) = (t for title, t in jqpso.report(folder, test=test).tables.items() if title.startswith("P-values"))
    control, *others = errors(folder)
    shown = [float(text.split()[0]) for text in table.select(METHODS[1:]).row(0)]
    np.testing.assert_allclose(shown, [theirs(control, other).pvalue for other in others], rtol=6e-3)


@pytest.mark.parametrize(("curves", "centre"), [("mean", np.mean), ("median", np.median)])
def test_a_convergence_curve_ends_at_the_tables_figure(folder, curves, centre):
    lines = jqpso.report(folder, curves=curves).figures["convergence"].axes[0].lines
    ends = np.array([line.get_ydata()[-1] for line in lines if len(line.get_ydata()) > 2], float)
    found = [np.isclose(10**ends, centre(errors(folder)[3])), np.isclose(ends, centre(values(folder)[3]), 1e-12, 0)]
    assert np.any(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistics": ["mean", "meen"]}, "statistic 'meen'"),
        ({"statistics": []}, "must list some of"),
        ({"number_format": "%d"}, "number_format must be such as"),
        ({"test": "t"}, "test 't'"),
        ({"curve": "mean"}, "curves"),
    ],
)
def test_a_bad_option_is_refused_before_any_run(options, message, tmp_path, compilations):
    with pytest.raises(ValueError, match=message):
        jqpso.sweep(spec() | {"report": options}, tmp_path / "out")
    assert not compilations
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_cells_that_print_alike_are_bold_alike_and_the_command_takes_the_options(folder, tmp_path):
    shutil.copytree(folder, copy := tmp_path / "copy", ignore=shutil.ignore_patterns("export"))
    assert cli("report", copy, "--statistics", "best", "--number-format", ".0f").returncode == 0
    page = (copy / "report.html").read_text(encoding="utf-8")
    assert page.count('<span class="best">-1</span>') == 8


@pytest.mark.slow
def test_eight_methods_share_one_table_and_each_figure_has_a_caption(export):
    (table,) = export.glob("table_*_results_*.tex")
    assert table.read_text(encoding="utf-8").count(r"\begin{tabular}") == 1
    gathered = (export / "results.tex").read_text(encoding="utf-8")
    for figure in export.glob("*.pdf"):
        assert figure.with_suffix(".txt").read_text(encoding="utf-8").strip().endswith(".")
        assert figure.name in gathered
    assert all(path.name in gathered for path in export.glob("table_*.tex"))
    assert {"exploration.pdf", "search_history_1.pdf"} < {path.name for path in export.iterdir()}
    with Image.open(export / "search_history_1.gif") as animation:
        assert animation.n_frames > 5


@pytest.mark.slow
def test_the_search_history_is_that_of_a_stored_run(folder):
    axes, runs = jqpso.report(folder).figures["search_history_1"].axes[0], jqpso.load(folder)
    star, points = axes.lines[-1].get_xydata()[0], axes.collections[-1].get_offsets()
    assert len(points) == 8 * 21
    assert np.isclose(runs.filter(label="M0", function="classical_f16")["x"].to_list(), star, 1e-9).all(1).any()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
@pytest.mark.parametrize("columns", ["onecolumn", "twocolumn"])
def test_results_tex_fits_a_papers_pages(export, columns, tmp_path):
    shutil.copytree(export, tmp_path / "export")
    head = (
        rf"\documentclass[{columns}]{{article}}\usepackage{{booktabs,graphicx}}\newcommand{{\resultsfolder}}{{export/}}"
    )
    (tmp_path / "paper.tex").write_text(head + r"\begin{document}\input{export/results.tex}\end{document}")
    done = execute("pdflatex", "-interaction=nonstopmode", "paper.tex", cwd=tmp_path, errors="replace")
    assert done.returncode == 0, done.stdout
    assert not re.search("Overfull|too large", done.stdout)


def test_no_test_over_problems_is_quoted_for_one_problem(tmp_path, without_report):
    jqpso.sweep(spec(alpha_end=[0.3, 0.4, 0.5]), tmp_path)
    assert "critical difference" not in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_designs_table_has_the_best_point_its_constraints_and_its_cost(tmp_path):
    runs = jqpso.sweep(spec(function="three_bar_truss", dim=None, alpha_end=[0.3, 0.5], iterations=40), tmp_path)
    (table,) = (t for title, t in jqpso.report(tmp_path).tables.items() if "design" in title.lower())
    shown, runs = dict(table.select(pl.nth(0, 1)).rows()), runs.filter(alpha_end=0.3)
    a, b = runs["x"][runs["fun"].arg_min()]
    expected = {"x1": a, "x2": b, "best cost": 100 * (8**0.5 * a + b), "mean cost": runs["fun"].mean()}
    assert {name: float(shown[name]) for name in expected} == pytest.approx(expected, rel=1e-6)
    assert float(shown["g3"]) == pytest.approx(2 / (a + 2**0.5 * b) - 2, rel=1e-2)


def hill(x):
    return 3 - jnp.sum((x - 1) ** 2)


def valley(x):
    return -hill(x)


def test_maximising_is_minimising_the_negative_with_the_sign_kept(tmp_path):
    grid = {"lower": -5, "upper": 5, "method": [{"label": "good"}, {"label": "bad", "alpha_start": 3, "alpha_end": 3}]}
    up = jqpso.sweep(
        spec(8, function=hill, maximize=True, optimum=3, **grid) | {"control": "good", "history": 2}, tmp_path
    )
    down = jqpso.sweep(spec(8, function=valley, optimum=-3, **grid))
    np.testing.assert_allclose(up["fun"], -down["fun"], 1e-9)
    np.testing.assert_allclose(up["error"], down["error"], 1e-6)
    assert (np.diff(up["history"][0]) >= 0).all()
    tables = jqpso.report(tmp_path).tables
    assert tables["summary"]["best"].to_list() == [up.filter(label=label)["fun"].max() for label in ("good", "bad")]
    assert tables["wins"]["wins"].to_list() == [1]
    assert tables["Mean ranks"].sort("mean_rank")["method"][0] == "good"


def test_a_suite_cannot_be_maximised():
    with pytest.raises(ValueError, match="maximize"):
        jqpso.sweep(spec(function="bbob_f1", maximize=True))


@pytest.mark.parametrize(("least", "step"), [(19_860, 10), (-12_569.4, 0.01), (1.2e-7, 1e-13), (1e-200, 1e-90)])
def test_the_scale_of_a_heat_map_has_room_for_its_label(least, step):
    means = {(x, y): least + step * x * y for x in range(3) for y in range(3)}
    figure = heat_maps([Panel("qpso", means, "mean error")], "a", "b").figure
    figure.draw_without_rendering()
    scale = figure.axes[0].child_axes[0].yaxis
    assert scale.get_tightbbox().x1 <= figure.bbox.x1
    assert len({tick.get_text() for tick in scale.get_ticklabels()}) == len(scale.get_ticklabels())
