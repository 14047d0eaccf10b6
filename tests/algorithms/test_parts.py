"""A part is written for one swarm. Batching cannot change what it means."""

import dataclasses
import random as pythons_random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jqpso
from jqpso import parts
from jqpso._core.batching import for_each_swarm
from jqpso._core.numerics.random import run_keys

from helpers import bowl, spec

SIDE = 5  # of every axis, so that no mistake shows as a wrong shape
TABLE = np.arange(25.0).reshape(5, 5)
CODE = {
    "a norm": lambda x, f, a: x / jnp.linalg.norm(x) + f.max() * a,
    "sorting and indexing": lambda x, f, a: x[jnp.argsort(f)[:3]].mean(0) + x[f.argmin()] + x[-1, ::-1],
    "a table of indices": lambda x, f, a: x[(jnp.argsort(f)[:, None] + jnp.arange(-6, -3))].sum(-1),
    "an index past the end": lambda x, f, a: (x[jnp.argsort(f) + 2], parts.take(x, jnp.argsort(f) + 2)),
    "a constant's rows": lambda x, f, a: jnp.asarray(TABLE)[jnp.argsort(f)] @ x.T + TABLE[0],
    "updates": lambda x, f, a: x.at[f.argmax()].set(a).at[:, 0].add(f).T.reshape(-1)[3:],
    "choices": lambda x, f, a: jnp.where(f > 0, jnp.clip(x, -a, a), 0) + jnp.where(a > 0, 1, f),
    "joins": lambda x, f, a: jnp.concatenate([x, TABLE, f[None]]).cumsum(0) ** 2,
    "linear algebra": lambda x, f, a: jnp.linalg.solve(x.T @ x + jnp.eye(SIDE), f) + jnp.median(x, axis=-1),
    "control flow": lambda x, f, a: lax.cond(a > 0, lambda: lax.fori_loop(0, 3, lambda i, s: s + x[i], f), lambda: -f),
    "a callback": lambda x, f, a: jax.pure_callback(lambda x: np.max(x), a, x),
    "nothing of the swarm": lambda x, f, a: {"one": 1.0, "table": TABLE},
}


@pytest.mark.parametrize("code", CODE.values(), ids=CODE)
def test_a_tile_gets_what_each_swarm_gets_alone(x64, code):
    rng = np.random.default_rng(0)
    args = [jnp.asarray(rng.normal(size=(SIDE,) * ndim)) for ndim in (3, 2, 1)]
    together, alone = jax.jit(lambda *args: for_each_swarm(code, args, SIDE))(*args), jax.jit(code)
    for lane in range(SIDE):
        expected = alone(*(array[..., lane] for array in args))
        jax.tree.map(lambda a, b, i=lane: np.testing.assert_allclose(a[..., i], b, 1e-12), together, expected)


@pytest.mark.slow
def test_each_swarm_gets_its_own_draws_also_inside_a_branch(x64):
    def code(a, random):
        return random.normal(2), lax.cond(a > 0, lambda: random.uniform(), lambda: a), random.others(1)

    def drawing(key, size):
        return parts.Random(jnp.asarray(key), jnp.int32(1), 2, jnp.float64, 0, (3, jnp.asarray(size, jnp.int32)))

    keys, sizes = run_keys(0, np.arange(3)), np.array([3, 5, 9])
    together = for_each_swarm(code, (jnp.ones(3), drawing(keys, sizes)), 3)
    for lane in range(3):
        alone = code(jnp.ones(()), drawing(keys[:, lane], sizes[lane]))
        jax.tree.map(lambda a, b, i=lane: np.testing.assert_allclose(a[..., i], b, 1e-12), together, alone)


GENERATOR, KEY = np.random.default_rng(0), jax.random.key(0)
FROZEN = {
    "NumPy's functions": lambda shape: np.random.rand(*shape),
    "a coin from NumPy": lambda shape: 1.0 if np.random.rand() < 1 else 2.0,
    "a generator": lambda shape: GENERATOR.random(shape),
    "a seeded generator": lambda shape: np.random.default_rng(0).random(shape),
    "SciPy": lambda shape: stats.levy.rvs(size=shape, random_state=0),
    "Python's": lambda shape: pythons_random.choice([1.0]),
    "a new key": lambda shape: jax.random.normal(jax.random.PRNGKey(0), shape),
    "a global key": lambda shape: jax.random.gamma(jax.random.split(KEY)[1], 2.0, shape),
    "a key in a jitted helper": lambda shape: jax.jit(lambda: jax.random.uniform(jax.random.key(1), shape))(),
}


@pytest.mark.parametrize("draw", FROZEN.values(), ids=FROZEN)
@pytest.mark.parametrize("runs", [None, 8])
def test_a_draw_that_tracing_would_freeze_is_refused(draw, runs):
    class Frozen(parts.Jump):
        def jump(self, usual, block, guide, state, random):
            return usual * draw(usual.shape)

    with pytest.raises(ValueError, match=r"Frozen.jump .* `random` argument"):
        jqpso.minimize(jqpso.functions.sphere, [(0, 1)] * 2, algorithm=jqpso.qpso(parts=[Frozen()]), runs=runs)


class WithAKey(parts.Jump):
    def jump(self, usual, block, guide, state, random):
        key = jax.random.key(random.integers(2**30, len(usual))[0])
        return jax.random.exponential(key, usual.shape) * np.sqrt(1.0)


def test_a_key_that_comes_from_the_runs_numbers_is_allowed():
    algorithm = jqpso.qpso(parts=[WithAKey()])
    assert jqpso.minimize(jqpso.functions.sphere, [(-1, 2)] * 2, algorithm=algorithm, iterations=200).fun < 1e-20


