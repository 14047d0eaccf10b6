import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jqpso
from jqpso import parts
from jqpso._functions.function import rotation_matrix

from helpers import bowl, quickly

ROTATION = rotation_matrix(8, seed=0)


def ellipsoid(x):
    return jnp.sum(1e6 ** np.linspace(0, 1, 8) * (ROTATION @ (x - 1)) ** 2)


@pytest.mark.slow
def test_it_solves_a_rotated_ellipsoid_that_qpso_cannot():
    options = {"max_evaluations": 40_000, "polish": False, "runs": 4}
    assert jqpso.minimize(ellipsoid, [(-5, 5)] * 8, algorithm="eigen_qpso", **options).fun.max() < 1e-8
    assert jqpso.minimize(ellipsoid, [(-5, 5)] * 8, algorithm="qpso", **options).fun.min() > 1e-3


@pytest.mark.slow
def test_the_units_of_a_variable_do_not_matter(x64):
    def best(scale):
        problem = jqpso.Problem(lambda x, s: bowl(x / s), jqpso.Box(-2 * scale, 3 * scale), args=(scale,))
        return jqpso.run(jqpso.eigen_qpso(), problem, jax.random.key(0), iterations=10).best_x / scale

    plain, scaled = quickly(jax.vmap(best))(jnp.array([[1.0, 1.0, 1.0], [2.0**-30, 1.0, 2.0**40]]))
    np.testing.assert_allclose(plain, scaled, rtol=1e-9)


@pytest.mark.slow
def test_in_a_thousand_dimensions_it_keeps_no_matrix():
    problem = jqpso.Problem(jqpso.functions.sphere, jqpso.Box(-5, 5, dim=1000))
    first = jqpso.init(jqpso.eigen_qpso(), problem, jax.random.key(0))
    last = jqpso.run(jqpso.eigen_qpso(), problem, jax.random.key(0), iterations=500)
    assert max(leaf.size for leaf in jax.tree.leaves(last)) < 1000**2 / 5
    assert last.best_fun < first.best_fun / 2


@pytest.mark.slow
@given(st.integers(0, 2**32))
def test_recombination_keeps_the_same_points_as_the_default_rule(seed):
    problem, rng = jqpso.Problem(bowl, jqpso.Box(-1, 1, dim=2)), np.random.default_rng(seed)
    state = jqpso.init(jqpso.qpso(), problem, jax.random.key(seed), swarm_size=6)
    points, values = jnp.array(rng.random((4, 2))), jnp.array(rng.uniform(0, 8, 4))
    after = jax.jit(parts.Recombination().accept)(state, points, values)
    pool, funs = np.concatenate([state.personal_best, points]), np.concatenate([state.personal_best_fun, values])
    np.testing.assert_array_equal(after.personal_best[after.personal_best_fun.argsort()], pool[funs.argsort()[:6]])


@pytest.mark.slow
@pytest.mark.parametrize("build", [jqpso.qpso, jqpso.pso])
def test_each_swarm_of_a_batch_restarts_by_itself_and_grows(x64, build):
    def run(scale):
        problem = jqpso.Problem(lambda x, s: s * bowl(x), jqpso.Box(-2, 3, dim=6), args=(scale,))
        return jqpso.run(build(restart=parts.Restart(growth=4)), problem, jax.random.key(0), swarm_size=5, iterations=9)

    states = jax.vmap(run)(jnp.array([1.0, 0.0]))  # on a flat function, a swarm has collapsed at once
    assert states.size.tolist() == [5, 20]
    assert states.nfev.tolist() == [5 * 10, 5 + 5 + 10 + 20 * 7]


@pytest.mark.slow
def test_restarts_escape_local_minima():
    options = {"swarm_size": 5, "max_evaluations": 30_000, "runs": 32}
    once, again = (
        jqpso.minimize(jqpso.functions.rastrigin, [(-5, 5)] * 2, algorithm=jqpso.qpso(alpha=0.5, restart=r), **options)
        for r in (False, True)
    )
    assert (again.fun < 1e-6).mean() > 0.9 > 0.6 > (once.fun < 1e-6).mean()
