"""The pure `ask` and `tell` take the steps that `run` takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqpso

from helpers import slow_except

KEY = jax.random.key(3)
ONE_SHAPE = {
    "qpso": lambda: jqpso.qpso(order="synchronous"),
    "pso": lambda: jqpso.pso(order="synchronous"),
    "de": jqpso.de,
    "cma_es": jqpso.cma_es,
}


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64():
        yield


def bowl(x):
    """Its values lie on a grid, so that NumPy and JAX agree on them."""
    return (2**20 * ((x - 1) ** 2).sum(-1)).round() / 2**20


def whole(algorithm, key=KEY, **sizes):
    return jqpso.run(algorithm, jqpso.Problem(bowl, jqpso.Box(-5, 5, dim=4)), key, **sizes)


def in_a_python_loop(algorithm, **sizes):
    box, asked = jqpso.Box(-5, 5, dim=4), []
    state = jqpso.init(algorithm, box, KEY, **sizes)
    while True:
        points, state = jqpso.ask(algorithm, box, state)
        if not len(points):
            return state, np.concatenate(asked)
        asked.append(np.asarray(points))
        state = jqpso.tell(algorithm, box, state, bowl(asked[-1]))


@pytest.mark.parametrize("build", slow_except(ONE_SHAPE, "qpso"))
def test_they_work_under_scan_and_vmap(build):
    algorithm, box = build(), jqpso.Box(-5, 5, dim=4)
    sizes = {"swarm_size": 12, "iterations": 1000, "max_evaluations": 200}

    def solve(key):
        def generation(state, _):
            points, state = jqpso.ask(algorithm, box, state)
            return jqpso.tell(algorithm, box, state, bowl(points)), None

        return jax.lax.scan(generation, jqpso.init(algorithm, box, key, **sizes), length=20)[0]

    ours, theirs = jax.jit(jax.vmap(solve))(jnp.stack([KEY, jax.random.key(4)])), whole(algorithm, **sizes)
    assert ours.nfev.tolist() == [200, 200] and ours.best_fun[0] != ours.best_fun[1]
    np.testing.assert_allclose(ours.best_x[0], theirs.best_x, rtol=1e-9)


@pytest.mark.parametrize(
    "algorithm",
    slow_except(
        {"sequential": jqpso.qpso(), "blocks": jqpso.qpso(order=5), "default": jqpso.hybrid_qpso()}, "sequential"
    ),
)
def test_they_work_in_a_python_loop_until_the_budget_is_spent(algorithm):
    sizes = {"swarm_size": 12, "iterations": 1000, "max_evaluations": 101}
    (ours, asked), theirs = in_a_python_loop(algorithm, **sizes), whole(algorithm, **sizes)
    assert len(asked) == ours.nfev == theirs.nfev == 101 and ours.best_fun == bowl(asked).min()
    np.testing.assert_allclose(ours.best_x, theirs.best_x, rtol=1e-7)


def test_asking_twice_gives_the_same_points_and_step_can_take_over():
    algorithm, box = jqpso.qpso(order="synchronous"), jqpso.Box(-5, 5, dim=4)
    problem, sizes = jqpso.Problem(bowl, box), {"swarm_size": 12, "iterations": 5}
    points, state = jqpso.ask(algorithm, box, jqpso.init(algorithm, box, KEY, **sizes))
    assert state.nfev == 0 and np.array_equal(jqpso.ask(algorithm, box, state)[0], points)
    with pytest.raises(ValueError, match="middle of an iteration"):
        jqpso.step(algorithm, problem, state)
    with pytest.raises(ValueError, match="each of the 12 points"):
        jqpso.tell(algorithm, box, state, np.zeros(3))
    state = jqpso.tell(algorithm, box, state, bowl(points))
    with pytest.raises(ValueError, match="the state that ask has returned"):
        jqpso.tell(algorithm, box, state, bowl(points))
    for _ in range(5):
        state = jqpso.step(algorithm, problem, state)
    np.testing.assert_allclose(state.best_x, whole(algorithm, **sizes).best_x, rtol=1e-9)


def test_a_state_can_be_saved_between_ask_and_tell(tmp_path):
    algorithm, box = jqpso.qpso(), jqpso.Box(-5, 5, dim=4)
    state = jqpso.init(algorithm, box, KEY, swarm_size=12, iterations=1000, max_evaluations=101)
    for _ in range(20):
        points, state = jqpso.ask(algorithm, box, state)
        jqpso.save_state(tmp_path / "state", state)
        state = jqpso.tell(algorithm, box, jqpso.load_state(tmp_path / "state"), bowl(points))
    asked = in_a_python_loop(algorithm, swarm_size=12, iterations=1000, max_evaluations=101)[1]
    assert np.array_equal(points[0], asked[30])


def test_an_algorithm_of_several_shapes_is_refused_under_jit():
    algorithm, box = jqpso.qpso(), jqpso.Box(-5, 5, dim=4)
    with pytest.raises(TypeError, match="need a Python loop"):
        jax.jit(lambda key: jqpso.ask(algorithm, box, jqpso.init(algorithm, box, key)))(KEY)
