"""Pure random search, the floor of any comparison."""

from jqpso._algorithms.registry import named
from jqpso._core.algorithm import Algorithm, Guide, Move, Rule
from jqpso._core.box import Box
from jqpso._core.numerics.random import Random
from jqpso._core.state import Block, State


class Uniform(Move):
    """x ← a uniform point of the box"""

    def move(self, block: Block, guide: Guide, state: State, box: Box, random: Random) -> Block:
        return block.replace(position=box.at(random.uniform(*block.position.shape)))


@named()
def random_search() -> Algorithm:
    """Independent, uniform points of the box, `swarm_size` at a time."""
    return Algorithm(Rule(), (Uniform(),), None, "synchronous", "clip")
