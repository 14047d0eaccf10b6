"""Sweeps from Python: the runs, and then their analysis."""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from jqpso._sweep.store import Results
from jqpso._sweep.writer import locked

if TYPE_CHECKING:
    from jqpso._analysis.findings import Findings

__all__ = ["load", "sweep"]


def sweep(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    dtype: Any = None,
    device: str | None = None,
    client: Any = None,
) -> pl.DataFrame:
    """Run every cell of a spec, and return one row a run: its settings, `run`, `fun`, `nfev` and `x`.

    Args:
        spec: A TOML file, the name of a shipped experiment, or the same structure as a dict. In a dict,
            `function` may be a callable.
        out: A folder for the runs, the summary and the report. Runs that it holds are not done again.
        overwrite: Discard the runs that `out` holds.
        dtype: `"float64"` or `"float32"`, in place of the spec's.
        device: `"cpu"`, `"gpu"` or `"tpu"`; by default JAX's choice. All local devices of the kind are used.
        client: A `dask.distributed.Client`, whose workers do the runs.

    >>> grid = {"algorithm": ["qpso", "pso"], "function": "sphere", "dim": 2, "iterations": 50}
    >>> sweep({"runs": 5, "grid": [grid]}).height
    10
    """
    from jqpso._sweep.execute import Sweep  # imports JAX, which `load` can do without

    planned = Sweep(spec, dtype, device, client, notify=lambda message: warnings.warn(message, stacklevel=5))
    with (
        tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as place,
        writing(place) as folder,
    ):
        planned.run(folder, overwrite, show=lambda *_: None)
        return (Results(folder) if out is None else analyse(folder).results).table()


def load(out: str | os.PathLike[str]) -> pl.DataFrame:
    """Return the runs stored in a sweep's folder, as `sweep` does. The sweep need not be complete."""
    return Results(out).table()


@contextlib.contextmanager
def writing(out: str | os.PathLike[str]) -> Iterator[Path]:
    """Make a sweep's folder if need be, and be its only writer."""
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, but the results need a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        yield folder


def analyse(folder: Path, export: bool = False) -> "Findings":
    """Write a stored sweep's CSV files and its report."""
    # SciPy's statistics and Matplotlib take a second to import.
    from jqpso._analysis.findings import Findings
    from jqpso._analysis.report import write_report

    findings = Findings(Results(folder))
    findings.write_tables()
    write_report(findings, export)
    return findings
