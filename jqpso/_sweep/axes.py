"""Expands one grid of a spec into every combination of its axes."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import pydantic

from jqpso._checks import unknown

MAX_CELLS = 250_000
TOGETHER = ("size", "problem", "method")  # each holds a list of tables, whose keys vary together
_WHOLE = ("dim", "swarm_size", "iterations", "max_evaluations", "runs", "instance", "order", "offsets", "probes")

Model = TypeVar("Model", bound=pydantic.BaseModel)


class Range(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    """`count` values from `start` to `stop`, both included."""

    start: pydantic.StrictFloat
    stop: pydantic.StrictFloat
    count: int = pydantic.Field(ge=2, le=MAX_CELLS)
    scale: Literal["linear", "log"] = "linear"

    def values(self, key: str) -> list[Any]:
        """Return the values, rounded so that 0.6 is the 0.6 that one would type."""
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise ValueError(f"{key}: a logarithmic range needs a positive start and stop.")
        values = (np.geomspace if self.scale == "log" else np.linspace)(self.start, self.stop, self.count)
        if self.scale == "linear":
            values[np.abs(values) < 1e-14 * np.abs(values).max()] = 0
        return [round(value) if key in _WHOLE else float(f"{value:.12g}") for value in values]


def validate(model: type[Model], content: Any, where: str = "") -> Model:
    """Check a table against a model, and put the first complaint in plain words."""
    try:
        return model.model_validate(content)
    except pydantic.ValidationError as error:
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        raise ValueError(where + unknown("key", key, model.model_fields))
    if problem["type"] == "missing":
        raise ValueError(f"{where}The key {key!r} is missing.")
    if problem["type"] == "value_error":
        raise ValueError(where + str(problem["ctx"]["error"]))
    raise ValueError(f"{where}{key}: {problem['msg']}, not {problem['input']!r}.")


def _values(key: str, given: Any) -> list[Any]:
    if key == "bounds":  # its lists are one value's pairs
        return [given]
    if isinstance(given, Mapping):
        return validate(Range, given, f"In the range of {key}: ").values(key)
    if not isinstance(given, list | tuple | range | np.ndarray):
        return [given.item() if isinstance(given, np.generic) else given]
    if not len(given):
        raise ValueError(f"{key} is an empty list, which leaves no cell.")
    if len(given) > MAX_CELLS:
        raise ValueError(f"{key} has {len(given):,} values; the limit is {MAX_CELLS:,} cells.")
    if any(isinstance(item, list | tuple | np.ndarray) for item in given):
        raise ValueError(
            f"{key} is a list of lists. A list is an axis; for a box that differs by variable, use bounds."
        )
    return [value for item in given for value in _values(key, item)]


class Grid:
    """The axes of a table of settings. Each axis is a list of partial settings."""

    def __init__(self, table: Any, known: Collection[str], nested: bool = False) -> None:
        if not isinstance(table, Mapping):
            raise ValueError(f"Expected a table such as {{ dim = 10, iterations = 1000 }}, not {table!r}.")
        self._axes: list[list[dict[str, Any]]] = []
        self.keys: set[str] = set()
        self.size = 1
        for key, given in table.items():
            if key in TOGETHER and not nested:
                self._add_together(key, given if isinstance(given, list | tuple) else [given], known)
            elif key == "args":
                if not isinstance(given, Mapping):
                    raise ValueError("args must be a table of the objective's parameters, such as { scale = [1, 2] }.")
                for name, values in given.items():
                    self._add([{f"args.{name}": value} for value in _values(f"args.{name}", values)])
            elif key in known or str(key).startswith("args."):
                self._add([{key: value} for value in _values(key, given)])
            else:
                raise KeyError(key)

    def _add_together(self, key: str, tables: Any, known: Collection[str]) -> None:
        if not tables:
            raise ValueError(f"{key} is an empty list, which leaves no cell.")
        grids = [Grid(table, known, nested=True) for table in tables]
        _check_size(sum(grid.size for grid in grids))
        self._add([settings for grid in grids for settings in grid])

    def _add(self, axis: list[dict[str, Any]]) -> None:
        keys = {key for settings in axis for key in settings}
        for key in keys & self.keys:
            raise ValueError(f"{key} is set twice: in the grid, and in one of its tables {', '.join(TOGETHER)}.")
        self.keys |= keys
        self._axes.append(axis)
        self.size = _check_size(math.prod(map(len, self._axes)))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for choice in itertools.product(*self._axes):
            yield {key: value for settings in choice for key, value in settings.items()}


def _check_size(cells: int) -> int:
    if cells > MAX_CELLS:
        raise ValueError(f"The grid has at least {cells:,} cells; the limit is {MAX_CELLS:,}.")
    return cells
