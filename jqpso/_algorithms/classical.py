"""Classical particle swarm optimisation, the papers' baseline.

Eqs. 3 to 5 of Long, Fu and Shi (2014), after Shi and Eberhart (inertia) and Clerc (constriction).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._algorithms.registry import named
from jqpso._core.algorithm import Algorithm, Changes, Guide, Part, Rule
from jqpso._core.box import Box
from jqpso._core.node import check_number, is_traced
from jqpso._core.numerics.arrays import like, materialise
from jqpso._core.numerics.random import Draws
from jqpso._core.restart import Restart, as_restart
from jqpso._core.state import Block
from jqpso._core.types import Numeric


class Classical(Rule):
    """v ← w v + c₁ r₁ (personal best − x) + c₂ r₂ (global best − x), within the limit; x ← x + v."""

    has_velocity: ClassVar[bool] = True

    inertia_start: Numeric
    inertia_end: Numeric
    c1: Numeric
    c2: Numeric
    velocity_limit: Numeric | None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name != "velocity_limit":
                check_number(name, value)

    def coefficient(self, progress: Array, age: Array) -> Array:
        return (1 - progress) * (self.inertia_start - self.inertia_end) + self.inertia_end

    def move(self, block: Block, leader: Array, guide: Guide, box: Box, draws: Draws, changes: Changes) -> Block:
        assert block.velocity is not None
        own = jnp.expand_dims(self.c1, (0, 1)) * draws.u.astype(leader.dtype) * (block.personal_best - block.position)
        social = jnp.expand_dims(self.c2, (0, 1)) * draws.phi * (like(leader, own) - block.position)
        velocity = like(guide.coefficient, own) * block.velocity + own + social
        if self.velocity_limit is not None:
            limit = (jnp.expand_dims(self.velocity_limit, 0) * box.width)[None]
            velocity = jnp.where(velocity > limit, limit, jnp.where(velocity < -limit, -limit, velocity))
        velocity = materialise(velocity)
        return block.replace(position=block.position + velocity, velocity=velocity)


@named()
def pso(
    *,
    inertia_start: Numeric = 0.9,
    inertia_end: Numeric = 0.4,
    c1: Numeric = 2.0,
    c2: Numeric = 2.0,
    velocity_limit: Numeric | None = 0.5,
    order: str | int = "sequential",
    boundary: str = "midpoint",
    restart: bool | Restart = False,
    parts: Sequence[Part] = (),
) -> Algorithm:
    """Particle swarm optimisation with a falling inertia weight.

    Particles start at rest::

        v ← w · v + c1 · r1 · (personal_best − x) + c2 · r2 · (global_best − x)
        x ← x + v

    Args:
        inertia_start: w at the start. It falls linearly over the run.
        inertia_end: w in the last iteration.
        c1: The pull of the personal best.
        c2: The pull of the global best.
        velocity_limit: The largest step in a coordinate, as a share of the box's width; or None.
        order, boundary, restart, parts: As for `qpso`.
    """
    move = Classical(inertia_start, inertia_end, c1, c2, velocity_limit)
    return Algorithm(move, tuple(parts), as_restart(restart), order, boundary)


@named(extends=pso, without=("inertia_start", "inertia_end"))
def pso_constriction(*, c1: Numeric = 2.05, c2: Numeric = 2.05, **options: Any) -> Algorithm:
    """Particle swarm optimisation with Clerc's constriction factor.

    With c = c1 + c2, which must be at least 4::

        χ = 2 / |2 − c − √(c² − 4c)|
        v ← χ · (v + c1 · r1 · (personal_best − x) + c2 · r2 · (global_best − x))

    The other options are those of `pso`.
    """
    check_number("c1", c1)
    check_number("c2", c2)
    c = c1 + c2
    if not is_traced(c) and np.any(c < 4):
        raise ValueError(f"Constriction needs c1 + c2 of at least 4, not {c}.")
    chi = 2 / abs(2 - c - (c * c - 4 * c) ** 0.5)
    return pso(inertia_start=chi, inertia_end=chi, c1=chi * c1, c2=chi * c2, **options)
