import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jqpso._analysis import published, statistics
from jqpso._analysis.comparisons import Comparison, Entry
from jqpso._analysis.published import SIZE
from jqpso._analysis.verdicts import Standing, rank_tests


def comparison(name="problem", **values):
    return Comparison(
        name,
        [Entry(m, {"mean": np.mean(v), "nfev": 1}, np.arange(len(v)), np.array(v, float)) for m, v in values.items()],
    )


def test_holm_on_a_worked_example():
    np.testing.assert_allclose(statistics.holm(np.array([0.01, 0.04, 0.03, 0.005])), [0.03, 0.06, 0.06, 0.02])


@given(st.integers(0, 1000), st.sampled_from([8, 20, 60, 300]))
def test_signed_ranks_equal_scipys(seed, n):
    gaps = np.random.default_rng(seed).normal(0.1, 1, n)
    p, effect = statistics.signed_rank(np.append(gaps, [0, 0]))
    assert p == pytest.approx(stats.wilcoxon(gaps, correction=True, method="exact" if n < 200 else "asymptotic").pvalue)
    assert effect == pytest.approx(4 * stats.wilcoxon(gaps, alternative="greater").statistic / (n * (n + 1)) - 1)


@given(st.lists(st.integers(-3, 3).filter(bool), min_size=2, max_size=9))
def test_with_ties_the_p_value_is_that_of_all_assignments_of_signs(gaps):
    ranks = stats.rankdata(np.abs(gaps))
    sums = np.array(list(itertools.product((-1, 1), repeat=len(gaps)))) @ ranks
    assert statistics.signed_rank(np.array(gaps))[0] == pytest.approx(
        np.mean(np.abs(sums) >= abs(np.sign(gaps) @ ranks))
    )


def test_the_tests_are_paired_and_survive_ties_and_failed_runs():
    shared = np.random.default_rng(0).normal(0, 100, 30)
    tests = rank_tests(comparison(a=shared, b=shared + 0.01, same=shared, failed=[np.inf] * 20), None)
    b, same, failed = map({test.other: test for test in tests}.get, ("b", "same", "failed"))
    assert stats.mannwhitneyu(shared, shared + 0.01).pvalue > 0.5
    assert b.p < b.p_holm < 1e-4
    assert (same.p, same.effect, same.outcome) == (1, 0, "tie")
    assert (failed.pairs, failed.effect, failed.outcome) == (20, 1, "win")


def test_a_control_is_tested_against_each_other_method_and_can_lose():
    base = np.arange(12.0)
    tests = list(rank_tests(comparison(better=base - 1, ours=base, worse=base + 1), "ours"))
    assert [(t.first, t.other, t.outcome, t.effect) for t in tests] == [
        ("ours", "better", "loss", -1),
        ("ours", "worse", "win", 1),
    ]
    assert [test.p_holm for test in tests] == [2 * 2 / 2**12] * 2


DRAWS = {
    "continuous": lambda rng, shape: rng.lognormal(0, 2, shape),
    "ties": lambda rng, shape: rng.integers(0, 3, shape),
    "mostly solved": lambda rng, shape: rng.exponential(1, shape) * (rng.random(shape) < 0.3),
}
TRIALS = 600
MOST_ALARMS = stats.binom.ppf(0.995, TRIALS, statistics.LEVEL)


@pytest.mark.parametrize("control", [None, "0"])
@pytest.mark.parametrize(("methods", "runs"), [(2, 10), (8, 25)])
@pytest.mark.parametrize("draw", DRAWS)
def test_equal_methods_are_called_different_no_more_often_than_the_level(draw, methods, runs, control):
    samples = DRAWS[draw](np.random.default_rng(0), (TRIALS, methods, runs))
    problems = (comparison(**{str(i): values for i, values in enumerate(sample)}) for sample in samples)
    assert sum(any(t.outcome != "tie" for t in rank_tests(problem, control)) for problem in problems) <= MOST_ALARMS


