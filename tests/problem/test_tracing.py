"""The user's function is the truth: what is traced, what is called from Python, and what the user is told."""

import contextlib
import functools
import itertools
import math
import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint

import jqpso
from jqpso._problem.tracing.trace import trace
from jqpso._problem.variables.layout import Layout

LINE = [(-10, 10)]
QUICK = {"algorithm": jqpso.qpso(order="synchronous"), "swarm_size": 20, "iterations": 60}


def solve(fun, bounds=LINE, says=None, **options):
    """Minimise, with exactly one warning that matches `says`, or with none."""
    with warnings.catch_warnings(record=True, action="always") as said:
        result = jqpso.minimize(fun, bounds, **QUICK | options)
    assert len(said) == (says is not None), [str(warning.message) for warning in said]
    for warning in said:
        assert says in str(warning.message)
        assert "jqpso.host(fun) silences" in str(warning.message)
        assert warning.filename == __file__
    return result


def is_real(x):
    return not isinstance(x, jax.core.Tracer)


def guarded(fun, penalty=1e10):
    def loss(x):
        try:
            return fun(x)
        except Exception:
            return penalty

    return loss


def assigns(x):
    x[0] -= 2
    return x[0] ** 2


def insists(x):
    if not isinstance(x, np.ndarray):
        raise ValueError("an array, please")
    return (x[0] - 2) ** 2


def suppresses(x):
    with contextlib.suppress(TypeError):
        return (float(x[0]) - 2) ** 2
    return 1e10


@pytest.mark.parametrize(
    ("fun", "says"),
    [
        (guarded(lambda x: math.fabs(x[0] - 2)), "caught the ConcretizationTypeError"),
        (guarded(assigns), "caught the TypeError"),
        (guarded(insists), "caught the ValueError"),
        (suppresses, "caught the ConcretizationTypeError"),
        # Only a hundredth of the box has a value, so that calls at a few points would all meet the penalty.
        (guarded(lambda x: -math.sqrt(0.01 - (x[0] - 2) ** 2)), "caught the ConcretizationTypeError"),
        (lambda x: (x[0] - (2 if is_real(x) else 5)) ** 2, "but its trace gives"),
        (lambda x: (x[0] - 2) ** 2 + 1e-9 * np.random.default_rng().random(), "does not repeat itself"),
        (lambda x: (x[0] - 2) ** 2 + (random.random() < 1e-9), "draws random numbers"),
    ],
)
def test_a_trace_that_is_not_the_function_is_not_searched(fun, says):
    result = solve(fun, says=says, x0=[2.05])
    assert result.success
    assert result.x[0] == pytest.approx(2, abs=1e-3)


def test_a_failure_in_a_part_of_the_box_is_seen():
    def loss(x):
        with np.errstate(invalid="raise"):
            try:
                return (x[0] + 8) ** 0.5
            except FloatingPointError:
                return -1.0

    assert solve(loss, says="but its trace gives nan").fun == -1


def lured(x):
    """Its trace has a deep well, too narrow for the check before the search."""
    return (x[0] - 2) ** 2 - (0 if is_real(x) else 5 * (abs(x[0] - 2.001) < 0.01))


@pytest.mark.parametrize("runs", [None, 9])
def test_a_result_that_belies_the_trace_is_searched_for_again(runs):
    calls = []
    options = {"says": "but its trace gives -", "max_evaluations": 900, "iterations": None, "runs": runs}
    result = solve(lambda x: (is_real(x) and calls.append(x[0])) or lured(x), **options)
    np.testing.assert_array_equal(result.fun, (result.x[..., 0] - 2) ** 2)
    assert np.all(result.success & (result.fun < 1e-8))
    assert len(calls) == np.sum(result.nfev) == 900 * (runs or 1)
    assert -10 <= min(calls) <= max(calls) <= 10


