import codecs

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jqpso._sweep.spec import expand
from jqpso._sweep.spec.expand import read_spec
from jqpso._sweep.spec.reading import experiments

from helpers import spec

CLEAN = """runs = 60

[[grid]]  # a comment, déjà vu
algorithm = ["qpso", "rrqpso"]
function = "rastrigin"
lower = -10
size = [{ dim = 10, iterations = 1000 }, { dim = 20, iterations = 1500 }]
boundary = "redraw"
"""
SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "names as printed": CLEAN.replace("rrqpso", "RR-QPSO")
    .replace("rastrigin", "Rastrigin")
    .replace("redraw", "Redraw")
    .encode(),
    "counts as floats": CLEAN.replace("1000", "1e3").replace("60", "60.0").replace("-10", "-10.0").encode(),
    "curly quotes": CLEAN.replace('"rastrigin"', "“rastrigin”").replace('"qpso"', "‘qpso’").encode(),
    "from a web page": ("```toml\n" + CLEAN.replace(" = ", "\xa0=\xa0").replace("-10", "−10") + "```").encode(),
    "keys in capitals": CLEAN.replace("runs", "Runs").replace("grid", "GRID").replace("dim", "Dim").encode(),
    "Python's False": (CLEAN + "shift = False\nSwarm-Size = 40\n").encode(),
    "a default spelt out": (CLEAN + "alpha_start = 1\nswarm_size = 40\n").encode(),
}


def cells_of(tmp_path, content):
    (tmp_path / "spec.toml").write_bytes(content)
    return read_spec(tmp_path / "spec.toml").cells


