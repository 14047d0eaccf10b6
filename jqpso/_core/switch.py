"""Several objectives in one program, so that an algorithm is compiled once for all of them."""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jqpso._core.node import static
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Objective
from jqpso._core.types import ArrayLike, PyTree

Branch = tuple[Any, tuple[int, ...]]  # the structure of an objective, and the slot of each of its arrays


class Switch(Objective):
    """Evaluates the `chosen` one of some objectives without noise. All lanes of a tile have the same one.

    XLA compiles each branch by itself, so an objective has the same bits beside any others. If it is alone, barriers
    keep it apart from the algorithm in the same way, and it costs no branch.

    Attributes:
        slots: The objectives' arrays. Those of one shape and type share a slot, which holds the chosen objective's.
    """

    branches: tuple[Branch, ...] = static()
    slots: tuple[ArrayLike, ...]
    chosen: ArrayLike

    @classmethod
    def of(cls, funs: Sequence[Objective]) -> "Switch":
        """Return a switch with a branch for each structure among some objectives. Go on with `choosing`."""
        slots: dict[object, tuple[int, ArrayLike]] = {}
        branches = []
        for leaves, structure in map(jax.tree.flatten, funs):
            taken, own = collections.Counter[object](), []
            for leaf in leaves:
                taken[kind := (type(leaf), leaf.shape, leaf.dtype)] += 1
                own.append(slots.setdefault((kind, taken[kind]), (len(slots), leaf))[0])
            branches.append((structure, tuple(own)))
        return cls(tuple(dict.fromkeys(branches)), tuple(leaf for _, leaf in slots.values()), np.int32(0))

    def choosing(self, fun: Objective) -> "Switch":
        """Return the switch set to an objective that has the structure of one of its branches."""
        leaves, structure = jax.tree.flatten(fun)
        chosen = next(i for i, branch in enumerate(self.branches) if branch[0] == structure)
        own = dict(zip(self.branches[chosen][1], leaves, strict=True))
        return self.replace(slots=tuple(own.get(*slot) for slot in enumerate(self.slots)), chosen=np.int32(chosen))

    def values(self, points: Array, args: tuple[PyTree, ...], random: Random | None) -> Array:
        if len(self.branches) > 1:
            return _switched(self, points)
        return lax.optimization_barrier(_values(self.branches[0], *lax.optimization_barrier((self.slots, points))))


def _values(branch: Branch, slots: tuple[Array, ...], points: Array) -> Array:
    structure, own = branch
    return structure.unflatten([slots[slot] for slot in own]).values(points, (), None)


@jax.jit  # traced once for each size of block, whatever the algorithm
def _switched(switch: Switch, points: Array) -> Array:
    branches = [functools.partial(_values, branch) for branch in switch.branches]
    return lax.switch(switch.chosen, branches, switch.slots, points)
