"""STEP as jqpso 0.1 ran it."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.agreement import End
from jqpso._algorithms.hybrid.scales import SearchScales
from jqpso._core.algorithm import Proposal
from jqpso._core.box import Box
from jqpso._core.numerics.arrays import either, numbered, pick, total
from jqpso._core.numerics.matrices import identity
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.state import State
from jqpso._core.types import PyTree
from jqpso._formats.default.search import OldSearch, lowest_end

_INTERVALS = 128  # into which each line is cut
_TESTS = 2  # rounds that test whether the function is separable


class CoordinateLines(OldSearch):
    """Once the first descent has ended, search the lines through the best point, and join their best coordinates.

    Each round splits, on each line, the interval in which the flattest parabola would reach a new best. The search
    is given up at once if changes to single coordinates do not add up.
    """

    takes_batches: ClassVar[bool] = True
    rounds: ClassVar[int] = 32

    def first_memory(self, state: State, box: Box) -> PyTree:
        zeros = jnp.zeros_like(state.best_x)
        return {
            "intervals": jnp.zeros((_INTERVALS, 4, *zeros.shape), zeros.dtype),  # their ends, and the rises there
            **dict.fromkeys(("base", "best", "fall", "next"), zeros),
            **dict.fromkeys(("f", "round"), jnp.zeros_like(state.best_fun)),
        }

    def is_due(self, m: PyTree, state: State) -> Array:
        return jnp.isfinite(lowest_end(state)) & (m["round"] < _INTERVALS - 2)

    def _begun(self, m: PyTree, state: State, region: SearchScales) -> PyTree:
        """In the first round, cut each line at the best point. The walls are taken to be as good as that."""
        x, place = state.best_x, numbered(_INTERVALS, 1 + state.best_x.ndim)
        reach, zero = jnp.where(region.is_huge, region.local_reach(x, folds=False), jnp.inf), jnp.zeros_like(x)
        low, high = jnp.clip(region.start.lower, x - reach, x), jnp.clip(region.start.upper, x, x + reach)
        halves = (jnp.stack([a, b, zero, zero])[None] for a, b in ((low, x), (x, high)))
        intervals = jnp.where(place == 0, next(halves), jnp.where(place == 1, next(halves), 0))
        return either(m["round"] == 0, m | {"intervals": intervals, "base": x, "best": x, "f": state.best_fun}, m)

    def _split(self, m: PyTree, random: Random) -> tuple[Array, Array, Array]:
        """Return each line's most promising interval, by its number and as it is stored, and a point in it."""
        a, b, *rises = m["intervals"].swapaxes(0, 1)
        above_a, above_b = (jnp.where(b > a, rise + m["fall"][None], 0) for rise in rises)
        margin = (1e-3 * total(above_a, 0) / (m["round"] + 2)[None] + jnp.finfo(a.dtype).tiny)[None]
        number = ((b - a) / (jnp.sqrt(above_a + margin) + jnp.sqrt(above_b + margin))).argmax(0)
        chosen = pick(m["intervals"], number)
        return number, chosen, chosen[0] + (0.4 + 0.2 * random.uniform(len(number))) * (chosen[1] - chosen[0])

    def propose(self, m: PyTree, state: State, region: Region, random: Random) -> Proposal:
        region = SearchScales.about(region)
        m = self._begun(m, state, region)
        x = self._split(m, random)[2]
        singly = jnp.where(identity(state.dim, m["f"]) > 0, x[None], m["base"][None])
        return Proposal(jnp.concatenate([singly, either(m["round"] < _TESTS, x, m["best"])[None]]))

    def learn(self, m: PyTree, state: State, values: Array, region: Region, random: Random) -> tuple[PyTree, End]:
        m, region = dict(m), SearchScales.about(region)
        m = self._begun(m, state, region)
        number, (a, b, at_a, at_b), x = self._split(m, random)
        rise = jnp.minimum(values[:-1] - m["f"][None], jnp.finfo(x.dtype).max ** 0.9)
        adds_up = jnp.abs(values[-1] - m["f"] - total(rise, 0)) <= 0.01 * total(jnp.abs(rise), 0)
        place = numbered(_INTERVALS, 1 + x.ndim)
        intervals = jnp.where(place == number[None, None], jnp.stack([a, x, at_a, rise])[None], m["intervals"])
        is_free = place.astype(x.dtype) == (m["round"] + 2)[None, None, None]
        round_ = jnp.where((m["round"] < _TESTS) & ~adds_up, _INTERVALS - 2, m["round"] + 1)
        best = jnp.minimum(state.best_fun, values.min(0))
        return m | {
            "intervals": jnp.where(is_free, jnp.stack([x, b, rise, at_b])[None], intervals),
            "best": jnp.where(rise < -m["fall"], x, m["best"]),
            "fall": jnp.maximum(m["fall"], -rise),
            "round": round_,
        }, End(round_ == _INTERVALS - 2, best, best)
