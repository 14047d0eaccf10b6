"""One row a cell."""

from typing import Any

import polars as pl

from jqpso._sweep.store.results import Results, is_result

Row = dict[str, Any]  # of a table, by column


def statistics_of(column: str) -> dict[str, pl.Expr]:
    """Return the statistics of a column of runs, by name."""
    values = pl.col(column)
    scale = values.abs().max().clip(1e-300)  # since the square of a value such as 1e-200 is zero
    std = (values / scale).std() * scale
    return {"mean": values.mean(), "std": std, "median": values.median(), "best": values.min(), "worst": values.max()}


def summarise(results: Results, runs: pl.DataFrame) -> pl.DataFrame:
    """Return `cell`, the settings and the statistics of `runs`. `failed` counts runs with no finite value."""
    errors = statistics_of("error") if runs["error"].null_count() < len(runs) else {}
    statistics = runs.group_by("cell").agg(
        runs=pl.len().cast(pl.Int64),
        **statistics_of("fun"),
        nfev=pl.col("nfev").mean(),
        failed=(~pl.col("fun").is_finite()).sum().cast(pl.Int64),
        **{f"error_{name}": statistic for name, statistic in errors.items()},
    )
    return results.cells.join(statistics, on="cell", maintain_order="left")


def settings_of(summary: pl.DataFrame) -> list[str]:
    """Return the columns that are settings."""
    return [column for column in summary.columns if column not in ("capacity", "runs") and not is_result(column)]


def telling(rows: list[Row], columns: list[str]) -> list[str]:
    """Return, in order, those columns that tell rows apart which the columns before them do not."""
    chosen: list[str] = []
    distinct = 1
    for column in columns:
        if len({row.get(column) for row in rows}) == 1:
            continue
        if (more := len({tuple(map(row.get, (*chosen, column))) for row in rows})) > distinct:
            chosen.append(column)
            distinct = more
    return chosen
