"""Room for more particles must not change what a user's part computes without a word."""

import jax.numpy as jnp
import pytest
from polars.testing import assert_frame_equal

import jqpso
from jqpso import parts
from jqpso._engine.unused_rows import reads_unused_rows
from jqpso._sweep.spec.expand import read_spec

from helpers import bowl, slow_except, spec


class PlainMean(parts.Steer):
    share: float = 1.0

    def steer(self, guide, state, box, random):
        return guide.replace(centre=guide.centre + self.share * (state.personal_best.mean(0) - guide.centre))


class WeightsFromAllValues(parts.Steer):
    def steer(self, guide, state, box, random):
        funs = state.personal_best_fun
        return guide.replace(centre=state.mean(state.personal_best, funs.max() - funs + 1e-9))


class AwayFromTheLastRow(parts.Attractor):
    def init(self, state, box):
        return state.personal_best[state.personal_best_fun.argmax()]

    def attract(self, usual, block, guide, state, random):
        return usual + 0.1 * (usual - self.memory)


class TowardsTheBestRow(parts.Attractor):
    def attract(self, usual, block, guide, state, random):
        return (usual + state.personal_best[state.personal_best_fun.argmin()]) / 2


class RootOfTheDistanceFromABound(parts.Move):
    def move(self, block, guide, state, box, random):
        scale = jnp.sqrt(block.position - box.lower + 1e-9)
        return block.replace(position=block.position + scale * random.normal(*scale.shape))


class Opposition(parts.Initializer):
    def initialize(self, usual, box, random):
        return jnp.concatenate([usual, box.lower + box.upper - usual])


PARTS = {
    "a plain mean": (PlainMean(), True),
    "a plain mean that this cell switches off": (PlainMean(0.0), True),
    "weights from infinite values": (WeightsFromAllValues(), True),
    "a memory of the worst row": (AwayFromTheLastRow(), True),
    "the best row": (TowardsTheBestRow(), False),
    "a root that needs the bounds": (RootOfTheDistanceFromABound(), False),
    "more first points than particles": (Opposition(), False),
}


@pytest.mark.parametrize("case", slow_except(PARTS, "a plain mean", "the best row"))
def test_the_parts_that_read_unused_rows_are_told_from_the_others(case):
    part, reads = case
    assert reads_unused_rows(jqpso.qpso(parts=[part], restart=True), 3, 8, "float64") == reads


@pytest.mark.slow
def test_a_sweep_goes_without_capacity_only_for_a_part_that_it_would_change():
    algorithm = jqpso.qpso(parts=[PlainMean()])
    assert_frame_equal(*(jqpso.sweep(spec(algorithm=algorithm, capacity=capacity)) for capacity in (None, 13)))
    (cell,) = read_spec(spec(algorithm=jqpso.qpso(parts=[TowardsTheBestRow()]), capacity=13)).cells
    assert cell.settings["capacity"] == 13


@pytest.mark.slow
def test_with_restarts_such_a_part_gets_a_warning_whose_remedy_works(recwarn):
    algorithm, options = jqpso.qpso(parts=[PlainMean()], restart=True), {"swarm_size": 8, "iterations": 2}
    for use in (
        lambda: jqpso.minimize(bowl, [(-2, 3)] * 3, algorithm=algorithm, **options),
        lambda: read_spec(spec(algorithm=algorithm)),
    ):
        with pytest.warns(UserWarning, match=r"rows of the state that hold no particle.*Restart\(growth=1\)"):
            use()
    read_spec(spec(algorithm=jqpso.qpso(parts=[PlainMean()], restart=parts.Restart(growth=1))))
    assert not recwarn
