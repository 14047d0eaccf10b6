"""Sorts a sweep's cells into comparisons: the methods that ran on one problem."""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from jqpso._analysis.summary import Row, feasibility, ranked, statistics_of, telling
from jqpso._functions.facts import error_floor, has_constraints, has_own_dim, is_classical, suite_of
from jqpso._sweep.store.methods import EFFORT, PROBLEM, describe, method_names
from jqpso._sweep.store.results import SIGN, Results

FAIR = 1.02  # the most that one method's evaluations may be of another's
_OWN = ("dim", "bounds", "lower", "upper", "init_lower", "init_upper")  # of a function that `has_own_dim`
_FIRST = ("function", "swarm_size", "dim", "iterations", "max_evaluations")


@dataclasses.dataclass
class Entry:
    """One method's results on one problem.

    Attributes:
        row: Its settings, the statistics of `values`, and the mean `nfev`.
        runs: `[run]` Numbers that are equal for the runs of a pair.
        values: `[run]` Errors if the comparison is of those, or else final values. An infeasible run's is infinite.
        cells: One, or one for each instance of a suite's function.
        places: `[run]` Where the runs stand in `Results.runs`.
        streams: `[run]` Numbers that are equal for runs, on any problem, that drew the same random numbers. None if
            no two did.
        ranked: `[run]` Like `values`, but with the infeasible runs in the order of their violations. None without any.
    """

    method: str
    row: Row
    runs: np.ndarray
    values: np.ndarray
    cells: list[str] = dataclasses.field(default_factory=list)
    places: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    streams: np.ndarray | None = None
    ranked: np.ndarray | None = None

    @property
    def sign(self) -> float:
        """1 if lower `values` are better, and -1 if higher ones are."""
        return self.row.get("_sign", 1)

    @property
    def compared(self) -> np.ndarray:
        """`[run]` What the tests compare. Lower is better."""
        return self.sign * self.values if self.ranked is None else self.ranked

    @property
    def feasible_runs(self) -> int | None:
        """How many runs ended feasible, or None if the problem has no constraints."""
        return (
            round(self.row["feasible"] * len(self.runs))
            if "feasible" in self.row and has_constraints(self.row)
            else None
        )

    @property
    def standing(self) -> tuple[float, float]:
        """What methods are ranked by: the share of infeasible runs, and then the mean of the others or else `maxcv`."""
        mean = self.row["mean" if self.feasible_runs is None else "feasible_mean" if self.feasible_runs else "maxcv"]
        mean *= 1 if self.feasible_runs == 0 else self.sign
        return 0 if self.feasible_runs is None else 1 - self.row["feasible"], np.inf if np.isnan(mean) else mean

    @functools.cached_property
    def independent_runs(self) -> int:
        """How many random streams its runs come from."""
        return len(self.runs if self.streams is None else np.unique(self.streams))

    @property
    def shares_streams(self) -> bool:
        """Whether some of its runs, on different instances, are not independent."""
        return self.independent_runs < len(self.runs)


@dataclasses.dataclass
class Comparison:
    """A problem and the methods that ran on it. `problem` holds the settings that set it apart, which name it."""

    name: str
    entries: list[Entry]
    problem: Row = dataclasses.field(default_factory=dict)
    is_of_errors: bool = False
    indicator: str = ""  # of fronts

    @property
    def settings(self) -> Row:
        """The settings of one of its cells."""
        return self.entries[0].row

    @functools.cached_property
    def ranking(self) -> list[Entry]:
        """The entries by their `standing`, best first."""
        return sorted(self.entries, key=lambda entry: entry.standing)

    @functools.cached_property
    def spending(self) -> dict[str, float]:
        """Each method's evaluations over the fewest, if that is more than is fair."""
        fewest = max(min(entry.row["nfev"] for entry in self.entries), 1)
        return {entry.method: ratio for entry in self.entries if (ratio := entry.row["nfev"] / fewest) > FAIR}


def caveat(comparisons: Iterable[Comparison]) -> str:
    """Say what is unfair in some comparisons, or nothing."""
    most: dict[str, float] = {}
    same_instances = True
    for comparison in comparisons:
        most |= {method: max(ratio, most.get(method, 0)) for method, ratio in comparison.spending.items()}
        same_instances &= len({frozenset(entry.row["instances"]) for entry in comparison.entries}) == 1
    ratios = [f"{method} up to {ratio:.3g} times" for method, ratio in sorted(most.items(), key=lambda item: -item[1])]
    more = f"; and {len(ratios) - 4} more methods" if len(ratios) > 4 else ""
    budgets = (
        f"Unequal budgets, so not a fair comparison. Evaluations, against the fewest: {'; '.join(ratios[:4])}{more}."
    )
    return " ".join(
        [budgets] * bool(most) + ["The methods did not all run on the same instances."] * (not same_instances)
    )


_Methods = list[list[Row]]  # for each entry, its cells' settings with their `method` and `cell`


