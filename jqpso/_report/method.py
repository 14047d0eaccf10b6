"""The tables that say how to repeat a study, and how long its runs took."""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np

from jqpso._analysis.comparisons import Comparison, Entry
from jqpso._analysis.findings import Findings
from jqpso._functions.facts import suite_of
from jqpso._report.tables import MOST_ROWS, Field, Table, scientific
from jqpso._sweep.store.methods import PROBLEM, describe, is_option, show

_Runs = list[tuple[Comparison, Entry]]


def _by_method(findings: Findings) -> dict[str, _Runs]:
    found = collections.defaultdict(list)
    for comparison in findings.comparisons:
        for entry in comparison.entries:
            found[entry.method].append((comparison, entry))
    return found


def _by_dim(own: _Runs, key: str) -> str:
    """Write a setting once, or for each dimension if it varies with that."""
    values: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for _, entry in own:
        values[show(entry.row.get(key))][str(entry.row["dim"])] = None
    dims = [dim for own_dims in values.values() for dim in own_dims]
    if len(values) == 1 or len(dims) > len(set(dims)):
        return ", ".join(filter(None, values))
    return "; ".join(f"{value} for dim {', '.join(own_dims)}" for value, own_dims in values.items())


def _whole_numbers(numbers: Iterable[int]) -> str:
    ordered = sorted(set(numbers))
    is_range = len(ordered) > 2 and ordered[-1] - ordered[0] == len(ordered) - 1
    return f"{ordered[0]} to {ordered[-1]}" if is_range else ", ".join(map(str, ordered))


def _restarts(record: dict[str, Any]) -> str:
    """Say whether a cell's method starts afresh when it has converged."""
    settings, parts = record["settings"], record.get("parts", "")
    if "solver" in settings:
        return "if its code does"
    has_own_rule = settings["algorithm"] in ("cma_es", "hybrid_qpso") or "Covariance(" in parts or "Portfolio(" in parts
    return "yes" if has_own_rule or settings.get("restart") is True or "restart=Restart(" in parts else "no"


def methods_table(findings: Findings) -> Table:
    """One row for each method, with all of its parameters."""
    rows, methods = [], _by_method(findings)
    for method, own in list(methods.items())[:MOST_ROWS]:
        record = findings.results.records[own[0][1].cells[0]]
        settings = record["settings"]
        options = describe(settings, [key for key in settings if is_option(key) and key not in ("algorithm", "solver")])
        has_budget = all("max_evaluations" in entry.row for _, entry in own)
        length = (
            f"{_by_dim(own, 'max_evaluations')} evaluations"
            if has_budget
            else f"{_by_dim(own, 'iterations')} iterations"
        )
        parameters = "; ".join(filter(None, [options, record.get("parts")]))
        texts = (
            method,
            settings["algorithm"],
            _by_dim(own, "swarm_size") or "its own",
            length,
            _restarts(record),
            parameters,
        )
        rows.append(list(map(Field, texts)))
    note = (
        "The population is the one that a run starts with. A method that does not restart may converge early, and then "
        "gains nothing from the rest of its budget."
    )
    return Table("Methods", ["method", "algorithm", "population", "budget", "restarts", "parameters"], rows, note).cut(
        "summary.csv", len(methods)
    )


def problems_table(findings: Findings) -> Table:
    """One row for each problem. A suite's functions share a row where they differ in nothing else."""
    rows: dict[tuple[str, ...], list[str]] = collections.defaultdict(list)
    for comparison in findings.comparisons:
        entry, suite = comparison.entries[0], suite_of(comparison.settings["function"])
        row = entry.row | {
            f"init_{side}": None for side in ("lower", "upper") if entry.row.get(f"init_{side}") == entry.row.get(side)
        }
        is_moved = row["shift"] or row["rotation"]
        keys = [key for key in (*PROBLEM[2:], "optimum") if is_moved or key not in ("shift", "rotation", "instance")]
        details = describe(row, [*keys, *(key for key in row if key.startswith("args."))])
        if suite and suite[0] in ("bbob", "cec2017", "cec2022"):
            instances = f", instances {_whole_numbers(entry.row['instances'])}" * (suite[0] == "bbob")
            details += f"{instances}; shifted and rotated as the suite defines"
        key = (str(suite[0] if suite else row["function"]), str(row["dim"]), str(len(entry.runs)), details)
        rows[key] += [str(row["function"])] * (row["function"] not in rows[key])
    fields = [list(map(Field, (", ".join(names), *key[1:]))) for key, names in rows.items()]
    return Table("Problems", ["function", "dim", "runs", "settings"], fields).cut("summary.csv")


def times_table(findings: Findings) -> list[Table]:
    """The seconds per run of each method, if its runs recorded them."""
    times = {cell: rest for cell, *rest in findings.times.select("cell", "seconds", "batched").drop_nulls().iter_rows()}
    rows, methods = [], _by_method(findings)
    for method, own in list(methods.items())[:MOST_ROWS]:
        if known := [times[cell] for _, entry in own for cell in entry.cells if cell in times]:
            seconds, batched = np.transpose(known)
            rows.append(
                [Field(method), scientific(float(seconds.mean())), Field("batched" if batched.all() else "serial")]
            )
    note = (
        "The mean over a method's cells, without compilation; times.csv has each. A batched method advances many runs "
        "at once on one core or GPU, and its figure is the time of a batch over the runs in it. One run alone takes "
        "longer, so do not compare that figure with a serial method's as the time to solve one problem."
    )
    return (
        [Table("Seconds per run", ["method", "seconds", "runs are"], rows, note).cut("times.csv", len(methods))]
        if rows
        else []
    )
