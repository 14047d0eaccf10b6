"""Multistart BFGS from finite differences. It searches without bounds, and its points are reflected into the box."""

import enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.agreement import End
from jqpso._algorithms.hybrid.curvature import LONGEST_STEP, FullMatrix, LimitedMemory, Slopes
from jqpso._algorithms.hybrid.multistart import PATIENCE, Multistart
from jqpso._algorithms.hybrid.strategy import Context, Strategy, axes_at_once, either, finite
from jqpso._core.algorithm import Evaluated, Proposal
from jqpso._core.node import static
from jqpso._core.numerics.matrices import MOST_FOR_MATRICES
from jqpso._core.numerics.random import Random

_FIRST_DIFFERENCE = 0.1  # of the region's reach: so long that it sees the slope beneath small pits
_AFTER_A_FAILURE = (1e-3, 0.1)  # the next difference: of the first slope if no step has been made, or else of the last
_ROUNDINGS = 1e3  # by which a difference must change the value, so that three of its digits are sound
_LEAST_GAIN = 10  # roundings; a step that gains less is idle
_VERTEX_RANGE = (1 / 30, 100)  # over the step, beyond which a parabola is not trusted
_IF_CONCAVE = 10  # steps, which are tried where the parabola has no minimum
_NEAR_ENOUGH = 1.5  # a step that went downhill and is within this factor of the vertex is taken as it is


class Phase(enum.IntEnum):
    """What a round of a descent evaluates, after its start."""

    FORWARD = 0  # differences
    BACKWARD = 1  # the other half of central differences
    STEP = 2
    VERTEX = 3  # of the parabola through that step


class Differences(NamedTuple):
    """Values at `h` along each direction, and at `-h`. The first `told` of the current side are known."""

    h: Array
    forward: Array
    backward: Array
    told: Array

    def after(self, values: Array, is_backward: Array) -> "Differences":
        """Take in a round's values."""
        place, dim = jnp.arange(len(self.forward)) - self.told, len(self.forward)
        is_new = (place >= 0) & (place < len(values))
        new = values if len(values) == dim else values[jnp.clip(place, 0, len(values) - 1)]
        return self._replace(
            forward=jnp.where(is_new & ~is_backward, new, self.forward),
            backward=jnp.where(is_new & is_backward, new, self.backward),
            told=jnp.where(self.told + len(values) < dim, self.told + len(values), 0),
        )

    def slopes(self, fun: Array, is_central: Array, is_first: Array) -> Slopes:
        """Return the derivatives. A forward difference is corrected for the curvature of 1."""
        h, rise = self.h, self.forward - fun
        first = jnp.where(
            is_central, (self.forward - self.backward) / (2 * h), jnp.where(rise == 0, 0, rise / h - h / 2)
        )
        return Slopes(finite(first), finite((rise + (self.backward - fun)) / h / h), is_central, is_first)


class LineSearch(NamedTuple):
    """One step along a direction, and if need be one to the vertex of the parabola through it.

    Attributes:
        fall: The rate at which the value falls at the start.
        longest, step, vertex: Lengths, as multiples of the direction.
        step_fun: The value after `step`.
        taken: The length that was accepted in the end, or 0.
    """

    direction: Array
    fall: Array
    longest: Array
    step: Array
    step_fun: Array
    vertex: Array
    taken: Array

    def after_step(self, fun: Array, step_fun: Array) -> tuple["LineSearch", Array]:
        """Take in the value after the step. Also return whether the vertex is worth an evaluation."""
        fall = self.step * self.fall
        bend = step_fun - fun + fall
        ratio = jnp.clip(jnp.where(bend > 0, finite(fall / (2 * bend)), _IF_CONCAVE), *_VERTEX_RANGE)
        vertex = jnp.minimum(self.step * ratio, self.longest)
        is_far = (vertex > _NEAR_ENOUGH * self.step) | (_NEAR_ENOUGH * vertex < self.step)
        return self._replace(step_fun=step_fun, vertex=vertex), is_far | (step_fun >= fun)


class Descent(NamedTuple):
    """What multistart BFGS keeps.

    Attributes:
        y: Where the descent is, before the reflection into the box.
        steps: Its line searches so far.
        idle: The last of those that gained nothing.
    """

    starts: Multistart
    phase: Array
    y: Array
    steps: Array
    idle: Array
    curvature: FullMatrix | LimitedMemory
    differences: Differences
    line: LineSearch


