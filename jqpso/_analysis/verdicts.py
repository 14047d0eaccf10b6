"""Which methods are ahead: on each problem, and over all of them.

Runs of equal index and instance share a random stream, so the tests are paired.
"""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jqpso._analysis.comparisons import Comparison, Entry
from jqpso._analysis.statistics import LEVEL, critical_difference, friedman, holm, midranks, signed_rank

OUTCOMES = ("win", "tie", "loss")


class Test(NamedTuple):
    """A problem's control, or else its best method, against another. The outcome and the effect are the first's."""

    problem: str
    first: str
    other: str
    pairs: int
    p: float
    p_holm: float
    effect: float
    outcome: str
    nfev_ratio: float


def _differences(first: Entry, second: Entry) -> np.ndarray:
    """Return second minus first for the runs that both have. Two failed runs are a tie."""
    _, i, j = np.intersect1d(first.runs, second.runs, assume_unique=True, return_indices=True)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(second.values[j] - first.values[i], nan=0.0)


def rank_tests(comparison: Comparison, control: str | None) -> Iterator[Test]:
    """Test the control against each other method, with Holm's correction.

    Without one, the method with the best mean takes its place. Any method might have been that, so the
    correction is then for all pairs of methods.
    """
    entries = comparison.ranking if control is None else comparison.entries
    if (first := next((entry for entry in entries if control in (None, entry.method)), None)) is None:
        return
    pairs = [(other, gaps) for other in entries if other is not first and len(gaps := _differences(first, other))]
    results = [signed_rank(gaps) for _, gaps in pairs]
    family = len(entries) * (len(entries) - 1) // 2 if control is None else None
    adjusted = holm(np.array([p for p, _ in results]), family)
    for (other, gaps), (p, effect), p_holm in zip(pairs, results, adjusted, strict=True):
        outcome = "tie" if p_holm >= LEVEL else "win" if effect > 0 else "loss"
        ratio = first.row["nfev"] / max(other.row["nfev"], 1)
        yield Test(comparison.name, first.method, other.method, len(gaps), p, float(p_holm), effect, outcome, ratio)


@dataclasses.dataclass
class Standing:
    """The methods' ranks by their means, over the largest set of problems that had the same methods.

    Attributes:
        methods: By their mean rank, best first.
        ranks: `[problem, method]`
        p: Of Friedman's test.
    """

    comparisons: list[Comparison]
    methods: list[str]
    ranks: np.ndarray
    p: float
    critical_difference: float

    @classmethod
    def of(cls, comparisons: list[Comparison]) -> "Standing | None":
        """Rank the methods, if any problem had more than one."""
        fields = collections.defaultdict(list)
        for comparison in comparisons:
            if len(comparison.entries) > 1:
                fields[frozenset(entry.method for entry in comparison.entries)].append(comparison)
        if not fields:
            return None
        chosen = max(fields.values(), key=lambda own: (len(own), len(own[0].entries)))
        methods = [entry.method for entry in chosen[0].entries]
        means = ({entry.method: entry.row["mean"] for entry in comparison.entries} for comparison in chosen)
        ranks = np.array([midranks(np.nan_to_num([row[method] for method in methods], nan=np.inf)) for row in means])
        order = ranks.mean(0).argsort(stable=True)
        return cls(
            chosen, [methods[i] for i in order], ranks[:, order], friedman(ranks), critical_difference(*ranks.shape)
        )

    @property
    def mean_ranks(self) -> np.ndarray:
        """`[method]`"""
        return self.ranks.mean(0)

    def level_with(self, method: int) -> int:
        """Return the last method that does not differ from one. None differ unless Friedman's test says so."""
        reach = self.critical_difference if self.p < LEVEL else np.inf
        return int(self.mean_ranks.searchsorted(self.mean_ranks[method] + reach, "right")) - 1

    def count_of(self, extreme: np.ufunc) -> np.ndarray:
        """`[method]` On how many problems each is at `np.minimum` or `np.maximum`, unless all are."""
        is_extreme = self.ranks == extreme.reduce(self.ranks, 1, keepdims=True)
        return (is_extreme & ~is_extreme.all(1, keepdims=True)).sum(0)
