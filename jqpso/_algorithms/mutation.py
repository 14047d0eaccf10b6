"""QPSO with Cauchy noise on its global or its mean best.

After Liu, Xu and Sun (ICTAI 2005) and, with a cooling scale, Liu, Sun and Xu (ICNC 2006), as the
quadratic paper describes them. It gives none of their parameters, so the defaults are this library's.
"""

from typing import Any

import jax.numpy as jnp

from jqpso._algorithms.quantum import qpso, variant
from jqpso._algorithms.registry import named
from jqpso._checks import resolve
from jqpso._core.algorithm import Algorithm, Guide, Steer
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.random import Random
from jqpso._core.state import State
from jqpso._core.types import Numeric


class CauchyMutation(Steer):
    """Add Cauchy noise to some coordinates of a best, for one iteration. The best itself is kept.

    Args:
        target: `"global_best"` or `"mean_best"`.
        p_mutation: The chance of each coordinate in each iteration.
        mutation_scale: The scale of the noise, as a share of the box's width.
        cooling: The scale falls geometrically to this share of itself by the end of the run.
    """

    target: str = static(default="global_best")
    p_mutation: Numeric = 0.02
    mutation_scale: Numeric = 0.02
    cooling: Numeric = 1.0

    def __post_init__(self) -> None:
        check_number("p_mutation", self.p_mutation, high=1)
        check_number("mutation_scale", self.mutation_scale)
        check_number("cooling", self.cooling, high=1)
        vars(self).update(target=resolve("target", self.target, ("global_best", "mean_best")))

    def steer(self, guide: Guide, state: State, box: Box, random: Random) -> Guide:
        mutated = random.uniform(state.dim) < self.p_mutation
        scale = self.mutation_scale * self.cooling**guide.progress
        noise = jnp.where(mutated, scale * box.width * random.cauchy(state.dim), 0)
        if self.target == "mean_best":
            return guide.replace(centre=guide.centre + noise)
        return guide.replace(offset=noise if guide.offset is None else guide.offset + noise)


@named(extends=qpso)
def qpso_mutation_gbest(*, p_mutation: Numeric = 0.02, mutation_scale: Numeric = 0.02, **options: Any) -> Algorithm:
    """QPSO with Cauchy noise on the global best.

    Args:
        p_mutation: The chance of each coordinate in each iteration.
        mutation_scale: The scale of the noise, as a share of the box's width.
        **options: Those of `qpso`.
    """
    return variant(CauchyMutation("global_best", p_mutation, mutation_scale), **options)


@named(extends=qpso)
def qpso_mutation_mbest(*, p_mutation: Numeric = 0.02, mutation_scale: Numeric = 0.02, **options: Any) -> Algorithm:
    """QPSO with Cauchy noise on the mean best. The options are those of `qpso_mutation_gbest`."""
    return variant(CauchyMutation("mean_best", p_mutation, mutation_scale), **options)


@named(extends=qpso_mutation_gbest)
def qpso_adaptive_mutation_gbest(
    *, p_mutation: Numeric = 0.02, mutation_scale: Numeric = 0.1, cooling: Numeric = 1e-3, **options: Any
) -> Algorithm:
    """Like `qpso_mutation_gbest`, with a scale that falls to `cooling` times itself over the run."""
    return variant(CauchyMutation("global_best", p_mutation, mutation_scale, cooling), **options)


@named(extends=qpso_mutation_mbest)
def qpso_adaptive_mutation_mbest(
    *, p_mutation: Numeric = 0.02, mutation_scale: Numeric = 0.1, cooling: Numeric = 1e-3, **options: Any
) -> Algorithm:
    """Like `qpso_mutation_mbest`, with a scale that falls to `cooling` times itself over the run."""
    return variant(CauchyMutation("mean_best", p_mutation, mutation_scale, cooling), **options)
