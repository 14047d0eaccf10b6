"""What the terminal shows of a sweep."""

import contextlib
import datetime
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from jqpso._analysis.findings import Findings
    from jqpso._analysis.tuned import Tuned
    from jqpso._sweep.execute import Estimate

_MOST_ROWS = 40
_LOG_SECONDS = 15  # between lines of progress, where there is no terminal to draw a bar on

# Users' text is never markup.
output = Console(markup=False, highlight=False, emoji=False)
_messages = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(message: str) -> None:
    """Show news of the sweep."""
    _messages.print(message, soft_wrap=True)


def warn(message: str) -> None:
    """Show a warning."""
    say(f"Warning: {message}")


def _duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


class Bar:
    """Shows how far a sweep is. Where there is no terminal to draw on, it prints a line now and then."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._task = progress, progress.add_task("", total=1, runs="starting", left="", compiling="")
        self._started = self._logged = time.monotonic()
        self._is_first, self._program = True, 0

    def runs(self, stored: int, total: int, share: float) -> None:
        """Show the runs stored, all runs, and the share of this call's work that is done."""
        if self._is_first and stored:
            _messages.print(f"{stored:,} of {total:,} runs are stored already.")
        now, runs, self._is_first = time.monotonic(), f"{stored:,}/{total:,} runs", False
        left = f"about {_duration((now - self._started) * (1 - share) / share)} left" if 0 < share < 1 else ""
        self._progress.update(self._task, completed=share, runs=runs, left=left)
        if left and not _messages.is_terminal and now > self._logged + _LOG_SECONDS:
            _messages.print(f"{runs}, {left}")
            self._logged = now

    def compiling(self, number: int | None, total: int) -> None:
        """Show which of the programs is being compiled, if any."""
        text = "" if number is None else f"compiling program {number:,} of {total:,}"
        self._progress.update(self._task, compiling=text)
        if number is not None and number > self._program and not _messages.is_terminal:
            _messages.print(text)
            self._program = number


@contextlib.contextmanager
def progress_bar() -> Iterator[Bar]:
    """Show a bar for now."""
    runs, left, compiling = (TextColumn(f"{{task.fields[{name}]}}") for name in ("runs", "left", "compiling"))
    columns = (runs, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), left, compiling)
    with Progress(*columns, console=_messages, refresh_per_second=4) as progress:
        yield Bar(progress)


def estimate(estimate: "Estimate") -> None:
    """Show what a sweep would take."""
    left = f" ({estimate.runs_left:,} still to do)" if estimate.runs_left < estimate.runs else ""
    output.print(f"cells:           {estimate.cells:,}")
    output.print(f"runs:            {estimate.runs:,}{left}")
    output.print(f"compilations:    {estimate.compilations:,}")
    output.print(f"memory:          about {estimate.memory_bytes / 2**20:,.1f} MiB for the tiles in flight")
    whole, compiling = _duration(estimate.seconds), _duration(estimate.seconds_compiling)
    output.print(f"estimated time:  {whole}, with {compiling} for compiling (rough: scaled from the heaviest cell)")


def print_table(table: Table) -> None:
    """Print a table whole. In a narrow terminal the lines wrap, rather than have their numbers cut."""
    needed = output.measure(table, options=output.options.update_width(10_000)).maximum
    Console(markup=False, highlight=False, emoji=False, width=max(output.width, needed)).print(table)


def findings(findings: "Findings") -> None:
    """Show the summary, and where the rest is."""
    from jqpso._analysis.comparisons import caveat
    from jqpso._report.answer import answer, cautions, quantity
    from jqpso._report.tables import number
    from jqpso._sweep.store.methods import show

    comparisons, statistics = findings.comparisons, ("mean", "std", "median", "best")
    unfair = caveat(comparisons)
    table = Table(*comparisons[0].problem, "method", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    has_constraints = findings.results.has_constraints
    for statistic in (*statistics, *["feasible"] * has_constraints, *["evaluations"] * bool(unfair)):
        table.add_column(statistic, justify="right")
    for comparison in comparisons:
        if table.row_count and table.row_count + len(comparison.entries) > _MOST_ROWS:
            break
        for i, entry in enumerate(comparison.ranking[:_MOST_ROWS]):
            problem = [show(value) if i == 0 else "" for value in comparison.problem.values()]
            texts = (*problem, entry.method, *(number(entry.row[statistic]) for statistic in statistics))
            feasible = "" if entry.feasible_runs is None else f"{entry.feasible_runs}/{len(entry.runs)}"
            spent = [feasible] * has_constraints + [f"{entry.row['nfev']:,.0f}"] * bool(unfair)
            table.add_row(
                *map(Text, (*texts, *spent)), style="bold" if i == 0 and len(comparison.entries) > 1 else None
            )
    print_table(table)
    more = sum(len(comparison.entries) for comparison in comparisons) - table.row_count
    output.print(
        f"These are of the {quantity(comparisons)}."
        + f" {more:,} more rows are left out: see summary.csv." * (more > 0)
    )
    for sentence in filter(
        None, [unfair and f"Warning: {unfair}", *map("Warning: {}".format, cautions(findings)), *answer(findings)]
    ):
        output.print(sentence, soft_wrap=True)
    if failed := findings.summary["failed"].sum():
        warn(f"{failed:,} runs saw no finite value: the objective was NaN or infinite at every point they tried.")
    if findings.study:
        agrees = findings.published["agrees"]
        output.print(f"{agrees.sum()} of {len(agrees)} cells agree with the published means: see comparison.csv.")
    output.print(f"Report: {findings.results.folder / 'report.html'}", soft_wrap=True)


def tuned(tuned: "Tuned", folder: Path) -> None:
    """Show the outcome of a tuning."""
    spent = f"{len(tuned.candidates):,} candidates were raced in {tuned.runs:,} runs. To use the winner:"
    for line in (spent, "", tuned.method, "", tuned.verdict, f"Report: {folder / 'report.html'}"):
        output.print(line, soft_wrap=True)
