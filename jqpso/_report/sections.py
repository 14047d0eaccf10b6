"""Chooses the report's tables. A large sweep's are cut short, and say so."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from jqpso._analysis.comparisons import Comparison, Entry, by_suite, caveat
from jqpso._analysis.findings import Findings
from jqpso._analysis.published import SIZE
from jqpso._analysis.statistics import LEVEL
from jqpso._analysis.verdicts import OUTCOMES, mean_ranks
from jqpso._functions.facts import TARGETS, is_design, suite_of
from jqpso._report.answer import plural, quantity
from jqpso._report.tables import MOST_ROWS, Field, Table, field, number, scientific
from jqpso._sweep.store.methods import show

_MOST_TABLES = 40
_WIDEST, _WIDEST_SUITE = 7, 12  # methods side by side
_TARGETS_SHOWN = (5, 15, 25, 35, 50)
_MARKS = {"win": "−", "tie": "≈", "loss": "+"}  # of the other method
_STATISTICS = {
    "best_count": "Rows of the paper's tables in which an algorithm has the best mean",
    "worst_count": "Rows in which it has the worst mean",
    "t_value": "Unpaired t-values; positive favours the paper's algorithm",
    "t_test_flag": "Unpaired t-tests at 5%: the paper's algorithm is better (1), level (0) or worse (-1)",
    "performance_factor": "Performance factors: 0 for a size's best setting, 1 for its worst",
    "performance_factor_sum": "Performance factors, summed over the sizes",
}


def _mean(findings: Findings, comparison: Comparison, entry: Entry) -> Field:
    is_best = len(comparison.entries) > 1 and entry.standing == comparison.ranking[0].standing
    mean, std = entry.row["mean"], entry.row["std"]
    asides = [f"± {scientific(std).text}"] if std is not None and np.isfinite(std) else []
    if entry.feasible_runs not in (None, len(entry.runs)):
        mean, asides = entry.row["feasible_mean"], [f"({entry.feasible_runs}/{len(entry.runs)} feasible)"]
    if test := findings.tests.get((comparison.name, entry.method)):
        asides += [_MARKS[test.outcome]] if findings.control or (test.outcome == "tie" and not is_best) else []
    if entry.method in comparison.spending:
        asides.append(f"({comparison.spending[entry.method]:.3g}× evaluations)")
    return scientific(np.inf if mean is None else mean, "best" if is_best else "", " ".join(asides))


def _footer(findings: Findings, comparisons: list[Comparison], methods: list[str]) -> dict[str, list[str]]:
    """Sum up each method over a table's problems."""
    rows = {}
    entries = [[entry for c in comparisons for entry in c.entries if entry.method == method] for method in methods]
    if any(c.entries[0].feasible_runs is not None for c in comparisons):
        counts = ([(e.feasible_runs, len(e.runs)) for e in own if e.feasible_runs is not None] for own in entries)
        rows["feasible runs"] = [_share(*np.sum(own, 0)) if own else "" for own in counts]
    if findings.control in methods and len(methods) > 1:
        tests = ([findings.tests.get((c.name, method)) for c in comparisons] for method in methods)
        outcomes = [[test.outcome for test in own if test] for own in tests]
        counted = [" / ".join(str(own.count(outcome)) for outcome in OUTCOMES) if own else "" for own in outcomes]
        rows["wins / ties / losses"] = counted
    if len(methods) > 1 and (ranks := mean_ranks(comparisons, methods)) is not None:
        rows["mean rank"] = [f"{rank:.2f}" for rank in ranks]
    return rows


def _share(some: int, all_: int) -> str:
    """Only none is 0%, and only all are 100%."""
    return f"{min(max(round(100 * some / all_), some > 0), 100 - (some < all_))}%"