def column(content, key):
    return [cell.settings.get(key) for cell in read_spec(content).cells]


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(tmp_path, content):
    clean = cells_of(tmp_path, CLEAN.encode())
    assert [(c.settings["dim"], c.settings["iterations"], c.runs) for c in clean] == [
        (10, 1000, 60),
        (20, 1500, 60),
    ] * 2
    assert cells_of(tmp_path, content) == clean


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (('title = "é"\n' + CLEAN).encode("cp1252"), "not UTF-8 text in line 1"),
        (CLEAN.replace('"redraw"', "redraw").encode(), r"not valid TOML.*line 8.*Text needs quotes"),
        (CLEAN.replace("-10", "-5,12").encode(), r"line 6.*`lower = -5,12`.*decimal point"),
        ((CLEAN + "alpha_end = [0,4, 0,55]").encode(), "line 9: 0,4 in alpha_end may hold a decimal comma"),
        (CLEAN.replace("1000", "1.000").encode(), "line 7: 1.000 in iterations"),
        (CLEAN.replace("60", '"60"').encode(), "The quotes make it text"),
        (CLEAN.replace("runs =", "runs:").encode(), "not a colon"),
        (CLEAN.replace('"redraw"', "“redraw").encode(), "curly quote"),
        (CLEAN.replace('"qpso", "rrqpso"', '"qpso, rrqpso"').encode(), "Several make a list"),
        ((CLEAN + "Lower = 3").encode(), "lower is set twice"),
        (('title = "表"\n' + CLEAN).encode("cp932", "ignore"), "not UTF-8 text in line 1"),
        (b"PK\x03\x04", "plain text"),
        (b"", "'grid' is missing"),
        (b"#" * 5_000_000, "limit for a spec"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        cells_of(tmp_path, content)


def test_an_option_applies_to_the_algorithms_that_have_it():
    content = spec(algorithm=["pso", "qpso", "cx_qpso"], p_chaos=[0.1, 0.2], alpha_end=0.4)
    assert column(content, "p_chaos") == [None, None, 0.1, 0.2]
    assert column(content, "alpha_end") == [None, 0.4, 0.4, 0.4]


def test_ranges():
    assert column(spec(alpha_end={"start": 0.3, "stop": 0.7, "count": 5}), "alpha_end") == [0.3, 0.4, 0.5, 0.6, 0.7]
    assert column(spec(dim=[2, {"start": 10, "stop": 1000, "count": 3, "scale": "log"}]), "dim") == [2, 10, 100, 1000]


@pytest.mark.parametrize("array", [np.array, jnp.array, pl.Series, lambda values: list(jnp.array(values))])
def test_any_array_is_an_axis(array):
    expected = read_spec(spec(alpha_end=[0.25, 0.5], dim=[2, 3])).cells
    assert read_spec(spec(alpha_end=array([0.25, 0.5]), dim=array([2, 3]))).cells == expected


def test_a_column_of_names_is_an_axis_and_an_array_without_axes_is_one_value():
    content = spec(algorithm=pl.Series(["qpso", "rqpso"]), alpha_end=jnp.array(0.25), dim=np.array(2))
    assert read_spec(content).cells == read_spec(spec(algorithm=["qpso", "rqpso"], alpha_end=0.25, dim=2)).cells


@given(st.lists(st.integers(1, 9), min_size=1), st.lists(st.sampled_from([0.5, 1, 1.0, 2]), min_size=1))
def test_each_distinct_combination_is_one_cell(dims, alphas):
    assert len(read_spec(spec(dim=dims, alpha_start=alphas)).cells) == len(set(dims)) * len(set(alphas))


@pytest.mark.slow
def test_the_studies_cover_their_papers():
    cells = {name: len(read_spec(name).cells) for name in experiments() if name != "my_tuning"}
    # Seven cells of the diversity paper and eighteen of the chaos paper stand in two tables.
    papers = {"random_weight": 192, "diversity": 255 - 7, "chaos": 189 - 18, "quadratic": 252, "linear": 135}
    assert cells == papers | {
        "boundaries": 8,
        "quickstart": 12,
        "my_designs": 30,
        "my_study": 24 * 15 * 6,
        "shifted": 15 * 5 * 3,
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spec(swarmsize=3), "'swarmsize'. Did you mean 'swarm_size'"),
        (spec(size=[{"dimm": 3}]), "Did you mean 'dim'"),
        (spec(size=[{"dim": 3}]), "dim is set twice"),
        (spec() | {"run": 3}, "Did you mean 'runs'"),
        (spec() | {"dim": 3}, "belongs in a grid"),
        (spec(seed=3), "above the first"),
        (spec(algorithm="qpsoo"), "Did you mean 'qpso'"),
        (spec(function="rastrign"), "Did you mean 'rastrigin'"),
        (spec(function="nowhere:f", lower=0, upper=1), "importing nowhere failed"),
        (spec(function="helpers:bowel", lower=0, upper=1), "Did you mean 'bowl'"),
        (spec(function="helpers:bowl"), "no usual box"),
        (spec(function="helpers:sphere_about", lower=0, upper=1), "needs a value for 'centre'"),
        (spec(function="helpers:bowl", lower=0, upper=1, args={"a": 1}), "Unknown parameter"),
        (spec(p_chaos=0.1), "Unknown option of this grid's algorithms 'p_chaos'"),
        (spec(boundary=["clip", "wrap"]), "Unknown boundary 'wrap'"),
        (spec(dim=None), "'dim' is missing"),
        (spec(dim=2.5), "dim must be a whole number"),
        (spec(dim=True), "dim must be a whole number"),
        (spec(dim="10"), "dim must be a whole number"),
        (spec(dim=[]), "empty list"),
        (spec(runs=0), "runs must be at least 1"),
        (spec(alpha_end="0,5"), "alpha_end must be a finite number"),
        (spec(alpha_end={"start": 0, "stop": 1, "cuont": 3}), "Did you mean 'count'"),
        (spec(alpha_end={"start": 0, "stop": 1, "count": 3, "scale": "log"}), "positive start"),
        (spec(lower=5, upper=-5), "reversed"),
        (spec(lower=[[0, 1]]), "use bounds"),
        (spec(lower=[jnp.zeros(2)]), "use bounds"),
        (spec(alpha=[0.5, 0.75]), r"cannot set alpha.*jqpso.qpso\(alpha=alpha\)"),
        (spec(parts=[]), "cannot set parts"),
        (spec(shift=2), "between 0 and 1"),
        (spec(algorithm="li_qpso", dim=[3, 30]), "at least 32"),
        (spec(alpha_end=list(range(1000)), alpha_start=list(range(1000))), "the limit is 250,000"),
        (spec(runs=2 * 10**9), "the limit is 1,000,000,000"),
    ],
)
def test_a_bad_spec_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read_spec(content)


def many(count, start=0, stop=1):
    return {"start": start, "stop": stop, "count": count}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spec(runs=10**5, alpha_end=many(500), alpha_start=many(500)), "25,000,000,000 runs"),
        (spec(size=[{"runs": 1}, {"runs": 10**5}], alpha_end=many(10**5)), "10,000,100,000 runs"),
        (spec(alpha_end=[many(250_000)] * 2000), "500,000,000 cells"),
        ({"grid": spec(alpha_end=many(250_000))["grid"] * 300}, "75,000,000 cells"),
        (spec(dim=many(100, 2, 10**6), swarm_size=[10, 10**4], alpha_end=many(1000)), "16 GiB"),
        (spec(iterations=[1, 10**10], alpha_end=many(10**5)), "iterations must be at most"),
    ],
)
def test_a_spec_past_a_limit_is_refused_without_making_its_cells(monkeypatch, content, message):
    made, make = [], expand.make_cell
    monkeypatch.setattr(expand, "make_cell", lambda *args: made.append(1) or make(*args))
    with pytest.raises(ValueError, match=message):
        read_spec(content)
    assert len(made) < 100
