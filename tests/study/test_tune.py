import tomllib

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jqpso
from jqpso._analysis.statistics import behind_the_best
from jqpso._study.race import Race, least_budget
from jqpso._sweep.spec.space import Space
from jqpso._sweep.store import writer

from helpers import cli, spec

ALPHA = {"alpha_start": {"low": 0.2, "high": 3}}
TASK = spec(
    function=["sphere", "rastrigin"], boundary=["midpoint", "reflect"], alpha_end={"low": 0.1, "high": 1}, **ALPHA
)


def stored(folder):
    return sum(len(pl.read_parquet(part)) for part in folder.rglob("*.parquet"))


def simulated(space, seed, cost):
    """A race in which a run's value is a known cost, plus noise."""

    def evaluate(blocks):
        noise = (np.random.default_rng([seed, abs(hash(c))]).normal(size=n) for c, n in blocks.items())
        return {c: cost(*c) + own for c, own in zip(blocks, noise, strict=True)}

    return Race(space, evaluate, np.random.default_rng(seed))


def test_a_race_finds_a_known_optimum_through_noise():
    space = Space(spec(alpha_start={"low": 0, "high": 1}, alpha_end={"low": 1e-4, "high": 1, "scale": "log"}), None)
    races = (
        simulated(space, seed, lambda a, b: 40 * (a - 0.3) ** 2 + 2.5 * (np.log10(b) + 3) ** 2) for seed in range(8)
    )
    a, b = np.transpose([race.winner(800) for race in races])
    assert np.hypot(a - 0.3, (np.log10(b) + 3) / 4).max() < (0.05 / np.pi) ** 0.5  # the best 5% of the square


@settings(max_examples=40)
@given(st.integers(0, 400), st.integers(1, 9), st.sampled_from([ALPHA["alpha_start"], [0.5, 1.0]]), st.floats(0, 9))
def test_the_budget_is_never_exceeded(more, problems, option, slope):
    race = simulated(Space(spec(dim=range(1, problems + 1), alpha_start=option), None), more, lambda a: slope * a)
    assert race.winner(budget := least_budget(problems) + more) in race.values
    assert race.spent <= budget


def test_with_two_candidates_the_rule_is_a_paired_t_test_of_ranks():
    for wins in range(11):
        ranks = np.array([[1, 2]] * wins + [[2, 1]] * (11 - wins), float)
        assert behind_the_best(ranks).any() == (not wins or stats.ttest_rel(*ranks.T).pvalue < 0.05)


@pytest.mark.slow
def test_a_killed_tuning_carries_on_to_the_same_answer_and_compiles_nothing(tmp_path, monkeypatch, compilations):
    whole, flushes, flush = jqpso.tune(TASK, budget=300), [], writer.Writer.flush

    def killed(self):
        flushes.append(self)
        if len(flushes) == 3:
            raise KeyboardInterrupt
        flush(self)

    compilations.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer.Writer, "flush", killed)
        jqpso.tune(TASK, tmp_path, budget=300)
    assert "not finished" in cli("report", tmp_path).stderr
    resumed = jqpso.tune(TASK, tmp_path, budget=300)
    assert not compilations
    assert (resumed.best, resumed.verdict) == (whole.best, whole.verdict)
    assert 280 < stored(tmp_path) == resumed.runs <= 300
    assert len(jqpso.load(tmp_path)) == resumed.candidates["runs"].sum()

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert resumed.verdict in page
    assert page.count("<figure") == 2
    assert resumed.method in cli("report", tmp_path).stdout
    pasted = jqpso.sweep(spec(algorithm=None, swarm_size=None, **tomllib.loads(resumed.method)))
    assert pasted.select(*resumed.best).row(0, named=True) == resumed.best


def test_the_verdict_is_honest_and_rests_on_fresh_seeds(tmp_path, without_report):
    tuned = jqpso.tune(spec(alpha_start={"low": 8, "high": 9}, alpha_end={"low": 8, "high": 9}), tmp_path, budget=200)
    assert not tuned.is_better
    assert "significantly worse" in tuned.verdict
    raced, confirmed = (jqpso.load(folder).filter(**tuned.best) for folder in (tmp_path, tmp_path / "confirmation"))
    assert len(confirmed) == 12
    assert not set(raced["fun"]) & set(confirmed["fun"])