class BFGS(Strategy):
    """Each step takes differences in all directions, updates the inverse Hessian, and searches along a line."""

    is_heavy: ClassVar[bool] = False
    batch_size: int = static(default=1)

    def room(self, dim: int) -> int:
        return axes_at_once(dim, self.batch_size, MOST_FOR_MATRICES)

    def init(self, context: Context) -> Descent:
        return self._at(context.state.best_x, Multistart.first(context), context)

    def _at(self, y: Array, starts: Multistart, context: Context) -> Descent:
        zeros, zero, none = jnp.zeros_like(y), jnp.zeros((), y.dtype), jnp.int32(0)
        curvature = (FullMatrix if len(y) <= MOST_FOR_MATRICES else LimitedMemory).of(context.region.local_reach(y))
        differences = Differences(zero + _FIRST_DIFFERENCE, zeros, zeros, none)
        line = LineSearch(zeros, zero, zero, zero, zero, zero + 1, zero)
        return Descent(starts, jnp.int32(Phase.FORWARD), y, none, none, curvature, differences, line)

    def ask(self, memory: Descent, count: Array, context: Context, random: Random) -> tuple[Descent, Proposal]:
        starts, x, is_placed = memory.starts.started(context, random)
        start = jnp.where(is_placed, context.region.unfold(x[None])[0], x)
        memory = either(memory.starts.is_over, self._at(start, starts, context), memory)
        phase, line, differences, room = memory.phase, memory.line, memory.differences, self.room(len(x))
        is_differencing = ~memory.starts.is_over & (phase <= Phase.BACKWARD)
        h = jnp.where(is_differencing, jnp.where(phase == Phase.FORWARD, differences.h, -differences.h), 0)
        length = jnp.where(phase == Phase.STEP, line.step, jnp.where(phase == Phase.VERTEX, line.vertex, 0))
        y = memory.y + length * line.direction + h * memory.curvature.directions(differences.told, room)
        wanted = jnp.arange(room) < jnp.where(is_differencing, len(x) - differences.told, 1)
        return memory, Proposal(context.region.fold(y), wanted)

    def tell(self, memory: Descent, told: Evaluated, context: Context, random: Random) -> tuple[Descent, End]:
        started = memory._replace(starts=memory.starts.evaluated(told.values[0]))
        differenced, searched = self._differenced(memory, told.values, context), self._searched(memory, told, context)
        new = either(memory.starts.is_over, started, either(memory.phase <= Phase.BACKWARD, differenced, searched))
        return new, new.starts.end(memory.starts)

    def _differenced(self, memory: Descent, values: Array, context: Context) -> Descent:
        """Take in differences. Once all are known, update the inverse Hessian and aim the next step."""
        is_backward, line = memory.phase == Phase.BACKWARD, memory.line
        differences = memory.differences.after(values, is_backward)
        slopes = differences.slopes(memory.starts.fun, is_backward, memory.steps == 0)
        reach = context.region.local_reach(memory.y)
        curvature, direction, fall = memory.curvature.updated(slopes, line.taken, reach)
        longest = LONGEST_STEP / jnp.maximum(finite(jnp.abs(direction) / reach).max(), jnp.finfo(fall.dtype).eps)
        step = jnp.minimum(jnp.where(line.taken > 0, 1, line.vertex), longest)  # after a failure, a shorter one
        line = line._replace(direction=direction, fall=fall, longest=longest, step=step)

        is_central = memory.curvature.is_central_at(memory.steps) | (memory.idle > 0)
        following = jnp.where(is_central & ~is_backward, Phase.BACKWARD, Phase.STEP)
        memory = memory._replace(
            differences=differences, phase=jnp.where(differences.told > 0, memory.phase, following)
        )
        return either(memory.phase == Phase.STEP, memory._replace(curvature=curvature, line=line), memory)

    def _searched(self, memory: Descent, told: Evaluated, context: Context) -> Descent:
        """Take in the value of a step or its vertex. Go to the better of the two, if that is downhill."""
        value, before, finfo = told.values[0], memory.starts.fun, jnp.finfo(told.values.dtype)
        line, tries_vertex = memory.line.after_step(before, value)
        line = either(is_vertex := memory.phase == Phase.VERTEX, memory.line, line)
        fun = jnp.minimum(before, jnp.minimum(value, line.step_fun))
        taken = jnp.where(fun < before, jnp.where(value < line.step_fun, line.vertex, line.step), 0)
        has_gained = before - fun > _LEAST_GAIN * finfo.eps * jnp.abs(fun)
        idle = jnp.where(has_gained & context.region.resolves(taken * line.direction, memory.y), 0, memory.idle + 1)

        slope, (of_slope, of_last) = jnp.sqrt(line.fall), _AFTER_A_FAILURE
        failed = jnp.where(memory.steps == 0, of_slope * slope, of_last * memory.differences.h)
        h = finite(
            jnp.where(taken > 0, memory.curvature.difference_over_step(memory.steps + 1) * taken * slope, failed)
        )
        h = jnp.maximum(h, jnp.sqrt(_ROUNDINGS * finfo.eps * jnp.abs(fun) + finfo.tiny / finfo.eps))
        moved = memory._replace(
            starts=memory.starts.stepped(fun, context.state.best_fun, idle >= PATIENCE),
            phase=jnp.int32(Phase.FORWARD),
            y=memory.y + taken * line.direction,
            steps=memory.steps + 1,
            idle=idle,
            differences=memory.differences._replace(h=h),
            line=line._replace(taken=taken),
        )
        return either(tries_vertex & ~is_vertex, memory._replace(phase=jnp.int32(Phase.VERTEX), line=line), moved)