@pytest.mark.parametrize(("problems", "methods"), [(2, 3), (3, 4), (8, 2)])
def test_nor_are_they_over_a_few_problems(problems, methods, monkeypatch):
    monkeypatch.setattr(statistics, "_SHUFFLED_RANKS", 0)  # the fewest shuffles
    ranks = stats.rankdata(np.random.default_rng(0).integers(0, 5, (TRIALS, problems, methods)), axis=2)
    assert sum(statistics.friedman(own) < statistics.LEVEL for own in ranks) <= MOST_ALARMS


def test_friedmans_test_on_few_problems_and_on_many():
    assert statistics.friedman(np.array([[1.0, 2, 3]] * 3)) == pytest.approx(6 / 6**3, abs=0.005)
    values = np.random.default_rng(0).normal([0, 0.1, 0.2, 0.3], 1, (100, 4))
    expected = stats.friedmanchisquare(*values.T).pvalue
    assert statistics.friedman(stats.rankdata(values, axis=1)) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("methods", [2, 5, 40])
def test_the_critical_difference_follows_the_studentised_range(methods):
    q = stats.studentized_range.ppf(0.95, methods, np.inf) / 2**0.5
    assert statistics.critical_difference(24, methods) == pytest.approx(
        q * (methods * (methods + 1) / 144) ** 0.5, 1e-3
    )


def test_mean_ranks():
    standing = Standing.of([comparison(a=[1], b=[2], c=[3]), comparison(a=[1], b=[5], c=[1]), comparison(a=[9])])
    assert (standing.methods, standing.mean_ranks.tolist()) == (["a", "c", "b"], [1.25, 2.25, 2.5])
    assert (standing.count_of(np.minimum).tolist(), standing.count_of(np.maximum).tolist()) == ([2, 1, 0], [0, 1, 1])
    assert standing.level_with(0) == 2


def test_the_bootstrap_interval_is_near_the_normal_one():
    values = np.random.default_rng(0).normal(5, 2, 400)
    np.testing.assert_allclose(
        statistics.bootstrap_interval(values), stats.norm.interval(0.95, values.mean(), stats.sem(values)), atol=0.02
    )


@pytest.mark.parametrize(
    ("value", "agreeing", "not_agreeing"),
    [
        (10, [5, 20], [4.9, 20.1, 0]),
        (1e-40, [1e-45, 1e-35], [1e-47, 1e-33, -1e-40]),
        (-100, [-91, -109], [-89, -111]),
        (0, [0, 9e-14], [1e-12]),
        (1e-20, [0], [np.inf]),
        (1e-8, [], [0]),
    ],
)
def test_the_rule_of_agreement(value, agreeing, not_agreeing):
    assert [published.agrees(ours, value) for ours in agreeing + not_agreeing] == [True] * len(agreeing) + [
        False
    ] * len(not_agreeing)


def as_if_reproduced(study):
    table = published.read_published("published", study).rename({"mean": "published"})
    return table.with_columns(mean="published", our_std="std", our_runs=30)


def test_the_chaos_papers_table_4_follows_from_its_table_3():
    table = published.papers_statistics("chaos", as_if_reproduced("chaos")).filter(
        pl.col("statistic").str.starts_with("perf")
    )
    assert len(table) == 108 + 12
    np.testing.assert_allclose(table["ours"], table["published"], atol=2e-3)


def test_the_random_weight_papers_own_counts():
    table = published.papers_statistics("random_weight", as_if_reproduced("random_weight"))
    counts = {(row["statistic"], row["algorithm"]): row["published"] for row in table.iter_rows(named=True)}
    assert [counts["best_count", name] for name in ("rrqpso", "rqpso", "srqpso")] == [31, 10, 7]
    assert [counts["worst_count", name] for name in ("qpso", "srqpso")] == [26, 20]


def test_t_values_equal_those_recomputed_from_the_linear_papers_tables():
    ours = published.papers_statistics("linear", as_if_reproduced("linear")).filter(statistic="t_value")
    joined = ours.join(published.read_published("published_extra", "linear"), on=["versus", *SIZE])
    assert len(joined) == 90
    np.testing.assert_allclose(joined["ours"], joined["recomputed"], atol=2e-3, rtol=1e-3)
