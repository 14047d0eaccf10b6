"""However a part asks for random numbers, it gets none twice, or else a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jqpso
from jqpso import parts

from helpers import bowl

DIM, SWARM_SIZE = 4, 7
PROBLEM = jqpso.Problem(bowl, jqpso.Box(-2, 3, dim=DIM))


def drawn_by(make_part, order):
    """Return every array that a part hands to its argument `record`, in two iterations."""
    seen = []
    algorithm = jqpso.qpso(parts=[make_part(lambda draw: jax.debug.callback(seen.append, draw))], order=order)
    state = jqpso.run(algorithm, PROBLEM, jax.random.key(0), swarm_size=SWARM_SIZE, iterations=2)
    jax.block_until_ready(state), jax.effects_barrier()
    return [np.ravel(draw) for draw in seen]


@pytest.mark.parametrize(("order", "blocks"), [("sequential", 7), (3, 3)])
def test_a_draw_whose_rows_are_not_particles_is_fresh_in_each_block(x64, order, blocks):
    def make_part(record):
        class AnyShape(parts.Jump):
            def jump(self, usual, block, guide, state, random):
                for shape in [(), (DIM,), (2, *usual.shape), (DIM, DIM)]:
                    record(random.uniform(*shape))
                return usual

        return AnyShape()

    seen = drawn_by(make_part, order)
    assert len(seen) == 2 * blocks * 4
    assert len(np.unique(numbers := np.concatenate(seen))) == len(numbers)


def test_a_part_of_several_kinds_gets_other_numbers_in_each_method(x64):
    def make_part(record):
        class Everything(parts.Steer, parts.Attractor, parts.Jump, parts.Trial):
            def steer(self, guide, state, box, random):
                record(random.uniform(*state.position.shape))
                assert random.others(1)[0].shape == (SWARM_SIZE,)
                return guide

            def attract(self, usual, block, guide, state, random):
                record(random.uniform(*usual.shape))
                return usual

            def jump(self, usual, block, guide, state, random):
                record(random.uniform(*usual.shape))
                return usual

            def propose(self, state, box, random):
                record(fractions := random.uniform(*state.position.shape))
                return parts.Proposal(box.at(fractions))

        return Everything()

    numbers = np.concatenate(drawn_by(make_part, "sequential"))
    assert len(np.unique(numbers)) == len(numbers) == 2 * 4 * SWARM_SIZE * DIM


REPEATED = {
    "vmap": lambda draw, x: jax.vmap(lambda row: row * draw())(x),
    "vectorize": lambda draw, x: jnp.vectorize(lambda number: number * draw())(x),
    "fori_loop": lambda draw, x: lax.fori_loop(0, 3, lambda _, x: x * draw(), x),
    "while_loop": lambda draw, x: lax.while_loop(lambda x: x.max() > 1, lambda x: x * draw(), x),
    "map": lambda draw, x: lax.map(lambda row: row * draw(), x),
}
ONCE = {
    "cond": lambda draw, x: lax.cond(x.max() > 1, lambda: x * draw(), lambda: x),
    "jit": lambda draw, x: jax.jit(lambda: x * draw())(),
    "beside a loop": lambda draw, x: lax.fori_loop(0, 3, lambda _, x: x / 2, x * draw()),
}


def trace(code, runs):
    class Draws(parts.Jump):
        def jump(self, usual, block, guide, state, random):
            return code(random.uniform, usual)

    def solve():
        return jqpso.minimize(bowl, [(0, 1)] * 2, algorithm=jqpso.qpso(parts=[Draws()]), iterations=2, runs=runs).fun

    return jax.eval_shape(solve)


@pytest.mark.parametrize("code", REPEATED.values(), ids=REPEATED)
@pytest.mark.parametrize("runs", [None, 8])
def test_a_draw_that_a_loop_would_repeat_gets_a_warning(code, runs):
    with pytest.warns(UserWarning, match=r"Draws.jump draws random numbers inside .* every pass gets the same"):
        trace(code, runs)


@pytest.mark.parametrize("code", ONCE.values(), ids=ONCE)
def test_a_draw_that_is_used_once_gets_no_warning(code, recwarn):
    trace(code, None)
    assert not recwarn
