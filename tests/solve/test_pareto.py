"""`pareto`. Most tests have two variables and two objectives, and so share their compilations."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jqpso
from jqpso import parts

BOUNDS, BUDGET = [(-5, 5)] * 2, {"max_evaluations": 2000}


def bowls(x, other=2.0):
    """The front is the line from the origin to the other centre."""
    return [(x**2).sum(), ((x - other) ** 2).sum()]


def is_true_front(front, fun=bowls):
    np.testing.assert_allclose(front.fun, [fun(x) for x in front.x], 1e-9, 1e-12)
    return front.success and front.size == len(front.x) and moocore.is_nondominated(front.fun).all()


@pytest.mark.parametrize("algorithm", ["mo_qpso", pytest.param("nsga2", marks=pytest.mark.slow)])
def test_the_front_of_two_bowls_is_the_line_between_them(algorithm):
    front = jqpso.pareto(bowls, BOUNDS, algorithm=algorithm, **BUDGET)
    assert is_true_front(front)
    assert (front.size, front.nfev) == (100, 2000)
    assert (np.diff(front.fun[:, 0]) > 0).all()
    assert np.sqrt(front.fun).sum(1).mean() == pytest.approx(np.sqrt(8), rel=5e-3)
    assert np.diff(np.sqrt(front.fun[:, 0]), prepend=0, append=np.sqrt(8)).max() < 0.25
    assert "size: 100" in repr(front)


def test_python_gives_the_same_front_and_every_call_is_counted():
    calls = []
    hosted = jqpso.host(lambda x: calls.append(x) or bowls(x))
    front = jqpso.pareto(hosted, BOUNDS, objectives=2, **BUDGET)
    np.testing.assert_allclose(front.fun, jqpso.pareto(bowls, BOUNDS, **BUDGET).fun, 1e-7, 1e-12)
    assert len(calls) == front.nfev == 2000
    rows = jqpso.host(lambda x: calls.extend(x) or np.array([bowls(row) for row in x]), vectorized=True)
    assert jqpso.pareto(rows, BOUNDS, **BUDGET).nfev == len(calls) - 2000 == 2000


@pytest.mark.slow
def test_each_run_of_a_batch_is_a_front_and_some_objectives_may_be_maximised():
    fronts = jqpso.pareto(
        lambda x: jnp.array([1, -1]) * jnp.array(bowls(x)), BOUNDS, maximize=[False, True], runs=9, **BUDGET
    )
    assert fronts.success.all()
    assert fronts.fun.shape == (9, 100, 2)
    assert len(np.unique(fronts.fun[:, 50, 0])) == 9
    np.testing.assert_allclose(fronts.fun[0] * [1, -1], jqpso.pareto(bowls, BOUNDS, **BUDGET).fun, 1e-6, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda fun: fun, jqpso.host])
def test_a_constraint_cuts_the_front_and_may_leave_none(wrap):
    def solve(least):
        return jqpso.pareto(
            bowls, BOUNDS, constraints={"type": "ineq", "fun": wrap(lambda x, a: x[0] - a), "args": (least,)}, **BUDGET
        )

    assert is_true_front(front := solve(1.0))
    assert 1 <= front.x[:, 0].min() < 1.05
    empty = solve(7.0)
    assert (empty.success, empty.x.shape, empty.fun.shape) == (False, (0, 2), (0, 2))
    assert "no feasible point" in empty.message
    assert empty.maxcv == pytest.approx(2)


def test_points_without_a_value_are_left_out():
    def partly(x):
        return [np.nan if x[0] < 1 else bowls(x)[0], -np.inf if x[1] > 1.5 else bowls(x)[1]]

    front = jqpso.pareto(jqpso.host(partly), BOUNDS, **BUDGET)
    assert is_true_front(front)
    assert (front.x[:, 0] >= 1).all() and (front.x[:, 1] <= 1.5).all()
    nothing = jqpso.pareto(jqpso.host(lambda x: [1.0, np.nan]), BOUNDS, **BUDGET)
    assert (nothing.success, nothing.size) == (False, 0)
    assert "NaN" in nothing.message


def test_a_single_nan_stands_for_a_failed_call():
    fails = jqpso.host(lambda x: bowls(x) if x[0] < 1 else np.nan)
    assert is_true_front(front := jqpso.pareto(fails, BOUNDS, objectives=2, **BUDGET))
    assert 0.95 < front.x[:, 0].max() < 1
    with pytest.raises(ValueError, match="objectives=2"):
        jqpso.pareto(fails, BOUNDS, x0=[2, 2])


@pytest.mark.slow
def test_python_is_called_once_for_each_set_of_bits(tmp_path):
    attempts, calls, path = [], [], tmp_path / "front.npz"

    def fun(bits):
        attempts.append(bits)
        if len(attempts) == 61:
            raise KeyboardInterrupt
        calls.append(bits.tobytes())
        return bits.sum(), ~bits @ np.arange(1, 9)

    with pytest.raises(KeyboardInterrupt):
        jqpso.pareto(jqpso.host(fun), jqpso.Binary(8), objectives=2, checkpoint=path, **BUDGET)
    front = jqpso.pareto(jqpso.host(fun), jqpso.Binary(8), objectives=2, checkpoint=path, **BUDGET)
    assert front.fun.tolist() == [[k, (8 - k) * (9 - k) / 2] for k in range(9)]
    assert len(set(calls)) == front.nfev >= len(calls) - 5  # which show the function to be the same


@pytest.mark.parametrize("wrap", [jqpso.host, pytest.param(lambda fun: fun, marks=pytest.mark.slow)])
def test_objectives_that_agree_have_a_front_of_one_point(wrap):
    front = jqpso.pareto(wrap(lambda x: [x @ x, 1]), BOUNDS, **BUDGET)
    assert front.size == 1
    assert front.fun[0, 0] < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jqpso.pareto(lambda x: x @ x, BOUNDS), "use jqpso.minimize"),
        (lambda: jqpso.pareto(jqpso.functions.sphere, BOUNDS), "use jqpso.minimize"),
        (lambda: jqpso.pareto(bowls, BOUNDS, objectives=3), "returned 2 values, but there are 3"),
        (lambda: jqpso.pareto(jqpso.host(lambda x: [1.0] * (2 + (x[0] < -4))), BOUNDS, **BUDGET), "returned 3 values"),
        (lambda: jqpso.pareto(jqpso.host(bowls), BOUNDS, max_evaluations=1), "Give objectives"),
        (lambda: jqpso.pareto(bowls, BOUNDS, maximize=[True]), "1 flags, but there are 2"),
        (lambda: jqpso.pareto(bowls, BOUNDS, algorithm="qpso"), "use mo_qpso or nsga2"),
        (lambda: jqpso.minimize(bowls, BOUNDS), "jqpso.pareto"),
        (lambda: jqpso.minimize(jqpso.host(bowls), BOUNDS), "jqpso.pareto"),
        (lambda: jqpso.minimize(jqpso.functions.zdt(1), [(0, 1)] * 3), "jqpso.pareto"),
        (lambda: jqpso.minimize(lambda x: x @ x, BOUNDS, algorithm="nsga2"), "jqpso.pareto"),
        (lambda: jqpso.AskTell(BOUNDS, algorithm="mo_qpso"), "jqpso.pareto"),
        (lambda: jqpso.init(jqpso.mo_qpso(), jqpso.Box(0, 1, 2), jax.random.key(0)), "jqpso.pareto"),
    ],
)
def test_the_wrong_number_of_objectives_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_ctrl_c_leaves_the_front_so_far_and_the_checkpoint_carries_on(tmp_path):
    attempts, seen, path = [], [], tmp_path / "front.npz"

    def fun(x):
        attempts.append(x)
        if len(attempts) == 521:
            raise KeyboardInterrupt
        seen.append(bowls(x))
        return seen[-1]

    with pytest.raises(KeyboardInterrupt) as raised:
        jqpso.pareto(jqpso.host(fun), BOUNDS, objectives=2, checkpoint=path, **BUDGET)
    assert (raised.value.result.nfev, raised.value.result.success) == (520, False)
    np.testing.assert_array_equal(raised.value.result.fun, np.unique(moocore.filter_dominated(np.array(seen)), axis=0))
    front = jqpso.pareto(jqpso.host(fun), BOUNDS, objectives=2, checkpoint=path, **BUDGET)
    assert 2000 <= len(seen) <= 2005  # with the calls that show the function to be the same
    np.testing.assert_array_equal(front.fun, jqpso.pareto(jqpso.host(bowls), BOUNDS, objectives=2, **BUDGET).fun)
    with pytest.raises(ValueError, match="has changed"):
        jqpso.pareto(jqpso.host(lambda x: bowls(x, 3.0)), BOUNDS, objectives=2, checkpoint=path, **BUDGET)


def test_a_callback_sees_fronts_and_a_compiled_search_carries_on(tmp_path):
    sizes, watched = [], {"checkpoint": tmp_path / "front.npz", "progress": True} | BUDGET
    stopped = jqpso.pareto(bowls, BOUNDS, callback=lambda front: sizes.append(front.size) or front.nit == 5, **watched)
    assert (len(sizes), stopped.nfev, stopped.size, stopped.success) == (5, 300, sizes[-1], False)
    np.testing.assert_array_equal(jqpso.pareto(bowls, BOUNDS, **watched).fun, jqpso.pareto(bowls, BOUNDS, **BUDGET).fun)


class NoJump(parts.Jump):
    def jump(self, usual, block, guide, state, random):
        return 0 * usual


class ToTheLeader(parts.Attractor):
    def attract(self, usual, block, guide, state, random):
        return guide.leaders


class BestInTheFirst(parts.Steer):
    def steer(self, guide, state, box, random):
        return guide.replace(leaders=state.archive.x[state.archive.fun[:, 0].argmin()])


@pytest.mark.slow
def test_users_parts_change_the_jump_the_attractor_and_the_leaders():
    calls, algorithm = [], jqpso.mo_qpso(mutation=0, parts=[NoJump(), ToTheLeader(), BestInTheFirst()])
    jqpso.pareto(
        jqpso.host(lambda x: calls.append(x[0]) or bowls(x)),
        BOUNDS[:1],
        objectives=2,
        algorithm=algorithm,
        iterations=1,
    )
    assert calls[50:] == [min(calls[:50], key=abs)] * 50


@pytest.mark.slow
def test_a_front_may_have_every_kind_of_variable():
    def fun(p):
        misfit = (p["order"] != jnp.arange(5)).sum() + (p["n"] - 3) ** 2 + (p["c"] - 2) ** 2 + jnp.log10(p["r"]) ** 2
        return p["bits"].sum() + misfit, (~p["bits"] * jnp.arange(1, 7)).sum() + misfit

    bounds = {
        "bits": jqpso.Binary(6),
        "order": jqpso.Permutation(5),
        "n": (0, 9),
        "r": jqpso.Log(1e-3, 10),
        "c": jqpso.Choice([1, 2, 8]),
    }
    front = jqpso.pareto(fun, bounds, integrality=dict.fromkeys(bounds, False) | {"n": True}, max_evaluations=20_000)
    np.testing.assert_allclose(front.fun, [[k, (6 - k) * (7 - k) / 2] for k in range(7)], atol=1e-3)
    assert front.x["bits"].tolist() == [[i >= 6 - k for i in range(6)] for k in range(7)]
    assert front.x["order"].tolist() == [[0, 1, 2, 3, 4]] * 7


@pytest.mark.slow
def test_it_works_under_jit_in_float32_and_has_no_derivative():
    def solve(other):
        return jqpso.pareto(bowls, BOUNDS, (other,), max_evaluations=1000).fun

    assert np.sqrt(jax.jit(solve)(1.0)).sum(1).mean() == pytest.approx(np.sqrt(2), rel=0.05)
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.make_jaxpr(jax.grad(lambda other: solve(other).sum()))(1.0)
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda other: solve(other).sum())(1.0)
