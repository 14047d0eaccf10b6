"""L-SHADE.

Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population Size Reduction" (2014).
"""

import copy
import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqpso._algorithms.baselines.differential import Crossing
from jqpso._algorithms.registry import named
from jqpso._checks import count
from jqpso._core.algorithm import Algorithm, Guide, Rule, Sizing
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.arrays import materialise, numbered, take, total
from jqpso._core.numerics.elementary import sine
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.state import Block, State
from jqpso._core.types import Numeric, PyTree

_SMALLEST = 4  # population
_TERMINAL = -1.0  # the paper's ⊥: a crossover rate that stays zero
_MEMBERS_PER_VARIABLE = 18  # the paper's tuned r^Ninit
_SPREAD = 0.1  # of F and CR about their remembered values, in eqs. 1 and 2
_LEAST_F = 1e-6  # since rounding can make a positive draw zero
_FEWEST_ROWS = 16  # for which a branch of their own is worth compiling


class History(NamedTuple):
    """What L-SHADE keeps, under the paper's names.

    Attributes:
        M_F, M_CR: `[memory_size]` The means of settings that have succeeded.
        k: The slot of those to fill next.
        F, CR: `[member]` This generation's settings.
        parents, parents_fun: The population at the start of the generation, best first.
        archive: `[slot, dim]` Parents that have lost, in the first `archived` slots.
    """

    M_F: Array
    M_CR: Array
    k: Array
    F: Array
    CR: Array
    parents: Array
    parents_fun: Array
    archive: Array
    archived: Array