@pytest.mark.slow
def test_the_verdict_owns_up_to_runs_without_a_value():
    tuned = jqpso.tune(spec(function=lambda x: np.nan * x.sum(), lower=-1, upper=1, **ALPHA), budget=60)
    assert not tuned.is_better
    assert "8 of the winner's 8 runs saw no finite value" in tuned.verdict


def variant(pull, **options):
    return jqpso.qpso(alpha=pull, **options)


def test_a_users_algorithm_and_an_integer(tmp_path):
    grid = {"algorithm": variant, "pull": {"low": 0.1, "high": 9}, "swarm_size": {"low": 4, "high": 6}}
    tuned = jqpso.tune(spec(**grid, iterations=None, max_evaluations=120), budget=200)
    assert tuned.is_better  # than the middle of the interval, since `pull` has no default
    assert tuned.best["pull"] < 1.5
    assert set(tuned.candidates["swarm_size"]) == {4, 5, 6}


@pytest.mark.slow
def test_the_command(tmp_path):
    text = '[[grid]]\nalgorithm = "qpso"\nfunction = "sphere"\ndim = 3\niterations = 20\nalpha_end = [0.4, 3.0]\n'
    (tmp_path / "spec.toml").write_text(text)
    done = cli("tune", "spec.toml", "--out", "out", "--budget", 60, cwd=tmp_path)
    assert 'method = [{ algorithm = "qpso", alpha_end = 0.4 }]' in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("grid", "budget", "message"),
    [
        (ALPHA, 20, "too small.*at least 52"),
        (ALPHA, 10**8, "250,000 cells"),
        ({}, 100, "nothing to tune"),
        ({"alpha_start": [0.5]}, 100, "nothing to tune"),
        ({"alpha_start": {"low": 1, "high": 0.5}}, 100, "interval of alpha_start is empty"),
        ({"order": {"low": 1.2, "high": 1.8, "scale": "integer"}}, 100, "interval of order is empty"),
        ({"alpha_start": {"low": 0, "high": 1, "scale": "log"}}, 100, "must be positive"),
        ({"alpha_start": {"low": 0, "hihg": 1}}, 100, "Did you mean 'high'"),
        ({"alpha_start": {"low": -1, "high": 1}}, 100, "alpha_start must be finite and at least 0"),
        ({"alpha_strat": {"low": 0, "high": 1}}, 100, "Did you mean 'alpha_start'"),
        ({"p_chaos": {"low": 0, "high": 1}}, 100, "Unknown option of qpso 'p_chaos'"),
        ({"boundary": ["clip", "reflct"]}, 100, "Did you mean 'reflect'"),
        ({"swarm_size": {"low": 4, "high": 40}}, 100, "give max_evaluations"),
        ({"dim": {"low": 2, "high": 9}}, 100, "part of the problem"),
        (ALPHA | {"algorithm": ["qpso", "rqpso"]}, 100, "one algorithm"),
    ],
)
def test_bad_input_is_named_before_any_work(tmp_path, grid, budget, message):
    with pytest.raises(ValueError, match=message):
        jqpso.tune(spec(**grid), tmp_path / "out", budget=budget)
    assert not (tmp_path / "out").exists()


def test_candidates_that_the_algorithm_refuses_are_not_drawn():
    space = Space(spec(algorithm="pso_constriction", c1={"low": 1, "high": 3}, c2={"low": 1, "high": 3}), None)
    drawn = space.draw(20, np.random.default_rng(0), [], 0, ())
    assert len(drawn) == 20
    assert min(map(sum, drawn)) >= 4


@pytest.mark.slow
def test_an_interrupted_overwrite_carries_on(tmp_path, monkeypatch, without_report):
    def killed(self):
        raise KeyboardInterrupt

    jqpso.tune(spec(**ALPHA), tmp_path, budget=60)
    other = spec(**ALPHA) | {"seed": 1}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer.Writer, "flush", killed)
        jqpso.tune(other, tmp_path, budget=60, overwrite=True)
    assert jqpso.tune(other, tmp_path, budget=60).verdict == jqpso.tune(other, budget=60).verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--budget", "2e9"], "at most 1,000,000,000"), (["--budget", 99, "--scheduler", "lost.json"], "file lost.json")],
)
def test_the_command_names_bad_input(tmp_path, arguments, message):
    assert message in cli("tune", "my_tuning", *arguments, cwd=tmp_path).stderr
