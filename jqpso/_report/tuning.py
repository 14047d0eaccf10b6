"""The page of a tuning: the verdict, and where in the space the good settings lie."""

import functools
import itertools
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axis import Axis

from jqpso._analysis.tuned import CONFIRMATION, Tuned
from jqpso._report.answer import plural
from jqpso._report.canvas import COLOURS, Canvas, Chart, wrapped
from jqpso._report.page import Section, provenance, render
from jqpso._report.tables import Field, Table, field, to_csv
from jqpso._sweep.store.derived import CANDIDATES, REPORT, Derived
from jqpso._sweep.store.methods import show
from jqpso._sweep.store.results import Results, Settings

_MOST_PAIRS, _MOST_ROWS = 6, 20


def _placed(axis: Axis, name: str, facts: Settings, values: list[Any]) -> np.ndarray:
    """Scale an axis for an option, and return where some of its values lie on it."""
    axis.set_label_text(wrapped(name, 40))
    if facts["scales"][name] != "choice":
        axis.axes.set(**{f"{axis.axis_name}scale": "log" if facts["scales"][name] == "log" else "linear"})  # type: ignore[attr-defined]
        return np.array([value if isinstance(value, int | float) else np.nan for value in values], float)
    column = list(facts["scales"]).index(name)
    choices = sorted(
        {row[column] for row in facts["candidates"]}, key=lambda value: (isinstance(value, str), value or 0)
    )
    names, step = list(map(show, choices)), 1 + len(choices) // 7
    axis.set_ticks(range(len(names))[::step], [wrapped(text, 10, 2) for text in names[::step]])
    places = np.array([names.index(show(value)) if show(value) in names else np.nan for value in values])
    return places + 0.5 * (np.arange(len(values)) * 0.618 % 1 - 0.5) * (len(values) > 2)


def _draw(candidates: pl.DataFrame, facts: Settings, panels: list[tuple[str, ...]]) -> Canvas:
    """A panel of one option has the score for its height, and one of two has it for its shade."""
    canvas, rows = Canvas([""] * len(panels), margins=(0.85, 0.55, 0.2)), candidates.reverse()
    sizes = 90 * (rows["runs"] / rows["runs"].max()).to_numpy() + 6
    for ax, names in zip(canvas.axes, panels, strict=True):
        axes = list(zip((ax.xaxis, ax.yaxis), names, strict=False))
        x, *y = (_placed(axis, name, facts, rows[name].to_list()) for axis, name in axes)
        best, *other = (
            _placed(axis, name, facts, [facts["best"][name], facts["defaults"][name]]) for axis, name in axes
        )
        if y:
            ax.scatter(x, y[0], sizes, rows["score"], cmap="viridis", vmin=0, vmax=1, alpha=0.8, linewidths=0)
            ax.plot(best[0], other[0][0], "*", color=COLOURS[1], markersize=14, markeredgecolor="white")
            ax.plot(best[1], other[0][1], "kx", markersize=8)
        else:
            ax.scatter(x, rows["score"], sizes, COLOURS[0], alpha=0.5, linewidths=0)
            ax.axvline(best[0], color=COLOURS[1])
            ax.axvline(best[1], color="black", linestyle=":")
            ax.set(ylabel="score (0 is the best)", ylim=(-0.06, 1.04))
    return canvas


def write_tuning_report(tuned: Tuned, race: Results) -> None:
    """Write the table of candidates and the page."""
    facts, candidates = race.manifest["tuning"], tuned.candidates
    score = "The score is the mean share of the space that beat its runs; a larger dot lasted longer in the race."
    singly, pairs = [(name,) for name in tuned.best], list(itertools.combinations(tuned.best, 2))[:_MOST_PAIRS]
    charts = [
        Chart(name, caption, functools.partial(_draw, candidates, facts, panels))  # type: ignore[arg-type]
        for name, panels, caption in (
            (
                "options",
                singly,
                f"Each candidate, by one option. {score} The solid line is the winner, the dotted the default.",
            ),
            ("pairs", pairs, "By two options; darker is better. The star is the winner, and the cross the defaults."),
        )
        if panels
    ]
    rows = [
        [*(Field(show(v), is_number=not isinstance(v, str)) for v in row[:-1]), field(row[-1])]
        for row in candidates[:_MOST_ROWS].rows()
    ]
    table = Table("The candidates that lasted longest", candidates.columns, rows, f"{score} {CANDIDATES} has all.")
    page = render(
        title=race.manifest["title"] or "Tuning",
        size=f"{plural(len(candidates), 'candidate')} in {tuned.runs:,} of {plural(facts['budget'], 'run')}.",
        warnings=[],
        answer=[tuned.verdict, f"{CONFIRMATION}/{REPORT} has that comparison problem by problem."],
        snippet=tuned.method,
        sections=[Section("Where the good settings lie", charts, [table])],
        images={chart.name: chart.render(export=False) for chart in charts},
        facts=provenance(race.manifest),
    )
    Derived(race.folder).write({CANDIDATES: to_csv(candidates), REPORT: page})