def test_without_a_second_search_a_belied_result_is_no_success():
    result = solve(lured, says="but its trace gives", callback=lambda result: result.nit == 30)
    assert not result.success
    assert math.isnan(result.fun)
    assert "disagrees with the trace" in result.message


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 9, 50])
def test_checks_never_take_the_function_past_its_budget(budget):
    calls = []
    fun = lambda x: (x[0] - 2) ** 2 + (is_real(x) and not calls.append(x))  # noqa: E731
    result = solve(fun, says="but its trace gives", max_evaluations=budget)
    assert len(calls) <= budget
    assert result.success == (budget > 1)
    assert budget == 1 or result.fun == (result.x[0] - 2) ** 2 + 1


def test_checks_are_few_and_at_feasible_whole_points():
    calls = []
    fun = lambda x: (is_real(x) and calls.append(x)) or jnp.sum((x - 0.4) ** 2)  # noqa: E731
    solve(fun, LINE * 2, constraints=lambda x: x[1] - 1, integrality=[True, False])
    assert 2 < len(calls) < 10
    assert all(x[0] == round(x[0]) and abs(x[0]) <= 10 and -10 <= x[1] <= 1 for x in calls)


class Noisy:
    key = jax.random.key(0)

    def __call__(self, x):
        self.key, key = jax.random.split(self.key)
        return x.at[0].add(-2)[0] ** 2 + 1e3 + jax.random.normal(key)


def test_noise_from_a_key_that_the_function_keeps():
    assert 990 < solve(Noisy(), says="does not repeat itself").fun < 1e3 - 2


def test_a_log_and_a_tally_in_args_are_complete():
    log, tally = [], {"calls": 0}

    def counts(x, tally):
        tally["calls"] += 1
        return x[0] ** 2

    result = solve(lambda x: log.append({"fun": x[0] ** 2}) or x[0] ** 2, says="as in a log")
    assert sum(is_real(entry["fun"]) for entry in log) == result.nfev
    assert solve(counts, args=(tally,), says="changes its args").nfev == tally["calls"]


def test_a_placeholder_in_the_functions_own_sums_is_explained():
    state = {"total": 0.0}

    def loss(x):
        state["total"] += x[0] ** 2
        return x[0] ** 2

    with pytest.raises(jax.errors.UnexpectedTracerError, match=r"wrap it in jqpso\.host"):
        solve(loss)


def test_what_a_function_reads_is_read_as_it_is_now(tmp_path, compilations):
    matrix, table, array = scipy.sparse.csr_array([[1.0]]), pd.DataFrame({"y": [1.0]}), np.ones(1)
    funs = [
        lambda x: jnp.sum((x - np.loadtxt(tmp_path / "data", ndmin=1)) ** 2),
        lambda x: jnp.sum((x - matrix.toarray()[0]) ** 2),
        lambda x: jnp.sum((x - table.y.to_numpy()) ** 2),
        lambda x: jnp.sum((x - jnp.sqrt(array**2)) ** 2 / array),
    ]
    for centre in (1.0, 5.0):
        np.savetxt(tmp_path / "data", [centre])
        matrix.data[:] = table.loc[0, "y"] = array[:] = centre
        compilations.clear()
        assert [solve(fun).x[0] for fun in funs] == pytest.approx([centre] * 4, abs=1e-3)
    assert not compilations


def test_an_array_serves_in_both_precisions_and_may_change_between():
    data = np.ones(1)
    for centre, dtype in enumerate(["float64", "float32", "float32", "float64"]):
        data[:] = centre
        assert solve(lambda x: jnp.sum((x - data) ** 2), dtype=dtype).x[0] == pytest.approx(centre, abs=1e-3)


def test_programs_that_differ_only_deep_inside_do_not_answer_for_each_other():
    def nested(centre):
        data = np.array([centre])
        return jax.jit(lambda x: jnp.sum((x - data) ** 2))

    def with_a_rule(centre):
        fun = jax.custom_jvp(lambda x: jnp.sum((x - 3) ** 2))
        fun.defjvp(lambda x, dx: (fun(*x), jnp.sum(2 * (x[0] - centre) * dx[0])))
        return fun

    assert [solve(nested(centre)).x[0] for centre in (1.0, 5.0)] == pytest.approx([1, 5], abs=1e-3)
    first, again, other = (trace(with_a_rule(c), (), Layout.flat(1), np.float32).traced.program for c in (3, 3, 4))
    assert first == again != other


