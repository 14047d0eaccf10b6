"""What follows from hitting times: expected running times, and their distributions (Hansen et al., COCO, 2021)."""

import numpy as np
import polars as pl

from jqpso._analysis.comparisons import Comparison, Entry
from jqpso._functions.facts import TARGETS
from jqpso._sweep.store.results import Results, records_targets


def as_matrix(lists: pl.Series, missing: float) -> np.ndarray:
    """Return a column of one value for each target as `[run, target]`."""
    lists = lists.cast(pl.List(pl.Float64)).fill_null([missing] * len(TARGETS))
    return lists.explode().fill_null(missing).to_numpy().reshape(-1, len(TARGETS))


class Runtimes:
    """The hitting times of a sweep.

    Attributes:
        comparisons: Those whose runs recorded them, with only the methods that did.
    """

    def __init__(self, results: Results, comparisons: list[Comparison]) -> None:
        runs = results.runs("hits", "nfev")
        self._hits, self._nfev = as_matrix(runs["hits"], np.inf), runs["nfev"].to_numpy()
        self.comparisons = [
            Comparison(c.name, entries, c.problem, c.is_of_errors)
            for c in comparisons
            if (entries := [entry for entry in c.entries if records_targets(entry.row)])
        ]

    def expected(self, entry: Entry) -> tuple[np.ndarray, np.ndarray]:
        """`[target]` The evaluations that all runs spent before they hit it, over the successes; and the successes."""
        hits = self._hits[entry.places]
        successes = np.isfinite(hits).sum(0)
        with np.errstate(divide="ignore"):
            return np.minimum(hits, self._nfev[entry.places, None]).sum(0) / successes, successes

    def ecdf(self, entries: list[Entry]) -> tuple[np.ndarray, np.ndarray]:
        """Return evaluations per variable up to a method's budget, and the share of its runs' targets reached by each.

        Each entry's problem counts alike.
        """
        dims, most = [entry.row["dim"] for entry in entries], max(entry.row["dim"] for entry in entries)
        last = max(self._nfev[entry.places].max() * most / dim for entry, dim in zip(entries, dims, strict=True))
        evaluations = np.unique(np.geomspace(1, last, 200).round()) / most
        hits = (np.sort(self._hits[entry.places], None) / dim for entry, dim in zip(entries, dims, strict=True))
        return evaluations, np.mean([own.searchsorted(evaluations, "right") / len(own) for own in hits], 0)

    def table(self) -> pl.DataFrame:
        """Return a row for each problem, method and target."""
        entries = [(comparison, entry) for comparison in self.comparisons for entry in comparison.entries]
        ert, successes = np.concatenate([self.expected(entry) for _, entry in entries], 1)
        rows = [
            (c.name, c.settings["function"], c.settings["dim"], e.method, len(e.runs), e.row["nfev"])
            for c, e in entries
        ]
        names = pl.DataFrame(rows, ["problem", "function", "dim", "method", "runs", "nfev"], orient="row")
        table = names[np.repeat(np.arange(len(entries)), len(TARGETS))]
        table = table.with_columns(target=np.tile(TARGETS, len(entries)), ert=ert, successes=successes.astype(int))
        return table.with_columns(success_rate=pl.col("successes") / pl.col("runs"))