def _results_table(
    findings: Findings, title: str, comparisons: list[Comparison], keys: list[str], widest: int
) -> Table:
    """A row for each problem, with the methods side by side if they are few."""
    methods = list(dict.fromkeys(entry.method for comparison in comparisons for entry in comparison.entries))
    note = f"Mean ± standard deviation of the {quantity(comparisons)}."
    if keys == ["function"]:
        note += " Instances count as runs." * (not is_design(comparisons[0].settings["function"])) + _floor(comparisons)
    if any(entry.feasible_runs not in (None, len(entry.runs)) for c in comparisons for entry in c.entries):
        note += " Where some runs ended infeasible, the mean is of the others, and the share of those ranks first."
    if len(methods) > 1 and findings.control:
        note += (
            f" Bold is the best mean. Better than {findings.control} at the {LEVEL:.0%} level: +; worse: −; neither: ≈."
            f" Wins, ties and losses are those of {findings.control}."
        )
    elif len(methods) > 1:
        note += f" Bold is the best mean; ≈ marks those that do not differ from it at the {LEVEL:.0%} level."
    rows = []
    for comparison in comparisons:
        settings = comparison.settings | comparison.problem
        problem = [Field(show(settings[key]), is_number=not isinstance(settings[key], str)) for key in keys]
        means = {entry.method: _mean(findings, comparison, entry) for entry in comparison.entries}
        if len(methods) <= widest:
            rows.append(problem + [means.get(method, Field("")) for method in methods])
            continue
        for entry in comparison.ranking:
            others = [scientific(entry.row[statistic]) for statistic in ("median", "best", "worst")]
            rows.append([*problem, Field(entry.method), means[entry.method], *others])
    if len(methods) <= widest:
        control = len(keys) + methods.index(findings.control) if findings.control in methods else None
        footer = [
            [Field(name), *[Field("")] * (len(keys) - 1), *(Field(text, is_number=True) for text in texts)]
            for name, texts in _footer(findings, comparisons, methods).items()
        ]
        return Table(title, keys + methods, rows, note, caveat(comparisons), len(keys), control, footer)
    header = [*keys, "method", "mean", "median", "best", "worst"]
    return Table(f"{title}, ranked", header, rows, note, caveat(comparisons), len(keys) + 1)


def _floor(comparisons: list[Comparison]) -> str:
    is_relative = (suite_of(comparisons[0].settings["function"]) or [""])[0] == "engineering"
    return f" Errors under 1e-8{', or that share of a best known value below 1,' * is_relative} count as zero."


def _some(tables: Iterable[Table], whole: str) -> list[Table]:
    kept = [table.cut(whole) for table in itertools.islice(tables, _MOST_TABLES + 1)]
    if len(kept) > _MOST_TABLES:
        kept[-2].note += f" {whole} has what further tables would hold."
    return kept[:_MOST_TABLES]


def _suites(findings: Findings) -> dict[str, list[Comparison]]:
    return by_suite(c for c in findings.comparisons if suite_of(c.settings["function"]))


def results_tables(findings: Findings) -> list[Table]:
    """One table for each suite and dimension, and one for each other function."""
    groups = collections.defaultdict(list)
    for comparison in findings.comparisons:
        if not suite_of(comparison.settings["function"]):
            groups[comparison.settings["function"], len(comparison.entries) > _WIDEST].append(comparison)

    def tables() -> Iterator[Table]:
        for title, own in _suites(findings).items():
            yield _results_table(findings, f"Results on {title}", own, ["function"], _WIDEST_SUITE)
        for (function, _), own in groups.items():
            keys = [key for key in own[0].problem if key != "function" and any(c.problem[key] is not None for c in own)]
            yield _results_table(findings, function, own, keys or ["dim"], _WIDEST)

    return _some(tables(), "summary.csv")


def error_tables(findings: Findings) -> list[Table]:
    """The table that CEC's competitions ask for: one for each suite, dimension and method."""
    names = ["best", "worst", "median", "mean", "std"]

    def tables() -> Iterator[Table]:
        for title, comparisons in _suites(findings).items():
            rows, is_constrained = collections.defaultdict(list), is_design(comparisons[0].settings["function"])
            for entry in (entry for comparison in comparisons for entry in comparison.entries):
                numbers = [scientific(np.inf if np.isnan(entry.row[n] or 0) else entry.row[n]) for n in names]
                more = [field(entry.feasible_runs), scientific(entry.row["best_fun"], digits=9)] * is_constrained
                rows[entry.method].append([field(entry.row["function"]), field(entry.row["runs"]), *numbers, *more])
            header = ["function", "runs", *names, *["feasible", "best value"] * is_constrained]
            note = (
                f"Errors at the end of the runs.{_floor(comparisons)}"
                + " An infeasible run's is infinite." * is_constrained
            )
            for method, own in rows.items():
                yield Table(f"Errors on {title}: {method}", header, own, note, caveat(comparisons))

    return _some(tables(), "summary.csv")


def runtime_tables(findings: Findings) -> list[Table]:
    """Expected running times, for each suite and dimension."""
    if (runtimes := findings.runtimes) is None:
        return []
    note = (
        "The evaluations that all runs spent before they reached a target, over the number that did. In brackets, "
        "that number, of all runs. Bold is the lowest. ert.csv has all 51 targets."
    )

    def rows(comparison: Comparison) -> Iterator[list[Field]]:
        times = [runtimes.expected(entry) for entry in comparison.entries]
        lowest = np.min([ert for ert, _ in times], 0) if len(times) > 1 else np.zeros(len(TARGETS))
        for entry, (ert, successes) in zip(comparison.entries, times, strict=True):
            yield [Field(entry.row["function"]), Field(entry.method)] + [
                Field(
                    f"{ert[i]:,.0f}" if successes[i] else "∞",
                    "best" * bool(successes[i] and ert[i] == lowest[i]),
                    f"({successes[i]}/{len(entry.runs)})",
                    True,
                )
                for i in _TARGETS_SHOWN
            ]

    header = ["function", "method", *(f"1e{np.log10(TARGETS[i]):.0f}" for i in _TARGETS_SHOWN)]
    tables = (
        Table(f"Expected running times on {title}", header, [row for c in own for row in rows(c)], note, caveat(own), 2)
        for title, own in by_suite(runtimes.comparisons).items()
    )
    return _some(tables, "ert.csv")