class Lazy:
    @functools.cached_property
    def data(self):
        return jnp.arange(3.0) + 1

    def __call__(self, x):
        return jnp.sum((x[0] - self.data) ** 2)


def looks_up(x, settings={}):  # noqa: B006
    try:
        centre = settings["centre"]
    except KeyError:
        centre = 2
    return (x[0] - centre) ** 2


TIMES = np.linspace(0, 1, 4)
PURE = {
    "a cached array": Lazy(),
    "a guard that never acts": guarded(lambda x: jnp.sum((x - 2) ** 2)),
    "a guard about a method of JAX's": guarded(lambda x: x.at[0].add(-2)[0] ** 2),
    "an exception of its own": looks_up,
    "a traced index": lambda x: jax.lax.fori_loop(0, 1, lambda i, total: total + (x[i] - 2) ** 2, 0.0),
    "a custom derivative": lambda x: jax.nn.softplus(x[0] - 2) + jax.nn.softplus(2 - x[0]),
    "a differential equation": lambda x: jnp.sum((odeint(lambda y, t: x[0], 0.0, TIMES) - 2 * TIMES) ** 2),
    "cancellation": lambda x: 1e6 * (x[0] * x[0] - 4 * x[0] + 4),
    "no value in a part": lambda x: (x[0] ** 0.5 - 2**0.5) ** 2,
    "coarse numbers": lambda x: jnp.sum(jnp.cosh((x - 2).astype(jnp.float32) / 3)) + (x[0] - 2) ** 2,
    "a list of one": lambda x: [(x[0] - 2) ** 2],
}


@pytest.mark.parametrize("fun", PURE.values(), ids=PURE)
def test_a_pure_function_is_compiled_without_a_word(fun):
    calls = itertools.count()
    assert solve(lambda x: (next(calls), fun(x))[1]).x[0] == pytest.approx(2, abs=1e-2)
    assert next(calls) < 20


def test_another_threads_random_numbers_are_not_the_functions():
    def loss(x):
        with ThreadPoolExecutor(1) as other:
            other.submit(random.random)
        return (x[0] - 2) ** 2

    assert solve(loss).x[0] == pytest.approx(2, abs=1e-3)


def test_a_short_loop_compiles_nothing_the_second_time(compilations):
    for _ in range(2):
        compilations.clear()
        solve(lambda x: jax.lax.scan(lambda y, t: (y + (x[0] - t) ** 2, None), 0.0, TIMES)[0])
    assert not compilations


def test_a_result_at_a_cliff_is_on_its_low_side(x64):
    def loss(x):
        return jnp.where(x[0] / 3 + x[0] * x[0] * 0.7 > 1.3, 1e9, -x[0])

    result = solve(loss, [(0, 10)], runs=32, iterations=300)
    np.testing.assert_allclose([loss(x) for x in result.x], result.fun, rtol=1e-12)
    np.testing.assert_allclose(result.x[:, 0], np.roots([0.7, 1 / 3, -1.3]).max())


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] + x[2],
        lambda x: jnp.exp(x)[2],
        lambda x: jnp.exp(x)[-3],
        lambda x: jnp.exp(x)[np.array([0, 2])].sum(),
        lambda x: sum(x[i] for i in jnp.arange(3)),
    ],
)
def test_an_index_past_the_end_is_an_error(fun):
    with pytest.raises(IndexError, match="out of bounds"):
        solve(fun, LINE * 2)


def test_a_clash_of_precisions_says_what_to_change():
    start = jnp.ones(())

    def loss(x):
        return (jax.lax.scan(lambda y, _: (y * x[0], None), start, length=3)[0] - 8) ** 2

    with pytest.raises(TypeError, match="dtype='float32'"):
        solve(loss)
    assert solve(loss, dtype="float32").x[0] == pytest.approx(2, abs=1e-3)


