"""Turns a spec into a checked list of cells."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import pydantic

from jqpso._algorithms.registry import BUILDERS, defaults
from jqpso._checks import count, resolve, unknown
from jqpso._solve.devices import as_dtype
from jqpso._sweep import objectives
from jqpso._sweep.axes import MAX_CELLS, TOGETHER, Grid, validate
from jqpso._sweep.cells import SETTINGS, Cell, make_cell
from jqpso._sweep.reading import locate, read_toml
from jqpso._sweep.store import STUDIES

MAX_RUNS = 10**9


def _checked(check: Callable[[Any], Any]) -> Any:
    return pydantic.BeforeValidator(lambda value: check(value))


class Header(pydantic.BaseModel, extra="forbid"):
    """The top level of a spec."""

    title: str = ""
    study: Annotated[str | None, _checked(lambda name: resolve("study", name, STUDIES))] = None
    runs: Annotated[int, _checked(functools.partial(count, "runs"))] = 30
    seed: Annotated[int, _checked(lambda seed: count("seed", seed, 0, 2**64 - 1))] = 0
    dtype: Annotated[str, _checked(lambda dtype: as_dtype(dtype).name)] = "float64"
    history: Annotated[Any, _checked(lambda n: n if isinstance(n, bool) else count("history", n))] = None
    diversity: pydantic.StrictBool = False
    grid: Annotated[list[dict[Any, Any]], _checked(lambda grid: [grid] if isinstance(grid, Mapping) else grid)]


@dataclasses.dataclass
class Spec:
    """A checked spec. `functions` holds the objectives by the names that the cells use."""

    header: Header
    cells: list[Cell]
    functions: dict[str, Callable[..., Any]]


def read_spec(spec: str | os.PathLike[str] | Mapping[str, Any], dtype: Any = None) -> Spec:
    """Read and check a file, a shipped experiment or a dict. `dtype` overrides the spec's own."""
    folders = [Path.cwd()]
    if isinstance(spec, Mapping):
        content = dict(spec)
    else:
        path = locate(spec)
        content = {"title": path.stem} | read_toml(path)
        folders = list(dict.fromkeys([path.resolve().parent, *folders]))
    known = (*SETTINGS, *dict.fromkeys(option for name in BUILDERS for option in defaults(name)))
    for key in content.keys() & {*known, *TOGETHER, "args"} - Header.model_fields.keys():
        raise ValueError(f"The key {key!r} belongs in a grid: put it below a [[grid]] line.")
    result = Spec(validate(Header, content | ({} if dtype is None else {"dtype": dtype})), [], {})
    if not result.header.grid:
        raise ValueError("The spec has no grid: add a [[grid]] with an algorithm, a function and dim.")

    grids = []
    for number, table in enumerate(result.header.grid, 1):
        with _in_grid(number):
            grids.append(_read_grid(table, known))
    if (total := sum(grid.size for grid in grids)) > MAX_CELLS:
        raise ValueError(f"The spec has {total:,} cells; the limit is {MAX_CELLS:,}.")
    cells: dict[str, Cell] = {}
    for number, grid in enumerate(grids, 1):
        with _in_grid(number):
            for cell in _cells_of(grid, result, folders):
                if cell.id not in cells or cells[cell.id].runs < cell.runs:
                    cells[cell.id] = cell
    if (total := sum(cell.runs for cell in cells.values())) > MAX_RUNS:
        raise ValueError(f"The spec has {total:,} runs; the limit is {MAX_RUNS:,}.")
    result.cells = list(cells.values())
    return result


@contextlib.contextmanager
def _in_grid(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"In grid {number}: {error}") from error.__cause__


def _read_grid(table: dict[Any, Any], known: tuple[str, ...]) -> Grid:
    try:
        return Grid(table, known)
    except KeyError as error:
        (key,) = error.args
    if key in Header.model_fields:
        raise ValueError(f"The key {key!r} holds for the whole spec: put it above the first [[grid]] line.")
    message = unknown("key", key, (*known, *TOGETHER, "args"))
    raise ValueError(f"{message} A parameter of the objective is written args.{key}.")


def _cells_of(grid: Grid, spec: Spec, folders: list[Path]) -> Iterator[Cell]:
    names: dict[Any, str] = {}
    used = set(SETTINGS)
    for given in grid:
        for key in {"algorithm", "function"} - given.keys():
            raise ValueError(f"The key {key!r} is missing.")
        function = given["function"]
        token = function if isinstance(function, str) else id(function)
        if token not in names:
            names[token], found = objectives.find(function, folders)
            if spec.functions.setdefault(names[token], found) is not found:
                raise ValueError(
                    f"Two different functions are both named {names[token]!r}: give them names of their own."
                )
        given |= {"function": names[token], "algorithm": resolve("algorithm", given["algorithm"], BUILDERS)}
        cell = make_cell(given, spec.functions[names[token]], spec.header.runs)
        used |= cell.settings.keys()
        yield cell
    for key in sorted(grid.keys - used):
        if key.startswith("args."):
            own = [name for n in names.values() if ":" in n for name in objectives.parameters(spec.functions[n]) or ()]
            raise ValueError(unknown("parameter of this grid's functions", key.removeprefix("args."), own))
        raise ValueError(unknown("option of this grid's algorithms", key, sorted(used - set(SETTINGS))))