class SuccessHistory(Crossing):
    """current-to-pbest/1/bin, with F and CR drawn about those that have succeeded. See `lshade`."""

    takes_batches: ClassVar[bool] = True

    p: Numeric
    archive: float = static()
    memory_size: int = static()

    def __post_init__(self) -> None:
        check_number("p", self.p, high=1)
        check_number("archive", self.archive, low=0.25, high=10)
        vars(self).update(archive=float(self.archive), memory_size=count("memory_size", self.memory_size, most=1000))

    def sizing(self, dim: int) -> Sizing:
        return Sizing(_MEMBERS_PER_VARIABLE * dim, fewest=_SMALLEST)

    def init(self, state: State, box: Box) -> PyTree:
        half = jnp.full((self.memory_size, *state.best_fun.shape), 0.5, state.best_fun.dtype)
        zero, ones = jnp.zeros_like(state.swarm_size), jnp.ones_like(state.personal_best_fun)
        archive = jnp.zeros((self._room(len(state.position)), *state.best_x.shape), half.dtype)
        return History(half, half, zero, ones, ones, state.personal_best, state.personal_best_fun, archive, zero)

    def prepare(self, state: State, memory: PyTree, region: Region, random: Random) -> tuple[State, PyTree]:
        n, old_size = len(state.position), state.swarm_size
        won = state.active & (state.personal_best_fun < memory.parents_fun)
        memory = memory._replace(
            **self._learnt(memory, jnp.where(won, memory.parents_fun - state.personal_best_fun, 0))
        )
        size = jnp.floor(n + (_SMALLEST - n) * state.progress + 0.5001).astype(jnp.int32)  # eq. 10; a half rounds up
        room = self._room(old_size)
        first = jnp.where(memory.archived < room, memory.archived, random.integers(room, 1)[0])

        def renewed(rows: int) -> PyTree:
            """Sort the members, so that the worst drop out, and draw their F and CR. Only the first rows matter."""
            funs = jnp.where(state.active, state.personal_best_fun, jnp.inf)[:rows]
            order = jnp.argsort(funs, 0, dtype=jnp.int32)
            new = {"parents": take(state.personal_best[:rows], order), "parents_fun": take(funs, order)}
            new |= self._drawn(memory, rows, copy.copy(random))
            new["archive"] = self._archived(memory, won[:rows], first, room)
            return {name: lax.dynamic_update_slice_in_dim(getattr(memory, name), new[name], 0, 0) for name in new}

        # Most generations are small, and a CPU spares itself the rows that have dropped out.
        classes = [rows for rows in (n // 9, n // 3) if rows >= _FEWEST_ROWS] + [n]
        by_size = (old_size.max() > jnp.array(classes)).sum(), [functools.partial(renewed, rows) for rows in classes]
        new = lax.platform_dependent(cpu=lambda: lax.switch(*by_size), default=lambda: renewed(n))
        memory = memory._replace(**new, archived=jnp.minimum(memory.archived + won.sum(0, jnp.int32), self._room(size)))
        return state.replace(personal_best=memory.parents, personal_best_fun=memory.parents_fun, size=size), memory

    def move(self, block: Block, guide: Guide, state: State, box: Box, random: Random) -> Block:
        assert block.index is not None
        memory, size, n = guide.memory, state.swarm_size, len(block.position)
        (a,) = random.others(1)
        b = random.integers(size + memory.archived - 2, n)
        b += b >= jnp.minimum(a, block.index)
        b += b >= jnp.maximum(a, block.index)
        best = random.integers(jnp.maximum(jnp.round(self.p * size.astype(state.best_x.dtype)), 2), n)
        best, a, b, old = materialise((best, a, jnp.minimum(b, size[None] - 1), b - size[None]))
        x, (best, a, b) = block.personal_best, (take(memory.parents, i) for i in (best, a, b))
        b = jnp.where(old[:, None] < 0, b, take(memory.archive, jnp.maximum(old, 0)))
        mutant = x + take(memory.F, block.index)[:, None] * (best - x + a - b)  # eq. 3
        return self.crossed(block, mutant, take(memory.CR, block.index), random)

    def _learnt(self, memory: History, gain: Array) -> PyTree:
        """Eqs. 7 to 9: the Lehmer means of the successful F and CR, weighted by their gains, fill the next slot."""
        gain = jnp.minimum(gain, jnp.finfo(gain.dtype).max ** 0.75)  # a parent's value may be infinite
        weights = gain / jnp.maximum(gain.max(0, keepdims=True), jnp.finfo(gain.dtype).tiny)
        succeeded = total(weights, 0) > 0
        due = succeeded[None] & (numbered(self.memory_size, succeeded.ndim) == memory.k[None])
        learnt = {"k": (memory.k + succeeded) % self.memory_size}
        for name in ("F", "CR"):
            first, second, old = (
                *(total(weights * getattr(memory, name) ** i, 0)[None] for i in (1, 2)),
                getattr(memory, f"M_{name}"),
            )
            new = jnp.where(first > 0, second / jnp.where(first > 0, first, 1), _TERMINAL)
            learnt[f"M_{name}"] = jnp.where(due, new, old)
        return learnt

    def _drawn(self, memory: History, n: int, random: Random) -> PyTree:
        """Eqs. 1 and 2. F is a Cauchy draw that is positive, which its inverse distribution function gives at once."""
        slot = materialise(random.integers(self.memory_size, n))
        widest = materialise(jnp.arccos(-memory.M_F / jnp.hypot(memory.M_F, _SPREAD)))  # the angle at which F is 0
        m_f, m_cr, widest = materialise([take(m, slot) for m in (memory.M_F, memory.M_CR, widest)])
        angle = materialise(widest * random.coordinates(n).phi)
        return {
            "F": jnp.clip(m_f + _SPREAD * sine(angle, 1) / sine(angle), _LEAST_F, 1),
            "CR": jnp.where(m_cr == _TERMINAL, 0, jnp.clip(m_cr + _SPREAD * random.normal(n), 0, 1)),
        }

    def _room(self, size: Any) -> Any:
        """The archive's, beside a population of some size."""
        return (round(100 * self.archive) * size + 50) // 100

    def _archived(self, memory: History, won: Array, first: Array, room: Array) -> Array:
        """The parents that have lost fill the archive from slot `first` on: its end, or at random once it is full."""
        slots = numbered(self._room(len(won)), room.ndim)
        place = jnp.where(slots < first[None], slots + room[None], slots) - first[None]
        losers = take(jnp.argsort(~won, 0, dtype=jnp.int32), jnp.minimum(place, len(won) - 1))
        is_taken, losers = materialise((place < won.sum(0, jnp.int32)[None], losers))
        return jnp.where(is_taken[:, None], take(memory.parents[: len(won)], losers), memory.archive[: len(slots)])


@named()
def lshade(*, p: Numeric = 0.11, archive: float = 2.6, memory_size: int = 6, order: str | int = 20) -> Algorithm:
    """L-SHADE: differential evolution that learns F and CR, with a population that shrinks to 4.

    This follows Tanabe and Fukunaga (2014), with their settings. It starts with 18 members per variable::

        v = x + F · (one of the best − x) + F · (a − b)            a in the population; b in it or the archive

    Args:
        p: The share of the population that counts as the best.
        archive: The size of the archive of replaced members, as a multiple of the population.
        memory_size: How many successful settings are remembered.
        order: How many of a generation's points are evaluated at a time. It does not change the search.
    """
    return Algorithm(Rule(), (SuccessHistory(p, archive, memory_size),), None, order, "midpoint")
