"""What a researcher would write either works, or gets a message that names the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jqpso
from jqpso import parts
from jqpso._core.fitness import with_fitness
from jqpso._problem.merit import Merit
from jqpso._problem.reading import read_problem

from helpers import bowl, slow_except, spec

pytestmark = pytest.mark.filterwarnings("error")
BOX, SIZE = [(-2, 3)] * 3, {"swarm_size": 8, "iterations": 5}
PROBLEM = jqpso.Problem(bowl, jqpso.Box(-2, 3, dim=3))


def mine(*kinds, **members):
    return type("Mine", kinds, members)()


def traced(part, **options):
    """Trace a run, without compiling it."""
    algorithm = jqpso.qpso(parts=[part], **options)
    return jax.eval_shape(lambda key: jqpso.run(algorithm, PROBLEM, key, **SIZE), jax.random.key(0))


def asked(algorithm, fun=bowl, **options):
    """Return the batches of points of a run."""
    solver, batches = jqpso.AskTell(BOX, algorithm=algorithm, **SIZE | options), []
    while not solver.done:
        batches.append(solver.ask())
        solver.tell([fun(x) for x in batches[-1]])
    solver.result()
    return batches


def follows(code):
    return mine(parts.Follow, propose=lambda _, block, box, random: parts.Proposal(code(block, random)[:, None]))


def same(self, first, *_):
    return first


PICKS = {
    "others": lambda block, random: block.personal_best[random.others(1)[0]],
    "take": lambda block, random: parts.take(block.position, random.others(1)[0]),
    "a draw among the block": lambda block, random: block.position[random.integers(len(block.position), 1)],
    "by coordinate": lambda block, random: block.position[random.others(1)[0][:, None], jnp.arange(3)],
    "of a difference": lambda block, random: (block.position - block.personal_best)[block.index],
    "the best": lambda block, random: block.position[block.personal_best_fun.argmin()][None],
}
SOUND = {
    "a coordinate of each": lambda block, random: (
        block.position * block.position[jnp.arange(1), random.integers(3, 1)][:, None]
    ),
    "one coordinate": lambda block, random: block.position * block.position[:, random.integers(3)][:, None],
    "shuffled": lambda block, random: jnp.take_along_axis(block.position, random.uniform(1, 3).argsort(1), 1),
    "its first row": lambda block, random: block.position[0][None] + block.position[-1, random.integers(3)],
    "a table": lambda block, random: jnp.ones((8, 3))[block.index] * block.position,
}


@pytest.mark.parametrize("code", PICKS.values(), ids=PICKS)
def test_looking_for_other_particles_in_a_block_of_one_gets_a_warning(code):
    with pytest.warns(UserWarning, match=r"Mine.propose picks rows.*1 of 8.*propose\(self, block, state"):
        traced(follows(code))


def test_other_indices_and_a_block_that_is_the_swarm_get_none():
    for code in SOUND.values():
        assert traced(follows(code)).nfev.shape == ()
    assert traced(follows(PICKS["others"]), order="synchronous").nfev.shape == ()


class Neighbour(parts.Follow):
    """Tries the point between its own best and the next particle's, shifted by the number of its wins so far."""

    def init(self, state, box):
        return jnp.zeros(len(state.position))

    def propose(self, block, state, box, random):
        between = (state.personal_best[block.index] + state.personal_best[(block.index + 1) % 8]) / 2
        return parts.Proposal((between + 0.01 * self.memory[block.index, None])[:, None])

    def accept(self, block, points, values):
        wins = self.memory.at[block.index].add(values[:, 0] < block.personal_best_fun)
        return block.offer(points[:, 0], values[:, 0]), wins


@pytest.mark.parametrize("order", slow_except({"sequential": "sequential", "whole": "synchronous"}, "sequential"))
def test_a_follow_reads_the_swarm_after_the_move_and_keeps_what_accept_has_learnt(order):
    first, *batches = asked(jqpso.qpso(parts=[Neighbour()], order=order))
    bests, wins, block = first.copy(), np.zeros(8), np.arange(len(batches[0]))

    def offer(points):
        won = np.array([bowl(x) < bowl(best) for x, best in zip(points, bests[block], strict=True)])
        bests[block[won]] = points[won]
        return won

    for moved, tried in zip(batches[::2], batches[1::2], strict=True):
        offer(moved)
        np.testing.assert_allclose(tried, (bests[block] + bests[(block + 1) % 8]) / 2 + 0.01 * wins[block, None])
        wins[block] += offer(tried)
        block = (block + len(block)) % 8
    assert wins.sum() > 3


class Apart(parts.Steer, parts.Attractor, parts.Jump):
    """Without φ and u, a particle lands at its leader ± α · |centre − x|."""

    def steer(self, guide, state, box, random):
        number = jnp.arange(8.0)
        return guide.replace(
            coefficient=number / 100, centre=-state.position, leaders=jnp.outer(number / 8, jnp.ones(3))
        )

    def attract(self, usual, block, guide, state, random):
        return guide.leader(state)

    def jump(self, usual, block, guide, state, random):
        return jnp.ones_like(usual) + guide.coefficient