def rank_tables(findings: Findings) -> list[Table]:
    """The mean ranks and the pairwise tests, if there is more than one method."""
    if (standing := findings.standing) is None:
        return []
    counts = {"best": standing.count_of(np.minimum), "worst": standing.count_of(np.maximum)}
    ranks = pl.DataFrame({"method": standing.methods, "mean_rank": standing.mean_ranks} | counts)
    note = (
        f"Ranks of the means on {plural(len(standing.ranks), 'problem')}; 1 is the best. Friedman's statistic is "
        f"χ² = {standing.statistic:.2f} with {plural(len(standing.methods) - 1, 'degree')} of freedom; by permutation, "
        f"p = {number(standing.p, 3)}. Nemenyi's critical difference: {standing.critical_difference:.2f}."
    )
    if findings.feasible_shares:
        ranks = ranks.with_columns(feasible=pl.Series([findings.feasible_shares.get(m) for m in standing.methods]))
    if standing.by_stream is not None:
        note += (
            f" The problems share {plural(len(standing.by_stream), 'random stream')}, so a lead must hold over those "
            "too: p is the larger of the two tests'."
        )
    first, family = ("control", "its tests") if findings.control else ("best mean", "all pairs of its methods")
    explanation = (
        f"Wilcoxon's signed-rank test, two-sided, on paired runs, with Holm's correction in each problem for {family}. "
        f"The effect is the rank-biserial correlation: 1 if the {first} wins every pair."
    )
    if any(entry.shares_streams for comparison in findings.comparisons for entry in comparison.entries):
        explanation += " Instances share their random streams, so the signed ranks are summed by stream first."
    tests = findings.tests_table.drop([] if (unfair := caveat(findings.comparisons)) else ["nfev_ratio"])
    shown = Table.of(f"The {first} against the others", tests[:MOST_ROWS], explanation, unfair, 3)
    return [
        Table.of("Mean ranks", ranks[:MOST_ROWS], note, caveat(standing.comparisons)).cut("summary.csv", len(ranks)),
        shown.cut("tests.csv", len(tests)),
    ]


def record_tables(findings: Findings) -> list[Table]:
    """The control's wins, ties and losses."""
    if not findings.record:
        return []
    note = f"The problems on which {findings.control} is significantly better, neither, or significantly worse."
    title = "The control against each: wins, ties and losses"
    return [Table.of(title, findings.wins_table, note, caveat(findings.comparisons), 2).cut("wins.csv")]


def study_tables(findings: Findings) -> list[Table]:
    """The agreement with the paper, and its own statistics."""
    published, statistics = findings.published, findings.papers_statistics
    shares = published.group_by("algorithm", maintain_order=True).agg(cells=pl.len(), agree=pl.col("agrees").sum())
    rule = (
        "A mean agrees within a factor of 2; below 1e-6, within 15% in the exponent; if negative, within 10%; "
        "and with zero if both are below 1e-13."
    )
    tables = [Table.of("Cells that agree", shares, rule)]
    for (name,), rows in statistics.group_by("statistic", maintain_order=True):
        if name.endswith("count"):
            rows = rows.with_columns(pl.col("published", "ours").cast(int))
        used = [column for column in rows.columns[1:] if rows[column].null_count() < len(rows)]
        tables.append(Table.of(_STATISTICS[name], rows.select(used), keys=len(used) - 2).cut("statistics.csv"))
    for (number_,), cells in published.group_by("table", maintain_order=True):
        used = [c for c in ("algorithm", *SIZE, "setting") if cells[c].null_count() < len(cells)]
        fields = [
            [
                *(field(row[column]) for column in used),
                scientific(row["published"]),
                scientific(
                    row["mean"], aside=f"[{scientific(row['mean_low']).text}, {scientific(row['mean_high']).text}]"
                ),
                Field("yes", "good") if row["agrees"] else Field("no", "bad"),
            ]
            for row in cells.iter_rows(named=True)
        ]
        title = f"Table {number_} of the paper: {cells['agrees'].sum()} of {len(cells)} cells agree"
        note = "The published figures are the authors'. In brackets, a 95% bootstrap interval of our mean."
        tables.append(Table(title, [*used, "published", "ours", "agrees"], fields, note, keys=len(used)))
    return [dataclasses.replace(table, caveat=caveat(findings.comparisons)) for table in tables]
