"""Multistart SQP from finite differences, in a trust region (Nocedal and Wright, 2006, chapter 18).

Each step minimises a quadratic model of the objective within the bounds and the linearised constraints. The objective
is known at feasible points only. So a descent first makes its point feasible, and then keeps a small margin from the
inequalities, in which to take differences. Its last step gives up that margin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid import qp
from jqpso._algorithms.hybrid.agreement import End
from jqpso._algorithms.hybrid.multistart import Multistart
from jqpso._algorithms.hybrid.strategy import Context, Strategy, either, finite
from jqpso._core.algorithm import Evaluated, Proposal
from jqpso._core.numerics.random import Random
from jqpso._core.problem import infeasible_from

MOST_FOR_SQP = 1000  # variables; each step solves some thirty linear systems of that size
_DIFFERENCE = 0.44  # the power of the rounding error that is a difference's length: 1e-7 of the reach in float64
_MARGIN, _LAST_MARGIN = 2, 1e-5  # differences
_LAST_RADIUS = 3000  # differences: a corner at a sharp angle lies many margins away
_EDGE = 0.6  # likewise, the width of a band's edge: 4e-10 in float64
_CORRECTIONS = 3  # of a step for the curvature of the constraints, before the trust region shrinks
_OVERSHOOT = 0.2  # of a correction or a violation: Newton's method would near a convex set from outside for ever
_SHRINKING, _GROWTH = 0.25, 8  # the next radius over the last step, after a failure and after a success
_DAMPING = 0.2  # Powell's: the least share of its curvature that an update leaves along the step
_LEAST_GAIN = 100  # roundings; a model that promises less has converged


class Model(NamedTuple):
    """The problem about the descent's point. Lengths are in units of the descent's `scale`.

    Attributes:
        gradient: `[dim]` Of the objective; zero while `is_restoring`.
        outputs, jacobian: `[output]` and `[output, dim]` Of the constraints.
        hessian: `[dim, dim]` Of the Lagrangian, by BFGS; zero before the first gradient.
        is_restoring: Whether the step is only to get inside the margins.
    """

    gradient: Array
    outputs: Array
    jacobian: Array
    hessian: Array
    is_restoring: Array


class Trial(NamedTuple):
    """The search for the next point.

    Attributes:
        step, multipliers: The solution of the last quadratic program.
        bend: `[output]` By how much the constraints left their linear model along the step.
        corrections: For that, so far.
        x, fun: The best point that has been tried, and its merit.
        is_last: Whether the margin is given up.
    """

    step: Array
    multipliers: Array
    bend: Array
    corrections: Array
    x: Array
    fun: Array
    is_last: Array


class Descent(NamedTuple):
    """What multistart SQP keeps.

    Attributes:
        is_differencing: Whether the next round takes differences at `x`, or else tries a step from it.
        scale: `[dim]` The unit of each variable; zero for one that is fixed or an integer.
        moved: `[dim]` The step that led to `x`.
    """

    starts: Multistart
    is_differencing: Array
    x: Array
    scale: Array
    moved: Array
    radius: Array
    model: Model
    trial: Trial


class SQP(Strategy):
    """A round takes differences or tries one step. After each, one quadratic program gives the next step to try."""

    def room(self, dim: int) -> int:
        return dim + 1

    def init(self, context: Context) -> Descent:
        return self._at(context.state.best_x, Multistart.first(context), context)

    def _at(self, x: Array, starts: Multistart, context: Context) -> Descent:
        region, zeros, no = context.region, jnp.zeros_like(x), jnp.zeros((), bool)
        assert region.limits is not None
        scale, outputs = region.local_reach(x, folds=False), jnp.zeros_like(region.limits[0])
        scale = scale if region.integers is None else jnp.where(region.integers > 0, 0, scale)
        model = Model(zeros, outputs, outputs[:, None] * zeros, zeros[:, None] * zeros, no)
        trial = Trial(zeros, outputs, outputs, jnp.int32(0), x, starts.fun, no)
        return Descent(starts, ~no, x, scale, zeros, jnp.ones((), x.dtype), model, trial)

    def _differences(self, memory: Descent, context: Context) -> Array:
        """`[dim]` Their signed lengths. They point away from an upper bound."""
        h = jnp.finfo(memory.x.dtype).eps ** _DIFFERENCE
        return jnp.where(memory.x + h * memory.scale > context.region.box.upper, -h, h).astype(memory.x.dtype)

    def ask(self, memory: Descent, count: Array, context: Context, random: Random) -> tuple[Descent, Proposal]:
        starts, x, _ = memory.starts.started(context, random)
        memory = either(memory.starts.is_over, self._at(x, starts, context), memory)
        is_differencing = memory.is_differencing & ~memory.starts.is_over
        axes = jnp.eye(len(x) + 1, len(x), -1, x.dtype) * self._differences(memory, context)
        points = memory.x + memory.scale * jnp.where(is_differencing, axes, memory.trial.step)
        wanted = jnp.concatenate([jnp.ones(1, bool), is_differencing & (memory.scale > 0)])
        return memory, Proposal(context.region.box.clip(points), wanted)

    def tell(self, memory: Descent, told: Evaluated, context: Context, random: Random) -> tuple[Descent, End]:
        started = memory._replace(starts=memory.starts.evaluated(told.values[0]), x=told.points[0])
        new = either(memory.is_differencing, self._modelled(memory, told, context), self._tried(memory, told, context))
        new = either(memory.starts.is_over, started, self._aimed(new, context))
        return new, new.starts.end(memory.starts)

    def _modelled(self, memory: Descent, told: Evaluated, context: Context) -> Descent:
        """Take in the differences. The first point is the descent's own."""
        assert told.constraints is not None
        old, h, is_used, fun = memory.model, self._differences(memory, context), memory.scale > 0, told.values[0]
        is_known = told.values < infeasible_from(fun.dtype)
        # A feasible point whose neighbours are not is moved inside, once. There may be no inside.
        is_restoring = ~is_known[0] | (~(is_known[1:] | ~is_used).all() & ~(old.is_restoring & memory.trial.is_last))
        gradient = jnp.where(is_known[1:] & is_used & ~is_restoring, (told.values[1:] - fun) / h, 0)
        jacobian = jnp.where(is_used, finite((told.constraints[1:] - told.constraints[0]).T / h), 0)
        change = gradient - old.gradient + (memory.trial.multipliers[:, None] * (jacobian - old.jacobian)).sum(0)
        hessian = jnp.where(is_restoring | old.is_restoring, old.hessian, _updated(old.hessian, memory.moved, change))
        first = jnp.abs(gradient).max() * jnp.eye(len(h), dtype=h.dtype)
        model = Model(
            gradient, told.constraints[0], jacobian, jnp.where(hessian[0, 0] > 0, hessian, first), is_restoring
        )
        # The last step has converged if it was hardly longer than a difference, or gained only rounding errors.
        gain = -(old.gradient * memory.moved).sum()
        is_short = (jnp.abs(memory.moved).max() < 10 * jnp.abs(h[0])) | (
            gain < _LEAST_GAIN * jnp.finfo(h.dtype).eps * jnp.abs(fun)
        )
        is_last = is_short & ~is_restoring & ~old.is_restoring & (memory.moved != 0).any()
        trial = memory.trial._replace(
            bend=0 * memory.trial.bend, corrections=jnp.int32(0), fun=fun + jnp.inf, is_last=is_last
        )
        starts = memory.starts._replace(fun=fun)
        radius = jnp.where(is_last, _LAST_RADIUS * jnp.abs(h[0]), memory.radius)
        return memory._replace(
            starts=starts, is_differencing=jnp.zeros((), bool), radius=radius, model=model, trial=trial
        )

    def _tried(self, memory: Descent, told: Evaluated, context: Context) -> Descent:
        """Take in a step's value: correct the step, go to the best that was tried, or shrink the trust region."""
        assert told.constraints is not None
        model, trial, before, value = memory.model, memory.trial, memory.starts.fun, told.values[0]
        floor, length = infeasible_from(value.dtype), jnp.abs(trial.step).max()
        corrects = (value >= floor) & (value < trial.fun) & (trial.corrections < _CORRECTIONS)
        bend = finite(told.constraints[0] - model.outputs - (model.jacobian * trial.step).sum(1))
        x, fun = either(value < trial.fun, (told.points[0], value), (trial.x, trial.fun))
        corrected = memory._replace(trial=trial._replace(bend=bend, corrections=trial.corrections + 1, x=x, fun=fun))

        is_taken = (fun < before) | (model.is_restoring & (fun < floor))
        h = jnp.finfo(value.dtype).eps ** _DIFFERENCE
        radius = jnp.where(trial.corrections < _CORRECTIONS, _GROWTH * length, length)
        taken = memory._replace(
            starts=memory.starts.stepped(fun, context.state.best_fun, trial.is_last),
            is_differencing=jnp.ones((), bool),
            x=x,
            moved=finite((x - memory.x) / memory.scale),
            radius=jnp.clip(jnp.maximum(radius, memory.radius / _GROWTH), _GROWTH * _MARGIN * h, 1),
            trial=trial._replace(is_last=model.is_restoring & (before < floor)),
        )

        # A step that fails though it is as short as the margin ends the descent, after one last try without the margin.
        is_short = length < _GROWTH * _MARGIN * h
        is_over = is_short & (trial.is_last | model.is_restoring)
        failed = memory._replace(
            starts=memory.starts._replace(is_over=is_over, lowest=jnp.minimum(memory.starts.lowest, before)),
            radius=jnp.where(is_short, _LAST_RADIUS * h, _SHRINKING * length),
            trial=trial._replace(
                bend=_SHRINKING**2 * bend, corrections=jnp.int32(0), fun=fun + jnp.inf, is_last=is_short | trial.is_last
            ),
        )
        return either(corrects, corrected, either(is_taken, taken, failed))

    def _aimed(self, memory: Descent, context: Context) -> Descent:
        """Solve for the next step to try, unless differences come first."""
        assert context.region.limits is not None
        model, trial, radius, (lower, upper) = memory.model, memory.trial, memory.radius, context.region.limits
        box, is_used, eps = context.region.box, memory.scale > 0, jnp.finfo(radius.dtype).eps
        norms = jnp.sqrt((model.jacobian**2).sum(1))
        norms, outputs = jnp.where(norms > 0, norms, 1), model.outputs + trial.bend
        violations = finite(jnp.maximum(jnp.maximum(lower - model.outputs, model.outputs - upper), 0))
        overshoot = _OVERSHOOT * (jnp.abs(trial.bend) + violations) / norms
        # The rows of the constraints and then the variables, each with the distance to its limits.
        low, high = (
            jnp.concatenate([(limit - outputs) / norms, jnp.where(is_used, (bound - memory.x) / memory.scale, side)])
            for limit, bound, side in ((lower, box.lower, -1), (upper, box.upper, 1))
        )
        margin = eps**_DIFFERENCE * jnp.where(trial.is_last, _LAST_MARGIN, _MARGIN)
        # Points are projected into a narrow band, and that would move those that are at its very edge.
        edge = jnp.where(jnp.isfinite(upper - lower), eps**_EDGE * jnp.maximum(jnp.abs(lower), 1) / norms, 0)
        margin = jnp.minimum(margin + jnp.concatenate([overshoot + edge, 0 * memory.x]), (high - low) / 4)
        reach = jnp.concatenate([jnp.full_like(norms, 2 * len(is_used) ** 0.5), jnp.ones_like(memory.x)])
        low, high = (jnp.clip(jnp.nan_to_num(side / radius), -reach, reach) for side in (low + margin, high - margin))

        size, identity = jnp.abs(model.gradient).max(), jnp.eye(len(is_used), dtype=radius.dtype)
        hessian = jnp.where(size > 0, radius * model.hessian / size + eps**0.5 * identity, identity)
        u, multipliers = qp.solve(hessian, finite(model.gradient / size), model.jacobian / norms[:, None], low, high)
        aimed = trial._replace(
            step=jnp.where(is_used, radius * jnp.clip(u, -1, 1), 0), multipliers=size * multipliers / norms
        )
        return memory._replace(trial=either(memory.is_differencing, trial, aimed))


def _updated(B: Array, s: Array, y: Array) -> Array:
    """Powell's damped BFGS update (1978), which keeps the Hessian positive definite."""
    Bs = (B * s).sum(1)
    sBs, sy = (s * Bs).sum(), (s * y).sum()
    theta = jnp.where(sy < _DAMPING * sBs, (1 - _DAMPING) * sBs / (sBs - sy), 1)
    r = theta * y + (1 - theta) * Bs
    new = B - Bs[:, None] * (Bs / sBs) + r[:, None] * (r / (s * r).sum())
    return jnp.where(jnp.isfinite(new).all(), new, B)
