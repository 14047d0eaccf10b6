"""Multistart BFGS as jqpso 0.1 ran it."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.agreement import End
from jqpso._algorithms.hybrid.scales import SearchScales
from jqpso._core.algorithm import Proposal
from jqpso._core.box import Box
from jqpso._core.node import check_number
from jqpso._core.numerics.arrays import either, numbered, total
from jqpso._core.numerics.matrices import identity
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.state import State
from jqpso._core.types import Numeric, PyTree
from jqpso._formats.default.search import OldSearch, lowest_end

# What a round evaluates.
_START, _AHEAD, _BEHIND, _STEP, _VERTEX = range(5)
_LONGEST = 0.3  # step, as a share of the region's reach
_CENTRAL = 5  # every so many slopes are central differences, which also measure the curvature
_PATIENCE = 3  # steps
_SCOUTS = 8  # starts of an ordinary size that are only evaluated, before the first descent within huge bounds
_GOLDEN = 0.618034  # whose multiples fill the unit interval evenly


def _dot(a: Array, b: Array) -> Array:
    return total(a * b, 0)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


class Descents(OldSearch):
    """Descend from the best point whenever another search has ended at a new one, and else from random points.

    Args:
        share: Of the evaluations, for descents that do not hold the best point.
    """

    takes_batches: ClassVar[bool] = True
    rounds: ClassVar[int] = 48
    share: Numeric = 0.2

    def __post_init__(self) -> None:
        check_number("share", self.share, high=1)

    def first_memory(self, state: State, box: Box) -> PyTree:
        """A descent is at y, with value f. Its step is t · d, or s in the basis S. Its differences span h."""
        zero = jnp.zeros_like(state.best_fun)
        return {
            "S": identity(state.dim, zero),
            **dict.fromkeys(("y", "g", "curvature", "ahead", "s", "d"), jnp.zeros_like(state.best_x)),
            **dict.fromkeys(("f", "first", "h", "t", "t_first", "f_step", "t_vertex", "longest"), zero),
            **dict.fromkeys(("phase", "age", "idle", "slow", "spent", "from_best", "urgent"), zero),
            "starts": zero - _SCOUTS * SearchScales(box, box).is_huge.any(0).astype(zero.dtype),
            "seen": zero + jnp.inf,  # the lowest value from which, or to which, a descent has gone
        }

    def is_due(self, m: PyTree, state: State) -> Array:
        return self._is_urgent(m, state) | (m["spent"] < self.share * state.nfev.astype(m["f"].dtype))

    def _is_urgent(self, m: PyTree, state: State) -> Array:
        is_new = (m["starts"] <= 0) | (lowest_end(state) < m["seen"])
        return jnp.where(m["phase"] == _START, is_new, (m["urgent"] > 0) | (m["f"] <= state.best_fun))

    def _starts_from_best(self, m: PyTree, state: State) -> Array:
        is_worth_it = self._is_urgent(m, state) | ((m["starts"] % 4 == 0) & (state.best_fun < m["seen"]))
        return is_worth_it & (m["starts"] >= 0)

    def _start(self, m: PyTree, state: State, region: SearchScales, random: Random) -> Array:
        """Where bounds are huge, every other random start is of a smaller size, and most often of an ordinary one."""
        anywhere, from_best = region.start.at(random.uniform(state.dim)), self._starts_from_best(m, state)
        x = either(from_best, state.best_x, _shrunk(region, anywhere, jnp.minimum(2 * (m["starts"] * _GOLDEN % 1), 1)))
        is_placed = from_best[None] | (region.is_huge & ((m["starts"] % 2 == 1) | (m["starts"] < 0))[None])
        return jnp.where(is_placed, region.unfold(x[None])[0], anywhere)

    def propose(self, m: PyTree, state: State, region: Region, random: Random) -> Proposal:
        region = SearchScales.about(region)
        phase, start = m["phase"], self._start(m, state, region, random)
        h = jnp.where(phase == _AHEAD, m["h"], jnp.where(phase == _BEHIND, -m["h"], 0))
        t = jnp.where(phase == _STEP, m["t"], jnp.where(phase == _VERTEX, m["t_vertex"], 0))
        y = either(phase == _START, start, m["y"] + t[None] * m["d"])
        is_first = numbered(state.dim, phase.ndim) == 0
        return Proposal(region.fold(y[None] + h[None, None] * m["S"]), is_first | (h != 0)[None])

    def learn(self, m: PyTree, state: State, values: Array, region: Region, random: Random) -> tuple[PyTree, End]:
        m, region = dict(m), SearchScales.about(region)
        phase, is_central = m["phase"], (m["age"] % _CENTRAL == 0) | (m["idle"] > 0)
        m["spent"] += jnp.where(
            self._is_urgent(m, state), 0, jnp.where((phase == _AHEAD) | (phase == _BEHIND), state.dim, 1)
        )
        vertex, is_far = self._vertex(m, values[0])
        waits = ((phase == _AHEAD) & is_central) | ((phase == _STEP) & is_far)
        stepped, is_over = self._stepped(m, state, values[0], region)
        is_over &= (phase >= _STEP) & ~waits
        retries = self._has_overreached(m, values)
        for when, changes in (
            (phase == _START, self._started(m, state, values[0], region, random)),
            (waits, {"phase": phase + 1, "ahead": values, "f_step": values[0], "t_vertex": vertex}),
            ((phase > _START) & (phase < _STEP) & ~waits & ~retries, self._sloped(m, values, region)),
            (retries, {"phase": _AHEAD, "h": m["h"] / 30}),
            ((phase >= _STEP) & ~waits, stepped),
        ):
            m = m | either(when, changes, {name: m[name] for name in changes})
        return m, End(is_over, m["f"], m["first"], 1 - m["from_best"])

    def _has_overreached(self, m: PyTree, values: Array) -> Array:
        """Whether the first differences can shrink, and crossed a constraint, whose merit would pass for a slope."""
        wild = jnp.finfo(values.dtype).max ** 0.55
        is_wild = (_finite(jnp.maximum(values, m["ahead"])).max(0) > wild) & (m["f"] < wild)
        return (m["phase"] == _BEHIND) & (m["age"] == 0) & is_wild & (m["h"] > 1e-3)

    def _started(self, m: PyTree, state: State, f: Array, region: SearchScales, random: Random) -> PyTree:
        from_best, y = self._starts_from_best(m, state), self._start(m, state, region, random)
        return {
            **dict.fromkeys(("age", "idle", "slow", "s"), 0),
            "y": y,
            "f": f,
            "first": f,
            "h": 0.1,
            "t_first": 1,
            "starts": m["starts"] + 1,
            "from_best": from_best,
            "urgent": self._is_urgent(m, state),
            "S": identity(state.dim, f) * region.local_reach(y)[None],
            "seen": jnp.where(from_best, state.best_fun, m["seen"]),
            "phase": jnp.where(jnp.isfinite(f) & (m["starts"] >= 0), _AHEAD, _START),
        }

    def _sloped(self, m: PyTree, values: Array, region: SearchScales) -> PyTree:
        """Take the slope g along each row of S, update S, and aim the next step."""
        h, rise, is_central = m["h"][None], values - m["f"][None], (m["phase"] == _BEHIND)[None]
        forward = jnp.where(rise == 0, 0, rise / h - h / 2)
        g = _finite(jnp.where(is_central, (m["ahead"] - values) / (2 * h), forward))
        curvature = _finite((m["ahead"] - m["f"][None] + rise) / h / h)

        s, y = m["s"], g - m["g"]
        sy, ss = _dot(s, y)[None], _dot(s, s)[None]
        q = jnp.where(
            sy > 1e-10 * jnp.sqrt(ss) * jnp.sqrt(_dot(y, y))[None], _finite(y / sy - s / jnp.sqrt(sy * ss)), 0
        )
        S = m["S"] - q[:, None] * total(s[:, None] * m["S"], 0)[None]
        g, curvature = g - q * _dot(s, g)[None], curvature + _finite(q * (q * sy - 2 * y))

        # Each row is scaled to the curvature along it. At first, one whose vertex is out of reach gets the stiffest
        # row's scale: a variable that matters little would otherwise be sent to a wall to make up for the others.
        stiffest = jnp.maximum(jnp.abs(curvature), jnp.abs(g) / _LONGEST).max(0, keepdims=True)
        first = jnp.where(jnp.abs(g) < curvature, jnp.maximum(curvature, jnp.abs(g) / _LONGEST), stiffest)
        first = jnp.maximum(first, jnp.finfo(g.dtype).tiny)
        later = jnp.where(is_central & (curvature > 0), jnp.clip(curvature, 1 / 256, 16), 1)
        scale = jnp.where((m["age"] == 0)[None], first, later) ** -0.5
        S, g = scale[:, None] * S, _finite(scale * g)
        d, reach = _finite(-total(g[:, None] * S, 0)), region.local_reach(m["y"])
        longest = _LONGEST / jnp.maximum(jnp.where(reach > 0, jnp.abs(d) / reach, 0).max(0), 1e-20)
        return {"S": S, "g": g, "d": d, "longest": longest, "t": jnp.minimum(m["t_first"], longest), "phase": _STEP}

    def _vertex(self, m: PyTree, f_step: Array) -> tuple[Array, Array]:
        """Return the vertex of the parabola along the step, and whether it is worth an evaluation."""
        t, fall = m["t"], m["t"] * _dot(m["g"], m["g"])
        bend = f_step - m["f"] + fall
        ratio = jnp.clip(jnp.where(bend > 0, _finite(fall / (2 * bend)), 10), 1 / 30, 100)
        vertex = jnp.minimum(t * ratio, m["longest"])
        return vertex, (f_step >= m["f"]) | (vertex > 1.5 * t) | (1.5 * vertex < t)

    def _stepped(self, m: PyTree, state: State, value: Array, region: SearchScales) -> tuple[PyTree, Array]:
        """Go to the better of the step and its vertex, if that is downhill. Also return whether the descent is over."""
        eps, has_vertex = jnp.finfo(value.dtype).eps, m["phase"] == _VERTEX
        t = jnp.where(has_vertex & (value < m["f_step"]), m["t_vertex"], m["t"])
        f = jnp.minimum(m["f"], jnp.where(has_vertex, jnp.minimum(value, m["f_step"]), value))
        gain, slope = m["f"] - f, jnp.sqrt(_dot(m["g"], m["g"]))
        taken = jnp.where(gain > 0, t, 0)[None]
        h = jnp.where(gain > 0, 0.01 * t * slope, jnp.where(m["age"] == 0, 0.001 * slope, 0.1 * m["h"]))
        idle = jnp.where((gain > 10 * eps * jnp.abs(f)) & region.resolves(taken * m["d"], m["y"]), 0, m["idle"] + 1)
        slow = jnp.where(30 * gain < f - state.best_fun, m["slow"] + 1, 0)  # it will not catch up with the best
        is_over = jnp.maximum(idle, slow) >= _PATIENCE
        return {
            "y": m["y"] + taken * m["d"],
            "s": -taken * m["g"],
            "f": f,
            "idle": idle,
            "slow": slow,
            "h": jnp.maximum(_finite(h), jnp.sqrt(1e3 * eps * jnp.abs(f) + jnp.finfo(f.dtype).tiny / eps)),
            "t_first": jnp.where(gain > 0, 1, m["t_vertex"]),
            "age": m["age"] + 1,
            "seen": jnp.minimum(m["seen"], f),
            "phase": jnp.where(is_over, _START, _AHEAD),
        }, is_over


def _shrunk(region: SearchScales, x: Array, depth: Array) -> Array:
    """Draw the huge variables of `x [dim, *batch]` towards zero: to an ordinary size at a `depth [*batch]` of 1."""
    centre = region.start.clip(0 * region.start.width)
    ratio = 10 * jnp.maximum(jnp.abs(centre), 1) / jnp.where(region.is_huge, region.start.width, 1)
    return jnp.where(region.is_huge, centre + (x - centre) * ratio ** depth[None], x)
