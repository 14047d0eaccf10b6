"""The report's figures."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jqpso._analysis.summary import quartiles_of
from jqpso._analysis.verdicts import Standing
from jqpso._report.canvas import COLOURS, Canvas, Looks, text_width, wrapped
from jqpso._report.tables import number
from jqpso._sweep.store.methods import show


@dataclasses.dataclass
class Panel:
    """One problem's data by method, and what they are of: final values `[run]`, or curves as x and y."""

    title: str
    series: dict[Any, Any]
    quantity: str = ""
    sign: float = 1  # -1 if higher is better


def _canvas(panels: list[Panel], looks: Looks, **layout: Any) -> Canvas:
    used = {method: look for method, look in looks.items() if any(method in panel.series for panel in panels)}
    return Canvas([panel.title for panel in panels], used, **layout)


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, method: str, looks: Looks) -> None:
    """Each method's marks start elsewhere, so that curves which coincide still show."""
    every = (0.05 + 0.037 * list(looks).index(method) % 0.3, 0.3) if np.isfinite(x + y).sum() > 1 else None
    ax.plot(x, y, linewidth=1.3, markevery=every, **looks[method])


def value_axis(ax: Axes, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Scale the y axis for some values, and return what maps values to their heights.

    It is logarithmic unless values are negative or span less than a decade. Exact zeros then get a line of
    their own, labelled 0, below the smallest value. Values that are not finite are left out.
    """
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    ax.grid(axis="y")
    if not len(positive) or (values < 0).any() or positive.max() < 10 * values.min():
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.5g}"))
        return lambda y: np.where(np.isfinite(y), y, np.nan)
    # Exponents on a linear axis: a logarithmic one overflows on a range such as 1e-300 to 1e5.
    low, high = math.floor(np.log10(positive.min())), math.ceil(np.log10(positive.max()))
    ticks = [int(t) for t in MaxNLocator(6, integer=True).tick_values(low, max(high, low + 1)) if low <= t <= high]
    ticks = ticks if len(ticks) > 1 else [low, high := max(high, low + 1)]
    labels, zero = (
        [f"1e{tick}" if abs(tick) > 2 else f"{10.0**tick:g}" for tick in ticks],
        low - max(high - low, 1) / 8,
    )
    if (values == 0).any():
        ax.axhline(zero, color="#999999", linewidth=0.6, linestyle=":")
        ticks, labels = [zero, *ticks], ["0", *labels]
    ax.set_yticks(ticks, labels)
    bottom = min(ticks[0], low)
    ax.set_ylim(bottom - 0.04 * (high - bottom), high + 0.04 * (high - bottom))  # so that every tick shows
    return lambda y: np.where(y == 0, zero, np.log10(np.where(np.isfinite(y) & (y > 0), y, np.nan)))


def _evaluations(ax: Axes) -> None:
    ax.set_xlabel("evaluations")
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))


def exploration(panels: list[Panel], looks: Looks) -> Canvas:
    """Draw each method's diversity as a share of its run's greatest, averaged over the runs. y is `[run, sample]`."""
    canvas = _canvas(panels, looks, margins=(0.6, 0.48, 0.6))
    for ax, panel in zip(canvas.axes, panels, strict=True):
        for method, (x, y) in panel.series.items():
            _line(ax, x, 100 * np.mean(y / np.maximum(y.max(1, keepdims=True), 1e-300), 0), method, looks)
        ax.set(ylabel="exploration, %", ylim=(-2, 102))
        ax.secondary_yaxis("right", (lambda y: 100 - y, lambda y: 100 - y)).set_ylabel("exploitation, %")  # type: ignore[operator]
        ax.grid(axis="y")
        _evaluations(ax)
    return canvas


def curves(panels: list[Panel], looks: Looks, by_mean: bool = False) -> Canvas:
    """Draw each method's mean over the evaluations, or its median with a band between the quartiles.

    y is `[run, sample]`.
    """
    canvas = _canvas(panels, looks)
    for ax, panel in zip(canvas.axes, panels, strict=True):
        quartiles = {
            method: np.stack([y.mean(0)] * 3) if by_mean else quartiles_of(y) for method, (_, y) in panel.series.items()
        }
        height = value_axis(ax, np.concatenate([q.ravel() for q in quartiles.values()]))
        for method, (x, _) in panel.series.items():
            low, median, high = height(quartiles[method])
            ax.fill_between(x, low, high, color=looks[method]["color"], alpha=0.15, linewidth=0)
            _line(ax, x, median, method, looks)
        ax.set_ylabel(panel.quantity)
        _evaluations(ax)
    return canvas


def ecdfs(panels: list[Panel], looks: Looks) -> Canvas:
    """Draw the share of the targets that each method has reached, over the evaluations per variable."""
    canvas = _canvas(panels, looks, size=(3.4, 2.6 if len(panels) <= 6 else 1.9), margins=(0.6, 0.48, 0.2))
    for ax, panel in zip(canvas.axes, panels, strict=True):
        for method, (x, share) in panel.series.items():
            _line(ax, np.log10(x), share, method, looks)
        last = max(1.0, *(math.log10(x[-1]) for x, _ in panel.series.values()))
        ax.set_xticks(range(int(last + 1.01)), [f"1e{i}" if i > 3 else f"{10**i:,}" for i in range(int(last + 1.01))])
        ax.set(xlim=(-0.5, last + 0.05), ylim=(-0.02, 1.02), yticks=np.linspace(0, 1, 6))
        ax.set(xlabel="evaluations per variable", ylabel="share of targets reached")
        ax.grid()
    return canvas


def spreads(panels: list[Panel], looks: Looks) -> Canvas:
    """Draw each method's final values: a box of the quartiles, and its mark for each run."""
    names = {method: wrapped(method, 22, 2) for panel in panels for method in panel.series}
    below = 0.35 + 0.055 * max(map(text_width, names.values()), default=0)  # the names are slanted
    canvas = _canvas(panels, looks, size=(3.4, 1.65 + below), margins=(0.72, below, 0.2))
    for ax, panel in zip(canvas.axes, panels, strict=True):
        height = value_axis(ax, np.concatenate(list(panel.series.values())))
        for place, (method, values) in enumerate(panel.series.items()):
            low, median, high = height(quartiles_of(values))
            dots, colour = height(values[:200]), looks[method]["color"]
            across = place + 0.5 * (np.arange(len(dots)) * 0.618 % 1 - 0.5)
            ax.plot(across, dots, **looks[method])[0].set(linestyle="", markersize=3.5, alpha=0.55)
            left, right = place - 0.35, place + 0.35
            ax.plot([left, right, right, left, left], [low, low, high, high, low], linewidth=0.9, color=colour)
            ax.plot([left, right], [median, median], color=colour, linewidth=2)
            if missing := np.isinf(values).sum():
                ax.text(place, 1, f"{missing} ∞", color=colour, size=7, ha="center", transform=ax.get_xaxis_transform())
        labels = [names[method] for method in panel.series]
        ax.set_xticks(range(len(labels)), labels, rotation=45, ha="right", rotation_mode="anchor", size=7.5)
        ax.set_title(ax.get_title(), pad=10)
        ax.set(ylabel=panel.quantity, xlim=(-0.7, len(panel.series) - 0.3))
    return canvas


def critical_difference(standing: Standing, shown: list[int], looks: Looks) -> Canvas:
    """Draw some methods' mean ranks, one below another. A grey band spans those that do not differ significantly."""
    ranks, methods = standing.mean_ranks, [standing.methods[i] for i in shown]
    names = [wrapped(method, 24, 2) for method in methods]
    left = 0.3 + 0.078 * max(map(text_width, names))
    canvas = Canvas([""], size=(max(4.2, left + 2.6), 0.95 + 0.3 * len(shown)), margins=(left, 0.48, 0.2))
    (ax,), last = canvas.axes, len(standing.methods) if len(shown) == len(ranks) else ranks[shown].max() + 1
    for row, (i, method) in enumerate(zip(shown, methods, strict=True)):
        ax.plot(ranks[i], row, **looks[method])[0].set(markersize=8, zorder=3)
        ax.annotate(f"{ranks[i]:.2f}", (ranks[i], row), (7, 2), textcoords="offset points", size=8)
    reached = 0
    for row, i in enumerate(shown):
        if (end := sum(j <= standing.level_with(i) for j in shown) - 1) > max(row, reached):
            ax.fill_betweenx([row - 0.3, end + 0.3], ranks[i], ranks[shown[end]], color="#000000", alpha=0.13, lw=2)
            reached = end
    ax.plot([1, min(1 + standing.critical_difference, last)], [-1, -1], "k|-", linewidth=1.2)
    ax.annotate(
        f"critical difference {standing.critical_difference:.2f}", (1, -1), (0, 5), textcoords="offset points", size=8
    )
    ax.set_yticks(range(len(shown)), names)
    ax.set(xlim=(1 - 0.05 * last, 1.12 * last), ylim=(len(shown) - 0.4, -1.7), xlabel="mean rank (1 is the best)")
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.grid(axis="y")
    return canvas


def heat_maps(panels: list[Panel], x_name: str, y_name: str) -> Canvas:
    """Draw the mean over two parameters. A panel's series map (x, y) to it."""
    canvas = Canvas([panel.title for panel in panels], size=(3.6, 2.4), margins=(0.72, 0.48, 0.95))
    for ax, panel in zip(canvas.axes, panels, strict=True):
        xs, ys = ({value: i for i, value in enumerate(sorted(set(side)))} for side in zip(*panel.series, strict=True))
        means = np.full((len(ys), len(xs)), np.nan)
        for (x, y), mean in panel.series.items():
            means[ys[y], xs[x]] = np.nan if panel.sign * mean == -np.inf else mean
        known = means[np.isfinite(means)]
        positive = known[known > 0]
        norm = Normalize(known.min(initial=np.inf), known.max(initial=-np.inf)) if len(known) else Normalize(0, 1)
        if len(positive) and (known >= 0).all() and positive.max() > 30 * positive.min():
            decades = np.floor(np.log10(max(positive.min(), 1e-280))), np.ceil(np.log10(min(positive.max(), 1e300)))
            norm = LogNorm(*10.0 ** np.array(decades))
        shown = np.clip(means, norm.vmin or 0, norm.vmax)  # where runs ended infeasible, it is as dark as can be
        colours = "viridis_r" if panel.sign > 0 else "viridis"
        image = ax.imshow(shown, origin="lower", aspect="auto", cmap=colours, norm=norm, interpolation="nearest")
        if len(xs) <= (4 if len(panels) <= 2 or len(panels) == 4 else 3) and len(ys) <= 10:
            for (i, j), mean in np.ndenumerate(means):
                colour = "white" if (norm(shown[i, j]) > 0.5) == (panel.sign > 0) else "black"
                ax.text(
                    j, i, "" if np.isnan(mean) else number(mean, 3), ha="center", va="center", size=7.5, color=colour
                )
        bar = canvas.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=panel.quantity)
        bar.ax.tick_params(labelsize=7.5)
        if isinstance(norm, LogNorm):
            bar.ax.yaxis.set(major_locator=LogLocator(numticks=6), minor_formatter=NullFormatter())
            bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
        else:  # a common factor or offset stands above the bar, so that the ticks leave room for the label
            bar.ax.ticklabel_format(axis="y", scilimits=(-2, 5))
            bar.ax.yaxis.set_offset_position("left")
            bar.ax.yaxis.get_offset_text().set(size=7.5, ha="center")
        for axis, values, name in ((ax.xaxis, list(xs), x_name), (ax.yaxis, list(ys), y_name)):
            places = range(0, len(values), math.ceil(len(values) / 5))
            axis.set_ticks(
                places, [f"{values[i]:.3g}" if isinstance(values[i], float) else show(values[i]) for i in places]
            )
            axis.set_label_text(name)
    return canvas


