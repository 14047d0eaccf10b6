"""Sweeps from Python: the runs, and then their analysis."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from jqpso._checks import warn
from jqpso._sweep.store.lock import locked
from jqpso._sweep.store.results import Results

if TYPE_CHECKING:
    from distributed import Client

    from jqpso._analysis.findings import Findings
    from jqpso._core.types import DType
    from jqpso._report.objects import Report
    from jqpso._sweep.execute import Messages

_MOST_NOTES = 10  # on the error of a sweep, of the cells that failed


def sweep(
    spec: str | os.PathLike[str] | Mapping[str, object],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    redo: Collection[str] = (),
    dtype: "DType | None" = None,
    device: str | None = None,
    client: "Client | None" = None,
) -> pl.DataFrame:
    """Run every cell of a spec, and return a table with one row per run: its settings, `run`, `fun`, `nfev` and `x`.

    If an objective raises in some cells, the others are run and stored, and then the first error is raised again.

    Args:
        spec: A TOML file, the name of a shipped experiment, or the same structure as a dict. In a dict,
            `function` may be a callable.
        out: A folder for the runs, the summary and the report. Runs that it holds are not done again.
        overwrite: Discard the runs that `out` holds. Files of your own are never touched.
        redo: Algorithms or labels whose cells are done again, if other versions of jqpso or its libraries did them.
        dtype: `"float64"` or `"float32"`, in place of the spec's.
        device: `"cpu"`, `"gpu"` or `"tpu"`; by default JAX's choice. All local devices of the kind are used.
        client: A `dask.distributed.Client`, whose workers do the runs.

    >>> import jqpso
    >>> grid = {"algorithm": ["qpso", "pso"], "function": "sphere", "dim": 2, "iterations": 50}
    >>> jqpso.sweep({"runs": 5, "grid": [grid]}).height
    10
    """
    from jqpso._sweep.execute import Sweep  # imports JAX, which `load` can do without
    from jqpso._sweep.spec.expand import read_spec

    planned = Sweep(read_spec(spec, dtype), device, client, in_python(), redo)
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as place:
        folder = Path(place).expanduser()
        planned.check(folder, overwrite)
        with writing(folder) as hold:
            failures = planned.run(folder, overwrite, hold, show=lambda *_: None)
            if out is not None and (not failures or Results(folder).has_runs):
                analyse(folder)
        if failures:
            error = failures[0].error
            for failure in failures[:_MOST_NOTES]:
                error.add_note(failure.headline if failure is failures[0] and client is None else failure.report)
            kept = "Give `out` to keep the other cells' runs." if out is None else f"The others' runs are in {folder}."
            error.add_note(f"{len(failures):,} of the sweep's cells failed. {kept}")
            raise error
        return Results(folder).table()


def load(out: str | os.PathLike[str]) -> pl.DataFrame:
    """Return the runs stored in a sweep's folder, as `sweep` does. The sweep need not be complete.

    >>> import jqpso
    >>> import tempfile
    >>> grid = {"algorithm": ["qpso", "pso"], "function": "sphere", "dim": 2, "iterations": 50}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     runs = jqpso.sweep({"runs": 5, "grid": [grid]}, folder)
    ...     jqpso.load(folder).equals(runs)
    True
    """
    return Results(out).table()


def report(out: str | os.PathLike[str]) -> "Report":
    """Return a stored sweep's tables and figures as objects, which a notebook shows. Nothing is written.

    `tables` holds polars data frames and `figures` Matplotlib figures, both by name. For a tuning, they are those of
    the winner against the defaults.

    >>> import jqpso
    >>> import tempfile
    >>> grid = {"algorithm": ["qpso", "pso"], "function": "sphere", "dim": 2, "iterations": 50}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     runs = jqpso.sweep({"runs": 5, "grid": [grid]}, folder)
    ...     found = jqpso.report(folder)
    >>> found.tables["summary"].height, found.figures["convergence"].axes[0].get_xlabel()
    (2, 'evaluations')
    """
    from jqpso._analysis.findings import Findings
    from jqpso._analysis.tuned import CONFIRMATION
    from jqpso._report.objects import Report

    results = Results(out)
    return Report(Findings(Results(results.folder / CONFIRMATION) if "tuning" in results.manifest else results))


def in_python() -> "Messages":
    """Return where the words of a sweep go that no terminal shows."""
    from jqpso._sweep.execute import Messages

    return Messages(warn, logging.getLogger("jqpso").warning)


def writing(folder: Path) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Make a sweep's folder if need be, and be its only writer."""
    folder.mkdir(parents=True, exist_ok=True)
    return locked(folder)


def analyse(folder: Path, export: bool = False) -> "Findings":
    """Write a stored sweep's CSV files and its report."""
    # SciPy's statistics and Matplotlib take a second to import.
    from jqpso._analysis.findings import Findings
    from jqpso._report.page import write_report

    findings = Findings(Results(folder))
    write_report(findings, export)
    return findings