class Opposition(parts.Initializer):
    def initialize(self, usual, box, random):
        return jnp.concatenate([usual, box.lower + box.upper - usual])


@pytest.mark.parametrize("restart", [False, True])
def test_an_initializers_points_are_all_counted_and_the_best_make_the_swarm(x64, restart):
    algorithm, box = jqpso.qpso(parts=[Opposition()], restart=restart), jqpso.Box(-3, 7, dim=2)
    problem, key = jqpso.Problem(bowl, box, init_box=jqpso.Box(-1, 4, dim=2)), jax.random.key(0)
    usual = np.asarray(jqpso.init(jqpso.qpso(), problem, key, swarm_size=6, x0=[4, 4]).position)
    state = jqpso.init(algorithm, problem, key, swarm_size=6, x0=[4, 4])
    np.testing.assert_allclose(state.position[:6], sorted([*usual, *(3 - usual)], key=bowl)[:6])
    assert (state.nfev, state.swarm_size, np.isfinite(state.personal_best_fun).sum()) == (12, 6, 6)


class AllAtACorner(parts.Initializer):
    fewer: int = parts.static(default=0)

    def initialize(self, usual, box, random):
        return jnp.full_like(usual, 99)[self.fewer :]


def test_an_initializer_keeps_the_box_and_x0_and_cannot_return_too_few():
    options = {"fun": bowl, "bounds": [(-2, 3)] * 2, "iterations": 0, "swarm_size": 8}
    algorithm = jqpso.qpso(parts=[AllAtACorner()])
    assert jqpso.minimize(algorithm=algorithm, **options).x.tolist() == [3, 3]
    assert jqpso.minimize(algorithm=algorithm, x0=[1, 1], **options).x.tolist() == [1, 1]
    with pytest.raises(ValueError, match=r"at least 8 points of 2 variables, not \(7, 2\)"):
        jqpso.minimize(algorithm=jqpso.qpso(parts=[AllAtACorner(1)]), **options)


def test_an_initializer_in_a_sweep_has_its_own_swarms_size():
    runs = jqpso.sweep(spec(algorithm=jqpso.qpso(parts=[Opposition()]), capacity=12, iterations=2))
    assert runs["nfev"].to_list() == [32] * 3


class Count(NamedTuple):
    iterations: jax.Array
    more: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    key: jax.Array
    numbers: list


class Counts:
    """Has a memory of several kinds of pytree."""

    def init(self, state, box):
        return Count(0, {1: Box(jax.random.key(0), [jnp.zeros(2)])})

    def prepare(self, state, memory, region, random):
        return state, memory._replace(iterations=memory.iterations + 1)


class Marks(Counts, parts.Follow):
    def propose(self, block, box, random):
        return parts.Proposal(jnp.stack([block.index, 0 * block.index + self.memory.iterations], 1)[:, None] * 1.0)


class Attracts(Counts, parts.Attractor):
    def attract(self, usual, block, guide, state, random):
        return jnp.stack([block.index, 0 * block.index + guide.memory.iterations], 1) + 0.5


class Rests(Counts, parts.Jump):
    def jump(self, usual, block, guide, state, random):
        return usual * (guide.memory.iterations - state.iteration + block.index[:, None] // 3)


class Tries(Counts, parts.Trial):
    def propose(self, state, box, random):
        return parts.Proposal(jnp.full((1, 2), -1.0 * self.memory.iterations))


REMEMBERS = jqpso.qpso(parts=[Attracts(), Rests(), Marks(), Tries()])


@pytest.mark.slow
def test_every_kind_of_part_has_the_particles_numbers_and_its_memory_across_a_checkpoint(tmp_path):
    def solver():
        return jqpso.AskTell([(-9, 9)] * 2, algorithm=REMEMBERS, swarm_size=3, iterations=3)

    first, asked = solver(), []
    while not first.done:
        asked += (points := first.ask()).tolist()
        first.tell(np.zeros(len(points)))
        if len(asked) == 12:
            first.save(tmp_path / "saved")
            (first := solver()).restore(tmp_path / "saved")
    expected = [[*(p for i in range(3) for p in ([i + 0.5, t + 0.5], [i, t])), [-t, -t]] for t in (1, 2, 3)]
    np.testing.assert_allclose(asked[3:], np.concatenate(expected), atol=1e-12)


@pytest.mark.slow
def test_any_pytree_is_a_memory_in_a_batch_and_in_a_loaded_state(tmp_path):
    options = {"algorithm": REMEMBERS, "swarm_size": 3, "iterations": 4, "runs": 8, "checkpoint": tmp_path / "runs"}
    jqpso.minimize(bowl, [(-9, 9)] * 2, callback=lambda so_far: so_far.nit == 2, **options)
    resumed = jqpso.minimize(bowl, [(-9, 9)] * 2, **options)
    np.testing.assert_array_equal(resumed.x, jqpso.minimize(bowl, [(-9, 9)] * 2, **options | {"checkpoint": None}).x)
    problem = jqpso.Problem(bowl, jqpso.Box(-9, 9, dim=2))
    jqpso.save_state(tmp_path / "state", jqpso.init(REMEMBERS, problem, jax.random.key(0), swarm_size=3))
    state = lax.fori_loop(0, 2, lambda _, s: jqpso.step(REMEMBERS, problem, s), jqpso.load_state(tmp_path / "state"))
    assert isinstance(state.memory[0], Count) and state.memory[0].iterations == 2