@pytest.mark.parametrize("order", slow_except({"1": "sequential", "3": 3}, "1"))
def test_each_particle_gets_its_own_alpha_centre_and_leader(order):
    algorithm = jqpso.qpso(parts=[Apart()], order=order)
    before, after = np.split(np.concatenate(asked(algorithm, iterations=1)), 2)
    number = np.arange(8)[:, None]
    np.testing.assert_allclose(abs(after - number / 8), number / 100 * (1 + number / 100) * abs(2 * before), atol=1e-14)


@pytest.mark.slow
def test_such_parts_keep_the_contract():
    class Near(parts.Steer):
        def steer(self, guide, state, box, random):
            alphas = guide.coefficient * (0.5 + state.rank / 12)
            return guide.replace(coefficient=alphas, leaders=jnp.roll(state.personal_best, 1, 0))

    jqpso.check_contract(jqpso.qpso(parts=[Near(), Neighbour()]), swarm_size=8)


class Reports(parts.Trial):
    """Asks for a point that holds what it sees of the worst particle."""

    def propose(self, state, box, random):
        worst = state.personal_best_fun.argmax()
        seen = [state.personal_best_fun[worst], state.personal_best_violation[worst], jnp.std(state.personal_best_fun)]
        return parts.Proposal(jnp.array(seen)[None] / 100)

    def init(self, state, box):
        return self.propose(state, box, None).points[0]


def test_under_constraints_a_part_sees_debs_fitness_and_the_violation(x64):
    points = np.array([[1.0, 1, 1], [2, 0, 0], [-1, 0, 0], [-0.5, 3, 3]])

    problem = read_problem(bowl, BOX, np.dtype(float), constraints=lambda x: -x[0]).core()
    state = jqpso.init(jqpso.qpso(parts=[Reports()]), problem, jax.random.key(0), swarm_size=4, x0=points)
    worst = max(map(bowl, points[:2]))
    fitness = [*map(bowl, points[:2]), worst + 1, worst + 0.5]
    np.testing.assert_allclose(100 * state.memory[0], [worst + 1, 1, np.std(fitness)])


@pytest.fixture(scope="module")
def swarm():
    with jax.enable_x64(True):
        return jqpso.init(jqpso.qpso(), PROBLEM, jax.random.key(0), swarm_size=4)


@given(
    st.lists(st.floats(-1e6, 1e6, allow_subnormal=False) | st.just(np.inf), min_size=4, max_size=4),
    st.lists(st.just(0.0) | st.floats(1e-15, 1e6), min_size=4, max_size=4),
)
def test_fitness_keeps_what_is_feasible_and_the_merits_come_back(swarm, values, violations):
    with jax.enable_x64(True):
        merits = Merit(None).merit(jnp.array(values), jnp.array(violations))
        state = swarm.replace(personal_best_fun=merits, global_best_fun=merits.min(), best_fun=merits.min())
        is_finite, is_infeasible = np.isfinite(merits), np.array(violations) > 0

        def reversed_(state):
            assert (abs(state.personal_best_fun[is_finite]) <= 2e6).all()
            assert ((state.personal_best_violation > 0) == is_infeasible)[is_finite].all()
            return state, state.replace(personal_best_fun=state.personal_best_fun[::-1])

        kept, moved = with_fitness(reversed_, state, [state], None)
        np.testing.assert_array_equal(kept.personal_best_fun, merits)
        back = np.asarray(moved.personal_best_fun[::-1])
        np.testing.assert_array_equal(back[~is_infeasible], merits[~is_infeasible])
        np.testing.assert_allclose(back[is_infeasible] * 2.220446e-216, np.array(violations)[is_infeasible], 1e-6, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [None, 8])
def test_a_formula_on_the_values_solves_a_constrained_problem(runs):
    class BySpread(parts.Attractor, parts.Follow):
        def attract(self, usual, block, guide, state, random):
            spread = jnp.std(state.personal_best_fun)
            return (spread * usual + state.global_best) / (spread + 1)

        def propose(self, block, box, random):
            return parts.Proposal((block.position + 0.1 * random.normal(1, 3))[:, None])

        def accept(self, block, points, values):
            return block.offer(points[:, 0], values[:, 0])

    options = {"algorithm": jqpso.qpso(parts=[BySpread()]), "iterations": 200, "runs": runs}
    result = jqpso.minimize(lambda x: x @ x, BOX, constraints=lambda x: 2.5 - x, **options)
    np.testing.assert_allclose(result.fun, 3 * 2.5**2, rtol=0.01)
    np.testing.assert_allclose(result.fun, (result.x**2).sum(-1))
    assert (result.x >= 2.5).all()


def nans(like):
    return jnp.sqrt(-1 - jnp.abs(like))


NANS = {
    "jump": mine(parts.Jump, jump=lambda _, usual, block, guide, state, random: usual / (state.iteration != 4)),
    "initialize": mine(parts.Initializer, initialize=lambda _, usual, *rest: nans(usual)),
    "steer": mine(parts.Steer, steer=lambda _, guide, *rest: guide.replace(coefficient=nans(jnp.ones(8)))),
    "move": mine(parts.Move, move=lambda _, block, *rest: block.replace(position=nans(block.position))),
    "propose": follows(lambda block, random: nans(block.position)),
    "prepare": mine(
        parts.Jump, jump=same, prepare=lambda _, state, *rest: (state.replace(position=nans(state.position)), None)
    ),
}


