import re
import sys

import jax
import polars as pl
import pytest
from typer.testing import CliRunner

import jqpso
from jqpso._cli.main import app

from helpers import ALGORITHMS, cli, execute, forget_kernels

SPEC = """runs = 4
[[grid]]
algorithm = "qpso"
function = "sphere"
dim = 3
swarm_size = 8
iterations = 20
alpha_end = [0.4, 0.5]
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jqpso._cli.main._keep_compilations", lambda wanted: None)  # a setting of the whole process
    (tmp_path / "mine.toml").write_text(SPEC)
    return tmp_path


def invoke(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_run_and_report(here):
    result = invoke("run", "mine.toml", "--dtype", "float32")
    out = here / "results" / "mine"
    assert result.exit_code == 0
    assert "qpso, alpha_end=0.4" in result.output
    assert len(pl.read_csv(out / "summary.csv")) == 2
    assert '"dtype": "float32"' in (out / "manifest.json").read_text()
    page = (out / "report.html").read_bytes()
    (out / "report.html").unlink()
    assert invoke("report", str(out)).exit_code == 0
    assert (out / "report.html").read_bytes() == page


def test_a_dry_run_counts_and_writes_nothing(here):
    lines = dict(
        line.split(":", 1) for line in invoke("run", "mine.toml", "--dry-run").output.splitlines() if ":" in line
    )
    assert [lines[name].strip() for name in ("cells", "runs", "compilations")] == ["2", "8", "1"]
    assert {"memory", "estimated time"} <= lines.keys()
    assert "for compiling" in lines["estimated time"]
    assert [path.name for path in here.iterdir()] == ["mine.toml"]


def test_the_progress_counts_the_programs_while_they_compile(here, monkeypatch):
    forget_kernels(monkeypatch)
    monkeypatch.setenv("JQPSO_CACHE", "off")
    (here / "mine.toml").write_text(SPEC.replace('"sphere"', '["sphere", "step"]'))
    assert "compiling program 1 of 1" in invoke("run", "mine.toml").output
    assert "compiling" not in invoke("run", "mine.toml", "--out", "again").output


def test_list():
    listed = invoke("list").output
    assert all(name in listed for name in (*ALGORITHMS, "p_chaos=0.3", "schaffer_f6", "quickstart", "random_weight"))
    assert "logistic map" in invoke("list", "CX-QPSO").output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "quikstart"], "Did you mean 'quickstart'"),
        (["run", "gone.toml"], "no spec file gone.toml"),
        (["run", "mine.toml", "--out", "mine.toml"], "is a file"),
        (["run", "mine.toml", "--dtype", "half"], "float32 or float64"),
        pytest.param(
            ["run", "mine.toml", "--device", "gpu"],
            "finds none here",
            marks=pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU"),
        ),
        (["report", "."], "holds no results"),
        (["list", "funtions"], "Did you mean 'functions'"),
    ],
)
def test_mistakes_get_one_line(here, arguments, message):
    result = invoke(*arguments)
    assert result.exit_code == 1
    assert message in result.stderr
    assert result.stderr.count("\n") == 1


def test_an_error_in_the_objective_says_where_it_is(here):
    (here / "broken.py").write_text("def f(x):\n    return undefined\n")
    (here / "mine.toml").write_text(SPEC.replace('"sphere"', '"broken:f"') + "lower = 0\nupper = 1\n")
    result = invoke("run", "mine.toml")
    assert result.exit_code == 1
    assert 'broken.py", line 2' in result.stderr
    assert "NameError" in result.stderr
    assert not (here / "results").exists()


PART = """import jax, jqpso
class Mine(jqpso.parts.Jump):
    def jump(self, usual, block, guide, state, random):
        return {}
def build(**options):
    return jqpso.qpso(parts=[Mine()], **options)
"""


def test_an_error_in_a_part_keeps_its_remedy(here):
    (here / "branching.py").write_text(PART.format("usual if state.iteration else 0"))
    (here / "mine.toml").write_text(re.sub("algorithm = .*", 'algorithm = "branching:build"', SPEC))
    result = invoke("run", "mine.toml")
    assert result.exit_code == 1
    assert 'branching.py", line 4' in result.stderr
    assert result.stderr.endswith("mark it with parts.static().\n")


@pytest.mark.slow
def test_a_warning_is_one_plain_line(here):
    (here / "repeating.py").write_text(PART.format("jax.vmap(lambda row: row * random.uniform())(usual)"))
    (here / "mine.toml").write_text(re.sub("algorithm = .*", 'algorithm = "repeating:build"', SPEC))
    result = cli("run", "mine.toml", "--dry-run", cwd=here)
    assert re.fullmatch(r"(Warning: Mine.jump draws random numbers .* for the passes\.\n)+", result.stderr)


def test_help_does_not_import_jax():
    done = execute(sys.executable, "-X", "importtime", "-m", "jqpso", "--help")
    assert "quickstart" in done.stdout
    assert "typer" in done.stderr
    assert " jax" not in done.stderr
    assert "numpy" not in done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder follows XDG on Linux only")
def test_compilations_are_cached_unless_told_not_to(here):
    environment = {"XDG_CACHE_HOME": str(here / "cache"), "JAX_COMPILATION_CACHE_DIR": ""}
    for out, switch in (("a", "--no-cache"), ("b", "--cache"), ("c", "--cache")):
        done = cli("run", "mine.toml", "--out", out, switch, env=environment)
        assert (done.returncode, done.stderr.count("\n")) == (0, 1 if out == "c" else 2), done.stderr
        assert any((here / "cache" / "jqpso").glob("*advance*")) == (switch == "--cache")
    assert jqpso.load("a").equals(jqpso.load("c"))


def test_a_failing_cell_is_shown_and_the_rest_is_reported(here):
    (here / "partly.py").write_text("def f(x, k):\n    return float(x.sum()) / k\n")
    (here / "mine.toml").write_text(SPEC.replace('"sphere"', '"partly:f"') + "lower = 0\nupper = 1\nargs.k = [0, 1]")
    result = invoke("run", "mine.toml", "--out", "out")
    assert result.exit_code == 1
    assert all(text in result.stderr for text in ("args.k=0", 'partly.py", line 2', "2 of the cells failed"))
    assert pl.read_csv(here / "out" / "summary.csv")["args.k"].to_list() == [1, 1]
