"""The tables that say how to repeat a study, and how long its runs took."""

import collections
import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jqpso._analysis.comparisons import Comparison, Entry
from jqpso._analysis.findings import Findings
from jqpso._functions.facts import FRONTS, has_own_dim, is_design, sides, suite_of
from jqpso._report.names import label, suite_title
from jqpso._report.tables import MOST_ROWS, Field, Table, scientific
from jqpso._sweep.store.methods import describe, is_option, show

_Runs = list[tuple[Comparison, Entry]]
_SHOWN_APART = ("algorithm", "solver", "restart")
_WORDS = {"order": "{} order", "boundary": "{} rule at the bounds", "phi": "φ by {}", "sign": "sign by {}"}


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


def _parameters(record: dict[str, Any]) -> list[str]:
    """Put a method's options into a paper's words. A user's parts add their names, and the numbers in them."""
    settings = record["settings"]
    options = {key: value for key, value in settings.items() if is_option(key) and key not in _SHOWN_APART}
    found = [settings["algorithm"]] * ("label" in settings)
    names, described = _described(record.get("parts", ""))
    options = {key: _rounded(value) for key, value in (described | options).items() if value is not None}
    for name, symbol in (("alpha", "α"), ("inertia", "w")):
        if {f"{name}_start", f"{name}_end"} <= options.keys():
            start, end = (show(options.pop(f"{name}_{side}")) for side in ("start", "end"))
            found.append(f"{symbol} = {start}" if start == end else f"{symbol} from {start} to {end}")
    for key, value in options.items():
        words = _WORDS.get(key) if isinstance(value, str) else None
        found.append(words.format(value) if words else f"{key.replace('_', ' ')} = {show(value)}")
    library = record.get("parts", "").partition("; with ")[2]
    return [*found, *[f"parts: {', '.join(names)}"] * bool(names), *[library] * bool(library)]


def _rounded(value: Any) -> Any:
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _described(text: str) -> tuple[list[str], dict[str, Any]]:
    """Return the classes of the parts in the description of a user's algorithm, and its plain options."""
    names = [name for name in re.findall(r"(\w+)\(", text.partition("parts=")[2]) if name[0].isupper()]
    options: dict[str, Any] = {}
    for key, quoted, plain in re.findall(r"(\w+)'?[=:] ?(?:'([^']*)'|(-?[\d.]+(?:e[-+]?\d+)?|True|False))", text):
        value = quoted or (plain == "True" if plain[-1:] == "e" else float(plain or 0))
        options[key if options.get(key, value) == value else f"{key} (second)"] = value
    return list(dict.fromkeys(name for name in names if name not in ("Restart", "Agreement"))), options


def methods_table(findings: Findings) -> Table:
    """One row for each method, with all of its parameters."""
    methods = _by_method(findings)
    records = {
        method: findings.results.records[own[0][1].cells[0]] for method, own in list(methods.items())[:MOST_ROWS]
    }
    parameters = {method: _parameters(record) for method, record in records.items()}
    counts = collections.Counter(text for own in parameters.values() for text in own)
    # Conventions that most methods share go into the note, as long as every other method names its own.
    kinds = ([text for text in counts if re.fullmatch(words.format(r"\w+"), text)] for words in _WORDS.values())
    usual = [text for own in kinds if own and counts[text := max(own, key=counts.__getitem__)] > 2]
    has_budget = all("max_evaluations" in entry.row for own in methods.values() for _, entry in own)
    rows = []
    for method, record in records.items():
        key = "max_evaluations" if all("max_evaluations" in e.row for _, e in methods[method]) else "iterations"
        budget = _by_dim(methods[method], key) + f" {key.removeprefix('max_')}" * (not has_budget)
        own = "; ".join(text for text in parameters[method] if text not in usual)
        texts = (method, _by_dim(methods[method], "swarm_size") or "its own", budget, _restarts(record), own)
        rows.append(list(map(Field, texts)))
    note = f"Where they apply and a row says nothing else: {'; '.join(usual)}. " * bool(usual) + (
        "The population is the one that a run starts with. A method that does not restart may converge early, and then "
        "gains nothing from the rest of its budget."
    )
    header = ["method", "population", "evaluations" if has_budget else "budget", "restarts", "parameters"]
    table = Table("Methods", header, rows, note, caption="The methods and their settings", prose=True)
    return table.cut("summary.csv", len(methods))


