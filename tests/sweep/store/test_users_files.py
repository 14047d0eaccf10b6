"""jqpso deletes or replaces only what it wrote itself."""

import json
import shutil

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso._study import analyse

import released
from helpers import ROOT, spec


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(folder, name, text="mine"):
    (folder / name).parent.mkdir(exist_ok=True, parents=True)
    (folder / name).write_text(text)


@pytest.fixture
def old(tmp_path):
    """A folder that the first release wrote, with a report and exports."""
    return shutil.copytree(ROOT / "tests" / "fixtures" / "sweep_own_format_1", tmp_path / "old")


@pytest.mark.parametrize("overwrite", [False, True])
def test_files_that_are_not_in_the_way_are_left_alone(tmp_path, overwrite, without_report):
    names = ["statistics.csv", "runs/part-00000.parquet", "runs/part-notes", ".notes.1.tmp", ".lock", "export/a.png"]
    for name in names:
        put(tmp_path, name)
    for runs in (2, 3):
        assert len(jqpso.sweep(spec(runs=runs), tmp_path, overwrite=overwrite)) == runs
    assert {(tmp_path / name).read_text() for name in names} == {"mine"}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["summary.csv", "tests.csv", "report.html", "manifest.json", "runs"])
def test_a_file_in_the_way_is_named_before_anything_is_written(tmp_path, name, overwrite):
    put(tmp_path, name, json.dumps({"format": 1, "cells": {}}))
    before = contents(tmp_path)
    with pytest.raises((FileExistsError, ValueError), match=name):
        jqpso.sweep(spec(iterations=10**9), tmp_path, overwrite=overwrite)
    assert contents(tmp_path) == before


def test_a_file_that_was_edited_is_the_users(tmp_path):
    jqpso.sweep(spec(), tmp_path)
    analyse(tmp_path, export=True)
    for name in ("export/table_01_sphere.tex", "summary.csv"):
        put(tmp_path, name, (tmp_path / name).read_text().replace("qpso", "ours"))
        before = contents(tmp_path)
        with pytest.raises(FileExistsError, match=name):
            analyse(tmp_path, export=True)
        assert contents(tmp_path) == before
    with pytest.raises(FileExistsError, match=r"summary\.csv"):
        jqpso.sweep(spec(), tmp_path, overwrite=True)


def test_a_link_is_the_users(tmp_path):
    (tmp_path / "report.html").symlink_to("elsewhere")
    with pytest.raises(FileExistsError, match=r"report\.html"):
        jqpso.sweep(spec(), tmp_path)


def test_a_damaged_manifest_of_ours_may_be_overwritten(tmp_path, without_report):
    jqpso.sweep(spec(), tmp_path)
    put(tmp_path, "manifest.json", (tmp_path / "manifest.json").read_text()[:99])
    assert len(jqpso.sweep(spec(runs=2), tmp_path, overwrite=True)) == 2


@pytest.mark.filterwarnings("ignore")
def test_a_folder_of_the_first_release_carries_on(old):
    def new_rows():
        now = contents(old / "runs")
        assert parts.items() <= now.items()
        return sum(len(pl.read_parquet(path)) for path in now.keys() - parts.keys())

    stored, parts, wider = jqpso.load(old), contents(old / "runs"), released.sweep(2)
    put(old, "statistics.csv")
    assert_frame_equal(jqpso.sweep(released.sweep(2), old), stored, check_exact=True)
    assert new_rows() == 0

    wider["grid"][0]["args"]["slope"].append(1.0)
    table = jqpso.sweep(wider, old)
    assert_frame_equal(table.filter(table["args.slope"] != 1), stored, check_exact=True)
    assert new_rows() == 3 * 2  # one more cell for each objective

    table = jqpso.sweep(released.sweep(3), old)
    assert_frame_equal(table.filter(table["run"] < 2), stored)
    assert new_rows() == 3 * 2 + 6 * 3  # a cell that grows is done again in full, so that it does not mix versions
    assert len(analyse(old, export=True).summary) == 6
    assert (old / "statistics.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["summary.csv", "tests.csv", "report.html", "export/spread.png"])
def test_in_a_folder_of_the_first_release_a_users_file_is_still_theirs(old, name):
    (old / name).write_bytes(b"a plot" if "png" in name else (old / name).read_bytes() + b"my note\n")
    with pytest.raises(FileExistsError, match=name):
        analyse(old, export=True)


def test_a_ledger_that_a_full_disk_has_torn_disowns_no_later_file(tmp_path, without_report):
    jqpso.sweep(spec(runs=2), tmp_path)
    with (tmp_path / ".jqpso-files").open("a") as ledger:
        ledger.write("0123abc")
    assert [len(jqpso.sweep(spec(runs=runs), tmp_path)) for runs in (3, 4, 5)] == [3, 4, 5]


@pytest.mark.parametrize("is_readable", [True, False])
def test_a_table_that_is_open_in_a_spreadsheet_costs_no_runs(tmp_path, monkeypatch, without_report, is_readable):
    """Windows refuses to delete or replace such a file, and some programs do not let it be read either."""
    jqpso.sweep(spec(), tmp_path)
    before = (table := tmp_path / "summary.csv").read_bytes()

    def refusing(method):
        def call(path, *args, **options):
            if table in (path, *args):
                raise PermissionError(13, "The file is being used by another process", str(table))
            return method(path, *args, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("unlink", "replace", "read_bytes")[: 3 - is_readable]:
            patch.setattr(type(table), name, refusing(getattr(type(table), name)))
        for overwrite in (False, True):
            with pytest.warns(UserWarning, match="summary.csv cannot be replaced.*out of date.*jqpso report"):
                assert len(jqpso.sweep(spec(runs=5), tmp_path, overwrite=overwrite)) == 5
    assert table.read_bytes() == before
    jqpso.sweep(spec(runs=5), tmp_path)
    assert table.read_bytes() != before