@pytest.mark.parametrize("part", slow_except(NANS, "jump"))
def test_a_nan_is_blamed_on_its_part(part):
    with pytest.warns(UserWarning, match="The part Mine returned NaN"):
        jqpso.run(jqpso.qpso(parts=[parts.RandomWeights(), part]), PROBLEM, jax.random.key(0), **SIZE)


@pytest.mark.slow
def test_every_way_in_tells_of_a_nan():
    algorithm = jqpso.qpso(parts=[NANS["jump"]])
    for use in (
        lambda: jqpso.minimize(bowl, BOX, algorithm=algorithm, **SIZE),
        lambda: jqpso.sweep(spec(algorithm=algorithm)),
        lambda: asked(algorithm),
    ):
        with pytest.warns(UserWarning, match="The part Mine returned NaN"):
            use()


@pytest.mark.slow
def test_a_nan_that_has_no_effect_is_not_blamed():
    class Careful(parts.Steer, parts.Trial):
        def steer(self, guide, state, box, random):  # NaN in the unused rows, and in all rows after a restart
            return guide.replace(coefficient=0.7 + 0 * state.personal_best_fun)

        def propose(self, state, box, random):
            return parts.Proposal(nans(state.position[:1]), wanted=jnp.array([False]))

    algorithm = jqpso.qpso(parts=[Careful()], restart=parts.Restart(patience=1, tolerance=10))
    state = jqpso.run(algorithm, PROBLEM, jax.random.key(0), **SIZE)
    assert (state.swarm_size, state.nan_from) == (16, -1)


UNCALLED = {
    "attract is never called.*inherit from parts.Attractor": {"attract": same},
    "accept is never called.*parts.Follow or parts.Trial": {"accept": same},
    "prepair is never called. Did you mean prepare": {"prepair": same},
    "update is never called.*use prepare": {"update": lambda self, state, memory: memory},
}


@pytest.mark.parametrize(("message", "members"), UNCALLED.items(), ids=UNCALLED)
def test_a_method_that_is_never_called_gets_a_warning(message, members):
    with pytest.warns(UserWarning, match=f"Mine.{message}"):
        jqpso.qpso(parts=[mine(parts.Jump, jump=same, **members)])


def test_a_helper_gets_none():
    part = mine(parts.Jump, jump=lambda self, usual, *_: self.move(usual), move=same, describe=lambda self: "mine")
    assert jqpso.qpso(parts=[part]).parts == (part,)


def moves(code, **members):
    return mine(parts.Move, move=lambda self, block, guide, state, *_: code(self, block, state), **members)


def prepares(code, **members):
    return mine(parts.Jump, jump=same, prepare=lambda _, state, memory, *rest: code(state, memory), **members)


FORGOTTEN = {
    "has_velocity = True": moves(lambda _, block, state: block.replace(position=block.position + block.velocity)),
    "reads_position_fun = True": moves(lambda _, block, state: block.replace(position=state.position_fun[:1, None])),
    "uses memory.*define the method init": moves(lambda self, block, _: block.replace(position=self.memory * 2)),
    "state.progress": prepares(lambda state, memory: (state, state.nfev / state.max_evaluations)),
    "sets state.size.*parts.Sizing": prepares(lambda state, memory: (state.replace(size=4), memory)),
    "turns the position.*set state.size": prepares(lambda state, m: (state.replace(position=state.position[:4]), m)),
    r"from None into int32\[\].*init": prepares(lambda state, memory: (state, state.iteration)),
    r"from float32\[2\] into float32\[3\]": prepares(lambda s, _: (s, s.best_x), init=lambda *_: jnp.zeros(2)),
    "0.0 for a real number": prepares(lambda s, _: (s, s.best_fun), init=lambda _, state, box: state.nfev),
}


@pytest.mark.parametrize(("message", "part"), FORGOTTEN.items(), ids=FORGOTTEN)
def test_a_forgotten_declaration_is_named(message, part):
    with pytest.raises(TypeError, match=message):
        traced(part)


def test_a_declaration_that_is_missed_without_an_error_gets_a_warning():
    with pytest.warns(UserWarning, match="sets the velocity.*has_velocity = True"):
        traced(moves(lambda _, block, state: block.replace(velocity=block.position)))
    with pytest.warns(UserWarning, match="sets the size.*fewest"):
        traced(prepares(lambda state, memory: (state.replace(size=4), memory)), restart=True)


def test_a_flag_may_have_an_annotation_and_a_static_field_a_default():
    class Drifts(parts.Move):
        has_velocity: bool = True
        reads_position_fun: bool = True
        steps: int = parts.static(4)

        def move(self, block, guide, state, box, random):
            return block.replace(position=block.position + self.steps * block.velocity * block.position_fun[:, None])

    assert (traced(Drifts()).velocity.shape, Drifts().steps) == ((8, 3), 4)
