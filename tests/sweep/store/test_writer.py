import errno
import json
import os
import random
import shutil
import signal
import subprocess
import time

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso import _study
from jqpso._sweep import runner
from jqpso._sweep.store import writer

from helpers import COMMAND, ROOT, cli, spec

SLOW = 'runs = 1920\n[[grid]]\nalgorithm = "qpso"\nfunction = "rastrigin"\ndim = 20\niterations = 1000\n'


pytestmark = pytest.mark.usefixtures("without_report")


@pytest.fixture
def computed(monkeypatch):
    """The sizes of the tiles that are run."""
    sizes, run = [], runner.Runner.run
    monkeypatch.setattr(
        runner.Runner, "run", lambda self, plan, *rest: (sizes.append(len(plan.runs)), run(self, plan, *rest))[1]
    )
    return sizes


def parts(folder):
    return sorted((folder / "runs").glob("*.parquet"))


def same(a, b):
    assert_frame_equal(a, b, check_exact=True)


def test_only_what_is_new_is_computed_and_nothing_is_dropped(tmp_path, computed):
    small, large = spec(runs=3, alpha_end=[0.4, 0.5]), spec(runs=5, alpha_end=[0.3, 0.4, 0.5])
    for content, new_runs in ((small, 6), (large, 9), (small, 0), (large, 0)):
        expected = jqpso.sweep(content)
        computed.clear()
        same(jqpso.sweep(content, tmp_path), expected)
        same(jqpso.load(tmp_path), expected)
        assert sum(computed) == new_runs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"dtype": "float32"}, "dtype was float64"),
        ({"history": 3}, "history was"),
        pytest.param({"diversity": True}, "diversity was", marks=pytest.mark.slow),
    ],
)
def test_other_results_are_neither_mixed_nor_overwritten_unasked(tmp_path, change, message):
    first = jqpso.sweep(spec(), tmp_path)
    with pytest.raises(ValueError, match=message):
        jqpso.sweep(spec() | change, tmp_path)
    same(jqpso.load(tmp_path), first)
    same(jqpso.sweep(spec() | change, tmp_path, overwrite=True), jqpso.sweep(spec() | change))


@pytest.mark.parametrize("wrap", ["", "f = jqpso.host(f)"], ids=["traced", "host"])
def test_a_changed_objective_is_detected_but_not_a_changed_comment(tmp_path, monkeypatch, wrap):
    monkeypatch.chdir(tmp_path)
    source = f"import jqpso\ndef helper(x): return x - 1\ndef f(x): return (helper(x) ** 2).sum()\n{wrap}\n"
    content, module = spec(function="mine:f", lower=-2, upper=2), tmp_path / "mine.py"
    module.write_text(source)
    first = jqpso.sweep(content, "out")
    module.write_text("# a comment\n" + source)
    same(jqpso.sweep(content, "out"), first)
    for edited in (source.replace("** 2", "** 4"), source.replace("x - 1", "x - 2")):
        module.write_text(edited)
        with pytest.raises(ValueError, match=r"the objective (mine:f )?has changed"):
            jqpso.sweep(content, "out")


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:200] + bytes([b[200] ^ 1]) + b[201:]], ids=["cut", "one bit"]
)
def test_a_damaged_part_is_named_and_recomputed(tmp_path, computed, damage):
    jqpso.sweep(spec(runs=3), tmp_path)
    (part,) = parts(tmp_path)
    expected = jqpso.sweep(spec(runs=7), tmp_path)
    part.write_bytes(damage(part.read_bytes()))
    with pytest.raises(ValueError, match=part.name):
        jqpso.load(tmp_path)
    computed.clear()
    with pytest.warns(UserWarning, match=part.name):
        same(jqpso.sweep(spec(runs=7), tmp_path), expected)
    assert computed == [3]


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    fsync, calls = os.fsync, []

    def fills_up(descriptor):
        calls.append(fsync(descriptor))
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(writer, "_PART_BYTES", 0)
        patch.setattr(os, "fsync", fills_up)
        jqpso.sweep(spec(runs=320), tmp_path)
    assert len(jqpso.load(tmp_path)) == 64
    same(jqpso.sweep(spec(runs=320), tmp_path), jqpso.sweep(spec(runs=320)))


@pytest.mark.slow
def test_real_kills_at_random_moments_lose_and_double_nothing(tmp_path):
    (tmp_path / "slow.toml").write_text(SLOW)
    out, rng = tmp_path / "out", random.Random(0)
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before = len(parts(out))
        with subprocess.Popen(
            [*COMMAND, "run", "slow.toml", "--out", "out"], cwd=tmp_path, stderr=subprocess.PIPE, text=True
        ) as process:
            while len(parts(out)) == before and process.poll() is None:
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.5))
            process.send_signal(how)
            assert "Traceback" not in process.communicate()[1]
        if not before:
            assert 0 < len(jqpso.load(out)) < 1920
    assert cli("run", "slow.toml", "--out", "out", cwd=tmp_path).returncode == 0
    assert len(pl.read_parquet(parts(out))) == 1920
    same(jqpso.load(out), jqpso.sweep(tmp_path / "slow.toml"))


def test_a_second_writer_is_refused(tmp_path):
    with _study.writing(tmp_path):
        second = cli("run", "quickstart", "--out", tmp_path)
    assert second.returncode == 1
    assert "Another jqpso is writing" in second.stderr


def test_a_folder_of_format_1_opens_whole_and_a_newer_one_says_so(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "sweep_format_1", tmp_path / "old [1]")
    table, summary = jqpso.load(folder), pl.read_csv(folder / "summary.csv", glob=False)
    assert table["algorithm"].to_list() == ["qpso"] * 3 + ["pso"] * 3
    assert table["fun"].to_list() == pytest.approx([sum(v * v for v in x) for x in table["x"]])
    assert table["history_diversity"].list.len().to_list() == [5] * 6
    assert_frame_equal(_study.analyse(folder).summary.select("mean", "std"), summary.select("mean", "std"))

    (folder / "manifest.json").write_text(json.dumps({"format": 2}))
    for call in (lambda: jqpso.load(folder), lambda: jqpso.sweep(spec(), folder)):
        with pytest.raises(ValueError, match=r"format 2.*upgrade jqpso"):
            call()