def test_inside_jit_a_hidden_failure_is_an_error():
    with pytest.raises(TypeError, match=r"must be traced.*caught the ConcretizationTypeError"):
        jax.jit(lambda seed: jqpso.minimize(suppresses, LINE, seed=seed).x)(0)


@pytest.mark.parametrize(
    ("constraint", "says"),
    [
        (guarded(lambda x: 4 - math.fabs(x[0]), -1.0), "Constraint 0 has to be called from Python"),
        (lambda x: (4 if is_real(x) else 3) - abs(x[0]), "but its trace gives"),
        (lambda x: 4 - abs(x[0]) - (not is_real(x)) * (abs(x[0] - 3.99) < 0.02), "but its trace gives"),
        (jqpso.host(lambda x: [4 - math.fabs(x[0]), np.ma.array(-1.0, mask=x[0] < 0)]), None),
    ],
)
def test_a_constraint_is_the_truth_too(constraint, says):
    result = solve(lambda x: (x[0] - 1) ** 2, constraints=constraint, says=says)
    assert result.success
    assert 4 <= result.x[0] < 4.001


def test_ask_tell_owns_up_to_a_constraint_that_belies_its_trace():
    solver = jqpso.AskTell(LINE, constraints=lambda x: 4 - x[0] - (not is_real(x)) * (abs(x[0] - 3.99) < 0.02), **QUICK)
    while not solver.done:
        solver.tell(solver.ask()[:, 0])
    with pytest.warns(UserWarning, match="but its trace gives"):
        assert not solver.result().success
    assert not solver.result().success


STEPS = {
    "plain": lambda x, data: x - data,
    "math": lambda x, data: math.fsum([x[0], -data[0]]) * np.ones(1),
    "branch": lambda x, data: x - data if x[0] > -3 else data - x,
    "by type": lambda x, data: x - data * (1 + is_real(x)),
    "by type, in a corner": lambda x, data: (x - data) * (1 - (not is_real(x)) * (abs(x - data - 0.01) < 0.005)),
    "root": lambda x, data: (x + 5) ** 0.5 - (data + 5) ** 0.5,
}


@given(
    step=st.sampled_from(list(STEPS)),
    guard=st.sampled_from([None, 1e10, -1.0]),
    state=st.sampled_from(["none", "count", "log", "drift"]),
    in_args=st.booleans(),
    centres=st.lists(st.floats(-4, 4), min_size=2, max_size=2),
    seed=st.integers(0, 99),
)
def test_fun_is_the_function_at_x_or_the_user_is_told(step, guard, state, in_args, centres, seed):
    data, log = np.zeros(1), []

    def loss(x, *args):
        log.append(x if state == "log" else None)
        try:
            with np.errstate(invalid="ignore" if guard is None else "raise"):
                return (STEPS[step](x, *args or [data]) ** 2).sum() + (state == "drift") * len(log)
        except Exception:
            if guard is None:
                raise
            return guard

    for data[0] in centres:
        args = (data,) * in_args
        with warnings.catch_warnings(record=True, action="always") as said:
            result = jqpso.minimize(loss, LINE, args, seed=seed, **QUICK | {"iterations": 30})
        assert len(said) <= 1
        assert result.success
        if state == "drift":
            assert said
        else:
            assert result.fun == pytest.approx(loss(result.x, *args), rel=1e-9, abs=1e-11)
            assert not said or step != "plain" or state == "log"


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e3, 1e6, 1e18])
def test_a_users_sines_and_their_slopes_stay_within_two_ulps(x64, scale):
    x = np.append(np.random.default_rng(0).uniform(-scale, scale, 9_998), [0, np.pi])
    traced = trace(lambda x: (jnp.sin(x), jax.jit(lambda x: jnp.cos(x))(x)), (), Layout.flat(len(x)), np.float64).traced
    assert str(jax.make_jaxpr(traced)(x)).count("jqpso_") == 2
    values, slopes = jax.jit(lambda x: jax.jvp(traced, (x,), (np.ones(len(x)),)))(x)
    np.testing.assert_array_max_ulp([*values, *slopes], [np.sin(x), np.cos(x), np.cos(x), -np.sin(x)], maxulp=2)
