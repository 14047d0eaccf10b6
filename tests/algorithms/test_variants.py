"""The manual's variants, and the public parts that they are made of."""

import collections
import math
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jqpso
from jqpso import parts
from jqpso._core.numerics.random import run_keys

import plain
from helpers import ROOT, bowl

MANUAL = {"__name__": __name__, "jax": jax, "jnp": jnp, "parts": parts, "NamedTuple": NamedTuple}
for source in re.findall(r"^class .*?\n\n\n", (ROOT / "docs/variants.md").read_text("utf-8"), re.DOTALL | re.MULTILINE):
    exec(source, MANUAL)


class Normal(plain.Swarm):
    def normal(self, i, d):
        return stats.norm.ppf(self.dice.uniform(2, 0, i * self.dim + d))

    def equations(self, i, d, leader, centre, shift, u):
        usual_u, negative, phi, _ = self.dice.cut(1, 0, i * self.dim + d)
        attractor = phi * self.p[i, d] + (1 - phi) * leader[d] + shift
        length = self.falling(1.0, 0.5) * abs(centre[d] - self.x[i, d]) * math.log(1 / (u or usual_u))
        return attractor - length if negative else attractor + length


class GaussianJump(Normal):
    def move(self, i, d, leader, centre):
        return self.equations(i, d, leader, centre, 0, abs(self.normal(i, d)))


class GaussianAttractor(Normal):
    def move(self, i, d, leader, centre):
        return self.equations(i, d, leader, centre, abs(centre[d] - self.p[i, d]) * self.normal(i, d), None)


class WeightedMeanBest(plain.Swarm):
    def mean_best(self):
        return np.linspace(1.5, 0.5, self.size) @ self.p[np.argsort(self.fp)] / self.size


@pytest.mark.parametrize("order", ["sequential", "synchronous"])
@pytest.mark.parametrize("reference", [GaussianJump, GaussianAttractor, WeightedMeanBest])
def test_a_variant_equals_a_plain_loop(x64, reference, order):
    algorithm = jqpso.qpso(parts=[MANUAL[reference.__name__]()], order=order)
    swarm = reference(bowl, -2, 3, size=8, dim=3, iterations=6, seed=11, order=order)
    for _ in range(6):
        swarm.step()
    problem = jqpso.Problem(bowl, jqpso.Box(-2, 3, dim=3))
    state = jqpso.run(algorithm, problem, jax.random.key(11), swarm_size=8, iterations=6)
    np.testing.assert_allclose(state.position, swarm.x, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["GaussianJump", "GaussianAttractor", "WeightedMeanBest"], {"order": "synchronous"}),
        (["Opposition", "Ring", "WeightedMeanBest"], {"restart": True}),
        (["ComprehensiveLearning"], {}),
        (["Differential", "Overshoot"], {"order": 5}),
    ],
)
def test_the_variants_keep_the_contract(names, options):
    assert jqpso.check_contract(jqpso.qpso(parts=[MANUAL[name]() for name in names], **options)) is None


class Unchanged(parts.Attractor):
    def attract(self, usual, block, guide, state, random):
        return usual


@pytest.mark.slow
def test_an_attractor_sees_the_problems_own_axes(x64):
    problem, key = jqpso.Problem(bowl, jqpso.Box(-2, 3, dim=3)), jax.random.key(0)
    usual, changed = (
        jqpso.run(jqpso.qpso(parts=[parts.Eigenbasis(), *own]), problem, key, swarm_size=8, iterations=3)
        for own in ([], [Unchanged()])
    )
    np.testing.assert_allclose(changed.position, usual.position, atol=1e-12)


class Branches(parts.Jump):
    scale: float = 1.0

    def jump(self, usual, block, guide, state, random):
        return usual if self.scale > 0 else -usual


class Stays(parts.Move):
    def move(self, block, guide, state, box, random):
        return block


class OneForAll(parts.Jump):
    def jump(self, usual, block, guide, state, random):
        return random.normal(1, 1)


@pytest.mark.parametrize(
    ("part", "message"),
    [(Branches(), "numbers are data"), (Stays(), "new points")],
)
def test_the_contract_names_what_is_broken(part, message):
    with pytest.raises(AssertionError, match=message):
        jqpso.check_contract(jqpso.qpso(parts=[part]))


def test_parts_that_do_not_fit_are_named():
    for build, own in ((jqpso.pso, [Unchanged()]), (jqpso.qpso, [Stays(), Unchanged()])):
        with pytest.raises(ValueError, match="changes the move of QPSO"):
            build(parts=own)
    with pytest.raises(ValueError, match="one move"):
        jqpso.qpso(parts=[Stays(), Stays()])
    with pytest.raises(ValueError, match=r"OneForAll must return float64 of shape .* \(1, 2\)"):
        jqpso.minimize(bowl, [(0, 1)] * 2, algorithm=jqpso.qpso(parts=[OneForAll()]))


def draws(runs, size, first=0, n=1):
    swarm = (n, jnp.full(runs, size))
    return parts.Random(jnp.asarray(run_keys(0, np.arange(runs))), jnp.int32(1), 2, jnp.float32, first, swarm)


def test_normal_draws_are_normal():
    assert stats.kstest(np.ravel(draws(100, 5).normal(200)), "norm").pvalue > 0.01


@given(size=st.integers(4, 9), first=st.integers(0, 2))
def test_others_are_different_from_each_other_and_from_the_particle(size, first):
    chosen = np.array(draws(50, size, first, n=2).others(3))
    assert 0 <= chosen.min() <= chosen.max() < size
    assert all(len({first + i, *chosen[:, i, run]}) == 4 for i in range(2) for run in range(50))


@pytest.mark.slow
def test_every_choice_of_others_is_as_likely():
    counts = collections.Counter(zip(*np.array(draws(6000, 5, first=2).others(2))[:, 0], strict=True))
    assert len(counts) == 4 * 3
    assert stats.chisquare(list(counts.values())).pvalue > 0.01
    np.testing.assert_array_equal(draws(3, 1).others(2), 0)
