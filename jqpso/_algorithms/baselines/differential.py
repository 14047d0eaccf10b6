"""Differential evolution.

Storn and Price, "Differential Evolution: A Simple and Efficient Heuristic for Global Optimization over Continuous
Spaces" (1997). The personal bests are the population, and the positions its trial vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.registry import named
from jqpso._checks import resolve
from jqpso._core.algorithm import Algorithm, Guide, Move, Part, Rule, Sizing
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.arrays import choose, numbered
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.restart import Restart, as_restart
from jqpso._core.state import Block, State
from jqpso._core.types import Numeric, PyTree


class Crossing(Move):
    """What all differential evolutions share: binomial crossover, and selection."""

    def crossed(self, block: Block, mutant: Array, rate: Array, random: Random) -> Block:
        """Take each coordinate from the mutant with probability `rate [n]`, and one for certain."""
        n, dim = mutant.shape[:2]
        certain = numbered(dim, rate.ndim - 1)[None] == random.integers(dim, n, 1)
        taken = certain | (random.coordinates(n, dim).phi < rate[:, None])
        return block.replace(position=choose(taken, mutant, block.personal_best))

    def select(self, block: Block) -> Block:
        """A trial also wins a tie, so that the population drifts across a plateau."""
        wins = block.position_fun <= block.personal_best_fun
        return block.replace(
            personal_best=choose(wins[:, None], block.position, block.personal_best),
            personal_best_fun=jnp.minimum(block.position_fun, block.personal_best_fun),
        )

    def check(self, swarm_size: int, dim: int) -> None:
        if swarm_size < 4:
            raise ValueError(f"Differential evolution needs a swarm_size of at least 4, not {swarm_size}.")


class Generation(NamedTuple):
    """The scale of the differences in this generation."""

    F: Array


class Differential(Crossing):
    """v = base + F (a − b), for other members a and b. See `de`."""

    mutation: Numeric
    dither: Numeric
    crossover: Numeric
    strategy: str = static()

    def __post_init__(self) -> None:
        check_number("mutation", self.mutation, high=2)
        check_number("dither", self.dither, high=2)
        check_number("crossover", self.crossover, high=1)
        vars(self).update(strategy=resolve("strategy", self.strategy, ("rand1bin", "best1bin")))

    def sizing(self, dim: int) -> Sizing:
        return Sizing((10 if self.strategy == "rand1bin" else 15) * dim)

    def init(self, state: State, box: Box) -> PyTree:
        return Generation(jnp.zeros_like(state.best_fun))

    def prepare(self, state: State, memory: PyTree, region: Region, random: Random) -> tuple[State, PyTree]:
        return state, Generation(self.mutation + self.dither * random.uniform())

    def move(self, block: Block, guide: Guide, state: State, box: Box, random: Random) -> Block:
        a, b, *base = (state.personal_best[i] for i in random.others(3 if self.strategy == "rand1bin" else 2))
        mutant = (base[0] if base else state.global_best) + guide.memory.F * (a - b)
        return self.crossed(block, mutant, self.crossover[None], random)


@named()
def de(
    *,
    strategy: str = "rand1bin",
    mutation: Numeric = 0.5,
    dither: Numeric = 0.0,
    crossover: Numeric = 0.9,
    order: str | int = "synchronous",
    boundary: str = "redraw",
    restart: bool | Restart = False,
    parts: Sequence[Part] = (),
) -> Algorithm:
    """Differential evolution, by default Storn and Price's DE/rand/1/bin with ten members per variable.

    Each member is crossed with a mutant, and replaced by the outcome unless that is worse::

        v = base + F · (a − b)            a, b other members, at random

    SciPy's defaults are `strategy="best1bin", dither=0.5, crossover=0.7, order="sequential"`.

    Args:
        strategy: The base is a third member (`"rand1bin"`), or the best (`"best1bin"`, 15 members per variable).
        mutation: F, the scale of the difference.
        dither: Each generation adds to F a uniform draw from 0 to this.
        crossover: CR, the chance that a coordinate comes from the mutant.
        order: Members are replaced after each generation (`"synchronous"`), or at once (`"sequential"`).
        boundary, restart, parts: As for `qpso`.
    """
    move = Differential(mutation, dither, crossover, strategy)
    return Algorithm(Rule(), (move, *parts), as_restart(restart), order, boundary)