def _by_effort(cells: list[Row]) -> Iterator[tuple[Row, _Methods]]:
    """Split the cells of one problem by no more of their effort than it takes for each method to stand once.

    Methods whose efforts differ are thus still compared, with a caveat.
    """
    for depth in range(5):
        groups: dict[tuple[object, ...], dict[str, list[Row]]] = collections.defaultdict(dict)
        for cell in cells:
            length, size = ("max_evaluations", "") if "max_evaluations" in cell else ("iterations", "swarm_size")
            keys = (length, size, "iterations", "capacity")[:depth] + ("targets", "optimum") * (depth == 4)
            groups[tuple((key, cell.get(key)) for key in keys)].setdefault(cell["method"], []).append(cell)
        entries = [own for group in groups.values() for own in group.values()]
        if all(len({cell["instance"] for cell in own}) == len(own) for own in entries):
            break
    for effort, group in groups.items():
        every = [cell for own in group.values() for cell in own]
        keys = ("max_evaluations",) if "max_evaluations" in every[0] else EFFORT
        shared = {key: every[0].get(key) for key in keys if len({cell.get(key) for cell in every}) == 1}
        yield shared | dict(effort), list(group.values())  # type: ignore[arg-type]


def _problems(results: Results, stored: set[str]) -> Iterator[tuple[Row, _Methods]]:
    """A suite's function is one problem, whose instances are further runs."""
    groups = collections.defaultdict(list)
    for (key, settings), method in zip(
        results.settings.items(), method_names(list(results.settings.values())), strict=True
    ):
        if key in stored:
            pooled = "instance" if suite_of(settings["function"]) else None
            problem = [item for item in settings.items() if item[0] in PROBLEM or item[0].startswith("args.")]
            groups[tuple(item for item in problem if item[0] != pooled)].append(
                settings | {"method": method, "cell": key}
            )
    for shared, cells in groups.items():
        for effort, methods in _by_effort(cells):
            yield dict(shared) | effort, methods


def comparisons_of(results: Results, runs: pl.DataFrame) -> list[Comparison]:
    """Group the runs by problem and method. On a suite, errors under 1e-8 count as zero."""
    problems = list(_problems(results, set(runs["cell"].unique())))
    columns = telling([p for p, _ in problems], list(dict.fromkeys([*_FIRST, *(k for p, _ in problems for k in p)])))
    columns = list(dict.fromkeys(["function", *columns]))
    # A study's tables are its paper's, which hold final values. So do those of the classical functions.
    of_errors = [
        not results.manifest["study"]
        and results.optima[cell["cell"]] is not None
        and not is_classical(cell["function"])
        for cell in (own[0][0] for _, own in problems)
    ]
    every = [(own, errors) for (_, methods), errors in zip(problems, of_errors, strict=True) for own in methods]
    seeds = {seed: i for i, seed in enumerate(dict.fromkeys(record["seed"] for record in results.records.values()))}
    by_cell = pl.DataFrame(
        {"cell": list(results.records), "seed": [seeds[r["seed"]] for r in results.records.values()]}
    )
    owners = pl.DataFrame(
        [
            (cell["cell"], i, cell["instance"], errors, error_floor(cell["function"], results.optima[cell["cell"]]))
            for i, (own, errors) in enumerate(every)
            for cell in own
        ],
        {"cell": pl.String, "entry": pl.Int64, "instance": pl.Int64, "errors": pl.Boolean, "floor": pl.Float64},
        orient="row",
    )
    runs = (
        runs.with_row_index("place").join(owners, on="cell").join(by_cell, on="cell").sort("entry", "instance", "run")
    )
    error = pl.when(pl.col("error") < pl.col("floor")).then(0.0).otherwise("error")
    runs = runs.with_columns(
        value=pl.when("errors").then(error).otherwise("fun"),
        value_sign=pl.when("errors").then(1.0).otherwise(SIGN),
        pair=pl.col("instance") * 2**31 + pl.col("run"),
        stream=pl.col("seed") * 2**31 + pl.col("run"),
    )
    rows = runs.group_by("entry", maintain_order=True).agg(
        runs=pl.len(),
        nfev=pl.col("nfev").mean(),
        _sign=pl.col("value_sign").first(),
        **{f"{name}_fun": statistic for name, statistic in statistics_of("fun").items()},
        **statistics_of("value", pl.col("value_sign")),
        **feasibility(runs, "value"),
    )
    runs = runs.with_columns(ranked=ranked(runs, "value", pl.col("value_sign")))
    ends = np.cumsum(rows["runs"].to_numpy())[:-1]
    arrays = (np.split(runs[column].to_numpy(), ends) for column in ("pair", "value", "place", "stream", "ranked"))
    entries = (
        Entry(
            own[0]["method"],
            own[0] | row | {"instances": [c["instance"] for c in own]},
            pairs,
            values,
            [c["cell"] for c in own],
            places,
            streams,
            in_order,
        )
        for (own, _), row, pairs, values, places, streams, in_order in zip(
            every, rows.iter_rows(named=True), *arrays, strict=True
        )
    )
    return [
        Comparison(
            describe(problem, columns),
            [next(entries) for _ in methods],
            {c: problem.get(c) for c in columns},
            errors,
            results.indicator,
        )
        for (problem, methods), errors in zip(problems, of_errors, strict=True)
    ]


def by_suite(comparisons: Iterable[Comparison]) -> dict[str, list[Comparison]]:
    """Gather the comparisons that differ in nothing but their function, of one suite or of none. Keys are titles."""
    groups = collections.defaultdict(list)
    for comparison in comparisons:
        suite, _ = suite_of(comparison.settings["function"]) or ("functions", 0)
        shared = {"dim": comparison.settings["dim"]} | comparison.problem | {"function": suite}
        if has_own_dim(comparison.settings["function"]):
            shared = {key: value for key, value in shared.items() if key not in _OWN}
        groups[describe(shared, list(dict.fromkeys(["function", *shared])))].append(comparison)
    return groups
