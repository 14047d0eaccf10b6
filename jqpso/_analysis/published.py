"""Sets a study's results beside the figures that its paper published."""

import math

import numpy as np
import polars as pl

from jqpso._analysis.comparisons import Comparison, Entry
from jqpso._analysis.statistics import bootstrap_interval
from jqpso._analysis.summary import Row
from jqpso._sweep.spec.reading import experiments_folder

SIZE = ["function", "swarm_size", "dim", "iterations"]

# What the papers' main tables use, and `published.csv` therefore leaves blank.
_USUAL_SETTING = {"qpso_dc": "alpha=0.8:0.5", "cx_qpso": "p_mutation=0.3;p_chaos=0.3"}
_VARIANTS = {"diversity": "qpso_dc", "chaos": "cx_qpso", "quadratic": "q_qpso", "linear": "li_qpso"}


def agrees(ours: float, published: float) -> bool:
    """Whether our mean agrees with a published one. The looser rule for tiny values compares exponents."""
    if published == 0 or ours == 0:
        return abs(ours) < 1e-13 and abs(published) < 1e-13
    if published < 0:
        return abs(ours - published) <= 0.1 * -published
    if published >= 1e-6:
        return published / 2 <= ours <= published * 2
    return ours > 0 and abs(math.log(ours) / math.log(published) - 1) <= 0.15


def read_published(name: str, study: str) -> pl.DataFrame:
    """Return a study's rows of `published` or of `published_extra`."""
    table = pl.read_csv(experiments_folder() / f"{name}.csv", infer_schema_length=None)
    return table.filter(pl.col("study") == study)


def _wanted(row: Row) -> tuple[object, ...]:
    """Identify a published cell, with this library's assumptions where the paper states no size."""
    swarm_size = row["swarm_size"] or (20 if row["study"] == "diversity" else 30)
    dim = row["dim"] or (2 if row["function"] == "schaffer_f6" else 30)
    setting = row["setting"] or _USUAL_SETTING.get(row["algorithm"])
    return row["algorithm"], row["function"], swarm_size, dim, row["iterations"] or 2000, setting


def _offered(row: Row) -> tuple[object, ...]:
    """Identify one of our cells in the same way."""
    setting = None
    if row["algorithm"] == "qpso_dc":
        setting = f"alpha={row['alpha_start']}:{row['alpha_end']}"
    elif row["algorithm"] == "cx_qpso":
        setting = f"p_mutation={row['p_mutation']};p_chaos={row['p_chaos']}"
    return row["algorithm"], *(row[column] for column in SIZE), setting


def compare(study: str, comparisons: list[Comparison]) -> pl.DataFrame:
    """Return the published cells that the sweep reran, with our results. The first that fits a cell counts."""
    entries: dict[object, Entry] = {}
    for comparison in comparisons:
        for entry in comparison.entries:
            if not entry.row["shift"] and not entry.row["rotation"]:
                entries.setdefault(_offered(entry.row), entry)
    published = read_published("published", study).rename({"mean": "published"})
    found = [entries.get(_wanted(row)) for row in published.iter_rows(named=True)]
    published = published.filter(pl.Series([entry is not None for entry in found]))
    ours = [
        (
            entry.row["mean"],
            entry.row["std"],
            entry.row["runs"],
            *bootstrap_interval(entry.values),
            agrees(entry.row["mean"], value),
        )
        for entry, value in zip(filter(None, found), published["published"], strict=True)
    ]
    schema = {"mean": float, "our_std": float, "our_runs": int, "mean_low": float, "mean_high": float, "agrees": bool}
    return published.hstack(pl.DataFrame(ours, schema=schema, orient="row"))


def performance_factors(grid: pl.DataFrame, column: str) -> pl.DataFrame:
    """Scale each size's means to [0, 1] over the settings, as `factor`: eqs. 13 to 15 of the chaos paper."""
    low, high = pl.col(column).min().over(SIZE), pl.col(column).max().over(SIZE)
    return grid.with_columns(factor=((pl.col(column) - low) / (high - low)).fill_nan(0))


def papers_statistics(study: str, cells: pl.DataFrame) -> pl.DataFrame:
    """Return the statistics that the paper derives from its tables: as `published`, and from our runs."""
    rows = _counts(cells)
    extra = read_published("published_extra", study)
    keys = ["statistic", "versus", *SIZE, "setting"]
    printed = {tuple(row[key] for key in keys): row["value"] for row in extra.iter_rows(named=True)}
    for row in _t_tests(study, cells) + _factors(study, cells):
        rows.append(row | {"published": printed.get(tuple(row.get(key) for key in keys))})
    text = dict.fromkeys(["statistic", "algorithm", "versus", "function"], str)
    schema = text | dict.fromkeys(SIZE[1:], int) | {"setting": str, "published": float, "ours": float}
    return pl.DataFrame(rows, schema=schema)


def _counts(cells: pl.DataFrame) -> list[Row]:
    """In how many rows of the main tables each algorithm has the best mean, and the worst. Ties count for none."""
    main = cells.filter(pl.col("setting").is_null())
    main = main.filter(pl.len().over("table", *SIZE) > 1)
    rows = []
    for statistic, extreme in (("best_count", pl.Expr.min), ("worst_count", pl.Expr.max)):
        counts = {}
        for name, column in (("published", "published"), ("ours", "mean")):
            hit = pl.col(column) == extreme(pl.col(column))
            counts[name] = (hit & (hit.sum() == 1)).over("table", *SIZE)
        table = main.with_columns(**counts).group_by("algorithm", maintain_order=True).agg(pl.col(*counts).sum())
        rows += [row | {"statistic": statistic} for row in table.iter_rows(named=True)]
    return rows


def _t_tests(study: str, cells: pl.DataFrame) -> list[Row]:
    """The papers' unpaired t-tests of their variant against each other column. Positive favours the variant."""
    if study not in ("quadratic", "linear"):
        return []
    from scipy import stats

    own = cells.filter(pl.col("algorithm") == _VARIANTS[study])
    pairs = cells.filter(pl.col("algorithm") != _VARIANTS[study]).join(own, on=["table", *SIZE], maintain_order="left")
    rows = []
    for pair in pairs.iter_rows(named=True):
        scale = max(abs(pair["mean"]), abs(pair["mean_right"]), 1e-300)
        sides = [
            (pair[f"mean{s}"] / scale, (pair[f"our_std{s}"] or 0) / scale, pair[f"our_runs{s}"]) for s in ("", "_right")
        ]
        with np.errstate(all="ignore"):
            t, p = stats.ttest_ind_from_stats(*map(np.float64, sides[0] + sides[1]))
        row = {"algorithm": _VARIANTS[study], "versus": pair["algorithm"], **{column: pair[column] for column in SIZE}}
        rows.append(row | {"statistic": "t_value", "ours": float(t)})
        if study == "linear":
            rows.append(row | {"statistic": "t_test_flag", "ours": float(np.sign(t)) if p < 0.05 else 0.0})
    return rows


def _factors(study: str, cells: pl.DataFrame) -> list[Row]:
    if study != "chaos":
        return []
    factors = performance_factors(cells.filter(pl.col("setting").is_not_null()), "mean")
    each = factors.select("algorithm", *SIZE, "setting", ours="factor", statistic=pl.lit("performance_factor"))
    sums = each.group_by("algorithm", "function", "setting", maintain_order=True).agg(pl.col("ours").sum())
    return each.to_dicts() + sums.with_columns(statistic=pl.lit("performance_factor_sum")).to_dicts()
