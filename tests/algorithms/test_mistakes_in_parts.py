"""The mistakes of a first variant get errors that name the cause and the remedy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqpso
from jqpso import parts

from helpers import bowl


def mine(kind, **methods):
    return type("Mine", (kind,), methods)()


def solve(part, build=jqpso.qpso, **options):
    return jqpso.minimize(bowl, [(-2, 3)] * 3, algorithm=build(parts=[part]), swarm_size=8, iterations=5, **options)


def steers(**changes):
    return mine(parts.Steer, steer=lambda self, guide, state, *_: guide.replace(**changes))


def jumps(code):
    return mine(parts.Jump, jump=lambda self, usual, block, guide, state, random: code(usual, state, random))


def nothing(*_):
    return None


def one_point(self, state, *_):
    return parts.Proposal(state.position[:1])


def one_each(self, block, *_):
    return parts.Proposal(block.position[:, None])


def first_argument(self, first, *_):
    return first


WRONG_RESULTS = {
    "initialize must return an array, but it returned None": mine(parts.Initializer, initialize=nothing),
    "attract must return an array": mine(parts.Attractor, attract=nothing),
    "steer must return the guide.*an array": mine(parts.Steer, steer=lambda self, guide, *_: guide.centre),
    "move must return the block.*an array": mine(parts.Move, move=lambda self, block, *_: block.position),
    "select must return the block": mine(parts.Move, move=first_argument, select=nothing),
    "propose must return parts.Proposal": mine(parts.Trial, propose=lambda self, state, *_: state.position[:2]),
    "accept must return the state": mine(parts.Trial, propose=one_point, accept=nothing),
    "accept must return the block": mine(parts.Follow, propose=one_each, accept=nothing),
    "prepare must return a pair.*a State": mine(parts.Jump, jump=first_argument, prepare=first_argument),
}


@pytest.mark.parametrize(("message", "part"), WRONG_RESULTS.items(), ids=WRONG_RESULTS)
def test_a_method_that_returns_the_wrong_thing_is_named(message, part):
    with pytest.raises(TypeError, match=f"Mine.{message}"):
        solve(part)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (parts.Initializer, "initialize"),
        (parts.Steer, "steer"),
        (parts.Attractor, "attract"),
        (parts.Jump, "jump"),
        (parts.Move, "move"),
        (parts.Follow, "propose"),
        (parts.Trial, "propose"),
    ],
)
def test_a_missing_method_is_named(kind, method):
    with pytest.raises(NotImplementedError, match=rf"Mine must define the method {method}\(self, .*random\)"):
        solve(mine(kind))


@pytest.mark.parametrize("runs", [None, 8])
def test_a_guide_of_a_wrong_shape_is_told_the_right_ones(runs):
    with pytest.raises(ValueError, match=r"coefficient to one number.*\(8, 3\), but it has the shape \(3,\)"):
        solve(steers(coefficient=np.ones(3)), runs=runs)
    with pytest.raises(ValueError, match=r"centre to one point.*shape \(2, 3\)"):
        solve(steers(centre=np.ones((2, 3))), runs=runs)
    with pytest.raises(TypeError, match="Did you mean 'leaders'"):
        solve(steers(leader=np.ones((8, 3))), runs=runs)


def test_a_coefficient_may_be_a_python_number():
    constant = solve(steers(), lambda parts: jqpso.qpso(alpha=0.75))
    np.testing.assert_allclose(solve(steers(coefficient=0.75)).x, constant.x, rtol=1e-12)


@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        (lambda usual, state, random: np.sqrt(usual), jax.errors.JAXTypeError, "JAX traces Mine.jump.*jax.numpy"),
        (lambda usual, state, random: usual if state.iteration else 0, jax.errors.JAXTypeError, "jnp.where"),
        (lambda usual, state, random: setattr(state, "nfev", 0), dataclasses.FrozenInstanceError, "a changed copy"),
        (lambda usual, state, random: random.normal(usual.shape), TypeError, r"random.normal\(\*usual.shape\)"),
        (lambda usual, state, random: random.uniform(-1, 1), TypeError, "For another range"),
        (lambda usual, state, random: random.uniform(state.swarm_size), TypeError, r"len\(state.position\)"),
        (lambda usual, state, random: usual * jnp.mean(random.integers(0, 5)), ValueError, "high cannot be 0"),
    ],
)
def test_a_habit_from_numpy_is_explained(code, error, message):
    with pytest.raises(error, match=message):
        solve(jumps(code))


def test_one_part_without_a_list_is_refused():
    with pytest.raises(TypeError, match=r"write parts=\[RandomWeights\(...\)\]"):
        jqpso.cx_qpso(parts=parts.RandomWeights())
