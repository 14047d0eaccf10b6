"""QPSO with chaotic offsets and a one-coordinate mutation.

Pan, He, Chen and Yang, "An Improved Quantum-behaved Particle Swarm Optimization Algorithm Based on Chaos
Theory Exerting to Particle Position", International Journal of Engineering Inventions 3(11), 2014.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._checks import count, resolve
from jqpso._core.algorithm import Algorithm, Follow, Proposal
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.arrays import choose, materialise
from jqpso._core.numerics.random import Random
from jqpso._core.state import Block
from jqpso._core.types import Numeric, PyTree


class ChaoticOffsets(Follow):
    """Try small offsets from a logistic sequence, and move to the best (eqs. 5 to 9). See `cx_qpso`."""

    p_chaos: Numeric = 0.3
    offset_scale: Numeric = 5e-5
    offsets: int = static(default=4)
    offset_sign: str = static(default="both")

    def __post_init__(self) -> None:
        check_number("p_chaos", self.p_chaos, high=1)
        check_number("offset_scale", self.offset_scale)
        sign = resolve("offset_sign", self.offset_sign, ("both", "positive"))
        vars(self).update(offsets=count("offsets", self.offsets, most=100), offset_sign=sign)

    def propose(self, block: Block, box: Box, random: Random) -> Proposal:
        n, dim = block.position.shape
        wanted = random.uniform(n, 1) < self.p_chaos
        r = sequence = materialise(random.uniform(n, 1, dim))
        for h in range(1, self.offsets):
            r = 4 * r * (1 - r)
            sequence = jnp.where(jnp.arange(self.offsets)[:, None] == h, r, sequence)
        if self.offset_sign == "both":
            sequence = 2 * sequence - 1
        return Proposal(block.position[:, None] + self.offset_scale * box.width * sequence, wanted)

    def accept(self, block: Block, points: Array, values: Array) -> Block:
        for h in range(self.offsets):
            block = block.move_to(points[:, h], values[:, h], where=values[:, h] < block.position_fun)
        return block


class CoordinateMutation(Follow):
    """Try the particle with one coordinate redrawn (eqs. 10 and 11). See `cx_qpso`."""

    p_mutation: Numeric = 0.3
    mutant: str = static(default="competes")
    mutant_range: str = static(default="box")

    def __post_init__(self) -> None:
        check_number("p_mutation", self.p_mutation, high=1)
        vars(self).update(
            mutant=resolve("mutant", self.mutant, ("competes", "replaces")),
            mutant_range=resolve("mutant_range", self.mutant_range, ("box", "printed")),
        )

    def propose(self, block: Block, box: Box, random: Random) -> Proposal:
        n, dim = block.position.shape
        draws = random.coordinates(n, 1)
        coordinate, fraction = materialise((jnp.floor(draws.u * dim).astype(jnp.int32), draws.spare))
        chosen = jnp.arange(dim) == jnp.minimum(coordinate, dim - 1)
        redrawn = fraction * box.width + (box.lower if self.mutant_range == "box" else 0)
        return Proposal(choose(chosen, redrawn, block.position)[:, None], draws.phi < self.p_mutation)

    def accept(self, block: Block, points: Array, values: Array) -> PyTree:
        if self.mutant == "competes":
            return super().accept(block, points, values)
        return block.move_to(points[:, 0], values[:, 0], where=values[:, 0] < jnp.inf)


@named(extends=qpso)
def cx_qpso(
    *,
    p_chaos: Numeric = 0.3,
    p_mutation: Numeric = 0.3,
    offsets: int = 4,
    offset_scale: Numeric = 5e-5,
    offset_sign: str = "both",
    mutant: str = "competes",
    mutant_range: str = "box",
    **options: Any,
) -> Algorithm:
    """QPSO in which a move may be followed by chaotic offsets and by a mutation.

    Pan, He, Chen and Yang (2014). The offsets follow the logistic map r ← 4 r (1 − r) from a uniform start.

    Args:
        p_chaos: The chance that a particle tries the offsets.
        p_mutation: The chance that it tries a mutant, which has one coordinate redrawn.
        offsets: How many offsets it tries; H in the paper.
        offset_scale: The largest offset, as a share of the box's width.
        offset_sign: `"both"`, or `"positive"` as printed.
        mutant: `"competes"` for the personal best only, or `"replaces"` the particle, as printed.
        mutant_range: The `"box"`, or `"printed"` for eq. 11's (0, upper − lower), clipped to the box.
        **options: Those of `qpso`.
    """
    chaos = ChaoticOffsets(p_chaos, offset_scale, offsets, offset_sign)
    return variant(chaos, CoordinateMutation(p_mutation, mutant, mutant_range), **options)
