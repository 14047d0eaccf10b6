"""A pure function is compiled, with its data as they are now."""

import functools
import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.ode import odeint
from jax.extend.core import jaxpr_as_fun

from jqpso._problem.tracing.trace import trace
from jqpso._problem.tracing.trigonometry import vectorise_trigonometry
from jqpso._problem.variables.layout import Layout

from tracing import LINE, guarded, solve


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


@pytest.mark.slow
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


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e3, 1e6, 1e18])
def test_a_users_sines_and_their_slopes_are_right_but_for_rounding(x64, scale):
    x = np.append(np.random.default_rng(0).uniform(-scale, scale, 9_998), [0, np.pi])
    traced = trace(lambda x: (jnp.sin(x), jax.jit(lambda x: jnp.cos(x))(x)), (), Layout.flat(len(x)), np.float64).traced
    assert str(jax.make_jaxpr(traced)(x)).count("jqpso_") == 2
    values, slopes = jax.jit(lambda x: jax.jvp(traced, (x,), (np.ones(len(x)),)))(x)
    np.testing.assert_array_max_ulp([values[0], slopes[1]], [np.sin(x), -np.sin(x)], maxulp=3)
    np.testing.assert_allclose([values[1], slopes[0]], [np.cos(x)] * 2, rtol=0, atol=4e-16)


def test_a_users_sines_stay_between_minus_one_and_one_and_reach_both(x64):
    x = (np.pi / 2 * np.arange(-8, 9)[:, None] + np.linspace(-1e-7, 1e-7, 2001)).ravel()
    program = vectorise_trigonometry(jax.make_jaxpr(lambda x: (jnp.sin(x), jnp.cos(x)))(x))
    sines, cosines = jax.jit(jaxpr_as_fun(program))(x)
    assert (sines.min(), sines.max(), cosines.min(), cosines.max()) == (-1, 1, -1, 1)
    assert (cosines[np.abs(x) < 5e-9] == 1).all()


def test_a_users_sine_keeps_the_sign_of_zero(x64):
    zeros = np.resize([0.0, -0.0], 32)
    program = vectorise_trigonometry(jax.make_jaxpr(jnp.sin)(zeros))
    np.testing.assert_array_equal(np.signbit(jax.jit(jaxpr_as_fun(program))(zeros)[0]), np.signbit(zeros))