def agreement(published: np.ndarray, ours: np.ndarray, agrees: np.ndarray) -> Canvas:
    """Draw our means against the published ones, on a scale that shows both 1e-100 and the difference of 2 from 20."""
    (ax,) = (canvas := Canvas([""], size=(5.4, 4.4), margins=(0.85, 0.5, 0.2))).axes

    def place(values: np.ndarray | list[float]) -> np.ndarray:
        return np.arcsinh(np.log10(np.maximum(np.abs(values), 1e-300)) / 3)

    for chosen, colour, marker, name in ((agrees, COLOURS[0], "o", "agrees"), (~agrees, COLOURS[1], "x", "does not")):
        ax.scatter(
            place(published[chosen]),
            place(ours[chosen]),
            s=14,
            c=colour,
            marker=marker,
            linewidths=0.8,
            alpha=0.7,
            label=name,
        )
    limits = (min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1]))
    ticks = {"0": 0, "1e-100": 1e-100, "1e-30": 1e-30, "1e-10": 1e-10, "1e-3": 1e-3, "1": 1, "1e3": 1e3, "1e10": 1e10}
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(place(list(ticks.values())), list(ticks))
    ax.plot(limits, limits, color="#999999", linewidth=0.7, zorder=0)
    ax.set(xlim=limits, ylim=limits, xlabel="published mean (magnitude)", ylabel="our mean (magnitude)")
    ax.legend(frameon=False)
    return canvas
