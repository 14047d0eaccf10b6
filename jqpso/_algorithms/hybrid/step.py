"""STEP: a global search along each coordinate, for functions that are sums of one-variable terms.

It follows Langerman, Seront and Bersini (1994), in many coordinates side by side.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.agreement import End
from jqpso._algorithms.hybrid.strategy import Context, Strategy, axes_at_once, either
from jqpso._core.algorithm import Evaluated, Proposal
from jqpso._core.node import static
from jqpso._core.numerics.matrices import MOST_FOR_MATRICES
from jqpso._core.numerics.random import Random

_INTERVALS = 128  # into which each line is cut: enough for some 30 pits
_WITH_MANY_VARIABLES = 64  # intervals, since budgets per variable are then smaller
_TESTS = 2  # rounds that test whether the function is separable
_ADDS_UP = 0.01  # the share by which the change of all coordinates may differ from the sum of the single ones
_NEW_BEST = 1e-3  # a new best is one that is lower by this share of a line's mean height
_MIDDLE = (0.4, 0.6)  # of an interval, where it is split. A fixed share could keep meeting the pits in one phase.


class Lines(NamedTuple):
    """The lines through one point along a block of the axes.

    Attributes:
        axis: The block's first; `dim` or more once the search is over.
        splits: Of each line so far.
        base, fun: The point `[dim]` and its value.
        intervals: `[interval, 4, line]` The two ends of each, and the rises over `fun` there.
        best, fall: `[line]` Each line's best coordinate, and how far below `fun` that is.
        chosen, split, x: The number of the interval that is being split, that interval, and where.
    """

    axis: Array
    splits: Array
    base: Array
    fun: Array
    intervals: Array
    best: Array
    fall: Array
    chosen: Array
    split: Array
    x: Array


class STEP(Strategy):
    """Search the lines through the best point, and join their best coordinates.

    Each round splits, on each line, the interval in which the flattest parabola would reach a new best. The search
    is given up at once if changes to single coordinates do not add up.
    """

    batch_size: int = static(default=1)

    def room(self, dim: int) -> int:
        return min(dim + 1, axes_at_once(dim + 1, self.batch_size, MOST_FOR_MATRICES + 1))

    def init(self, context: Context) -> Lines:
        state, none = context.state, jnp.int32(0)
        zeros = jnp.zeros(self.room(state.dim) - 1, state.best_x.dtype)
        count = _INTERVALS if state.dim <= MOST_FOR_MATRICES else _WITH_MANY_VARIABLES
        intervals = jnp.zeros((count, 4, len(zeros)), zeros.dtype)
        chosen = zeros.astype(jnp.int32)
        return Lines(none, none, state.best_x, state.best_fun, intervals, zeros, zeros, chosen, intervals[0], zeros)

    def _begun(self, memory: Lines, context: Context) -> Lines:
        """Cut each line at the best point. The walls are taken to be as good as that."""
        region, x, zeros = context.region, context.state.best_x, jnp.zeros_like(memory.fall)
        reach = jnp.where(region.is_huge, region.local_reach(x, folds=False), jnp.inf)
        ends = (jnp.clip(region.start.lower, x - reach, x), x, jnp.clip(region.start.upper, x, x + reach))
        low, middle, high = ends if len(zeros) == len(x) else (end[self._axes(memory)] for end in ends)
        halves = jnp.stack([jnp.stack([low, middle, zeros, zeros]), jnp.stack([middle, high, zeros, zeros])])
        place = jnp.arange(len(memory.intervals))[:, None, None]
        intervals = jnp.where(place == 0, halves[0], jnp.where(place == 1, halves[1], 0))
        return memory._replace(base=x, fun=context.state.best_fun, intervals=intervals, best=middle, fall=zeros)

    def _axes(self, memory: Lines) -> Array:
        """`[line]` A last block that would overhang overlaps the one before instead."""
        return jnp.minimum(memory.axis, len(memory.base) - len(memory.fall)) + jnp.arange(len(memory.fall))

    def ask(self, memory: Lines, count: Array, context: Context, random: Random) -> tuple[Lines, Proposal]:
        memory = either(memory.splits == 0, self._begun(memory, context), memory)
        a, b, *rises = (memory.intervals[:, i] for i in range(4))
        above_a, above_b = (jnp.where(b > a, rise + memory.fall, 0) for rise in rises)
        margin = _NEW_BEST * above_a.sum(0) / (memory.splits + 2).astype(a.dtype) + jnp.finfo(a.dtype).tiny
        chosen = ((b - a) / (jnp.sqrt(above_a + margin) + jnp.sqrt(above_b + margin))).argmax(0).astype(jnp.int32)
        split = jnp.take_along_axis(memory.intervals, chosen[None, None], 0, mode="promise_in_bounds")[0]
        x = split[0] + (_MIDDLE[0] + (_MIDDLE[1] - _MIDDLE[0]) * random.uniform(len(chosen))) * (split[1] - split[0])

        on_axis = self._axes(memory)[:, None] == jnp.arange(len(memory.base))
        joined = jnp.where(on_axis, jnp.where(memory.splits < _TESTS, x, memory.best)[:, None], 0).sum(0)
        points = [jnp.where(on_axis, x[:, None], memory.base), jnp.where(on_axis.any(0), joined, memory.base)[None]]
        proposal = Proposal(jnp.concatenate(points), jnp.ones(len(x) + 1, bool))
        return memory._replace(chosen=chosen, split=split, x=x), proposal

    def tell(self, memory: Lines, told: Evaluated, context: Context, random: Random) -> tuple[Lines, End]:
        (a, b, at_a, at_b), x, dim = memory.split, memory.x, len(memory.base)
        rise = jnp.minimum(told.values[:-1] - memory.fun, jnp.finfo(x.dtype).max ** 0.9)  # so that sums stay finite
        adds_up = jnp.abs(told.values[-1] - memory.fun - rise.sum()) <= _ADDS_UP * jnp.abs(rise).sum()
        place = jnp.arange(len(memory.intervals))[:, None, None]
        intervals = jnp.where(place == memory.chosen, jnp.stack([a, x, at_a, rise]), memory.intervals)
        is_done = memory.splits + 3 == len(intervals)
        axis = jnp.where((memory.splits < _TESTS) & ~adds_up, dim, memory.axis + is_done * len(x))
        return memory._replace(
            axis=axis,
            splits=jnp.where(is_done, 0, memory.splits + 1),
            intervals=jnp.where(place == memory.splits + 2, jnp.stack([x, b, rise, at_b]), intervals),
            best=jnp.where(rise < -memory.fall, x, memory.best),
            fall=jnp.maximum(memory.fall, -rise),
        ), End(axis >= dim, context.state.best_fun, context.state.best_fun)