def _box(row: dict[str, Any]) -> str:
    if "variables" in row:
        return row["variables"]
    pairs = [f"[{show(float(low))}, {show(float(high))}]" for low, high in sides(row).T]
    if len(pairs) > 3 and len(set(pairs[1:])) == 1 and pairs[0] != pairs[1]:
        return f"{pairs[0]} for x1, and else {pairs[1]}"
    return pairs[0] if len(set(pairs)) == 1 else " × ".join(pairs)


def _restrictions(findings: Findings, row: dict[str, Any]) -> tuple[str, str]:
    """Return a problem's constraints, and its integer variables."""
    if is_design(row["function"]):
        facts = findings.problems.design(row["function"])
        kinds = zip(facts[:2], ("inequality", "equality"), strict=True)
        counts = [f"{n} {kind if n == 1 else kind[:-1] + 'ies'}" for n, kind in kinds if n]
        return ", ".join(counts), ", ".join(f"x{i + 1}" for i in facts.integers)
    integers = row.get("integrality") or ""
    if re.fullmatch(r"\[((true|false|[01])(, )?)+]", integers):
        integers = ", ".join(f"x{i}" for i, flag in enumerate(json.loads(integers), 1) if flag)
    return row.get("constraints") or "", {"true": "all", "false": ""}.get(integers, integers)


def problems_table(findings: Findings) -> Table:
    """One row for each problem. A suite's functions share a row where they differ in nothing else."""
    rows: dict[tuple[str, ...], list[str]] = collections.defaultdict(list)
    for comparison in findings.comparisons:
        entry, suite = comparison.entries[0], suite_of(comparison.settings["function"])
        row: dict[str, Any] = entry.row | {
            f"init_{side}": None for side in ("lower", "upper") if entry.row.get(f"init_{side}") == entry.row.get(side)
        }
        is_moved = row["shift"] or row["rotation"]
        keys = ["init_lower", "init_upper", *["shift", "rotation", "instance"] * bool(is_moved), "x0", "init_bounds"]
        details = [_box(row), describe(row, [*keys, "optimum", *(key for key in row if key.startswith("args."))])]
        details += ["maximised"] * ("maximize" in row)
        if comparison.indicator:
            point = findings.results.references[entry.cells[0]].point
            details += [f"reference point ({', '.join(f'{number:.6g}' for number in point)})"] * bool(len(point))
        if suite and not has_own_dim(row["function"]):
            details += [f"instances {_whole_numbers(row['instances'])}"] * (suite[0] == "bbob")
            details += ["shifted and rotated as the suite defines"]
        texts = (str(row["dim"]), str(len(entry.runs)), *_restrictions(findings, row), "; ".join(filter(None, details)))
        key = (suite[0] if suite and not is_design(row["function"]) else row["function"], *texts)
        rows[key] += [row["function"]] * (row["function"] not in rows[key])
    header = ["function", "dim", "runs", "constraints", "integers", "bounds and settings"]
    fields = [list(map(Field, (_functions(names), *key[1:]))) for key, names in rows.items()]
    used = [i for i in range(len(header)) if any(row[i].text for row in fields)]
    fields, header = [[row[i] for i in used] for row in fields], [header[i] for i in used]
    return Table("Problems", header, fields, caption="The problems", prose=True).cut("summary.csv")


def _functions(names: list[str]) -> str:
    if (suite := suite_of(names[0])) is None or is_design(names[0]) or names[0] in FRONTS:
        return ", ".join(label(name) if name in FRONTS else name for name in names)
    numbers = re.sub(r"\d+", r"F\g<0>", _whole_numbers(int(label(name)[1:]) for name in names))
    return f"{suite_title(suite[0]).removeprefix('the ').removesuffix(' functions')} {numbers}"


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
