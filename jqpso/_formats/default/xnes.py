"""xNES as jqpso 0.1 ran it."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._algorithms.hybrid.agreement import POPULATION_WEIGHT, End
from jqpso._algorithms.hybrid.scales import SearchScales
from jqpso._checks import count
from jqpso._core.algorithm import Proposal, Sizing
from jqpso._core.box import Box
from jqpso._core.node import static
from jqpso._core.numerics.arrays import either, materialise, total
from jqpso._core.numerics.matrices import identity, outer, transform
from jqpso._core.numerics.random import Random
from jqpso._core.numerics.ranking import ranks
from jqpso._core.region import Region
from jqpso._core.state import State
from jqpso._core.types import PyTree
from jqpso._formats.default.search import OldSearch, lowest_end

_WIDE, _NARROW, _WIDEST = 0.2, 0.004, 0.3  # deviations, as shares of the start range
_SLOWER, _SLOWEST = 0.4, 0.05


class Cloud(OldSearch):
    """Sample y = mean + A z for normal z, and move the mean and A towards the better half.

    The first start is at the swarm's best point, and the later ones are at random points. They take turns: a wide
    one that learns more slowly than the last, and so averages over more pits, as a larger population would; and a
    narrow one, for a local search that needs no smoothness. Within huge bounds, every other wide one is about the
    best point, and as wide as its size suggests.

    Args:
        samples: The points of a round, of which an iteration has three.
    """

    takes_batches: ClassVar[bool] = True
    rounds: ClassVar[int] = 3
    samples: int = static(default=20)

    def __post_init__(self) -> None:
        vars(self).update(samples=count("samples", self.samples, least=6, most=10_000))

    def sizing(self, dim: int) -> Sizing:
        return Sizing(20, fewest=20, matrices=12)

    def first_memory(self, state: State, box: Box) -> PyTree:
        """Within huge bounds, it is born again after one round: by then the best point has a telling size."""
        zero = jnp.zeros_like(state.best_fun)
        return self._born(state.global_best, box.width, zero - SearchScales(box, box).is_huge.any(0).astype(zero.dtype))

    def _born(self, mean: Array, width: Array, starts: Array) -> PyTree:
        is_narrow, zero = (starts % 2 == 0) & (starts > 0), jnp.zeros_like(starts)
        return {
            "A": identity(len(mean), starts) * (jnp.where(is_narrow, _NARROW, _WIDE)[None] * width)[None],
            "rate": jnp.where(is_narrow, 1, jnp.maximum(_SLOWER ** jnp.ceil(starts / 2), _SLOWEST)),
            "mean": mean,
            "path": jnp.zeros_like(mean),
            "starts": starts,
            "idle": zero,
            **dict.fromkeys(("first", "level", "record"), zero + jnp.inf),
        }

    def is_due(self, m: PyTree, state: State) -> Array:
        """It needs some hundred evaluations per variable to be of use, so a first descent goes ahead of it."""
        return jnp.isfinite(lowest_end(state)) | (state.nfev >= 100 * state.dim)

    def _drawn(self, m: PyTree, random: Random) -> tuple[Array, Array]:
        z = materialise(random.normal(self.samples, len(m["mean"])))
        return z, transform(m["A"], z)

    def propose(self, m: PyTree, state: State, region: Region, random: Random) -> Proposal:
        region = SearchScales.about(region)
        return Proposal(region.fold(m["mean"][None] + self._drawn(m, random)[1]))

    def learn(self, m: PyTree, state: State, values: Array, region: Region, random: Random) -> tuple[PyTree, End]:
        m, region = dict(m), SearchScales.about(region)
        rank = ranks(values)
        m = m | self._learnt(m, rank, region, *self._drawn(m, random))
        best, quartile, median = (total(jnp.where(rank == self.samples * i // 4, values, 0), 0) for i in range(3))
        level = jnp.where(m["level"] < jnp.inf, m["level"] + 0.1 * m["rate"] * (quartile - m["level"]), quartile)
        idle = jnp.where(level < m["record"], 0, m["idle"] + m["rate"])
        first = jnp.where(m["first"] < jnp.inf, m["first"], median)
        m |= {"level": level, "record": jnp.fmin(level, m["record"]), "idle": idle, "first": first}
        # It is spent when its values agree, or differ by little beside their distance from the best; or it stagnates.
        varies = median - best > jnp.maximum(
            32 * jnp.finfo(best.dtype).eps * jnp.abs(best), 0.01 * (best - state.best_fun)
        )
        is_spent = ~varies | (idle >= 30) | ~region.resolves(jnp.abs(m["A"]).max(1), m["mean"])
        is_early, best_y = m["starts"] < 0, region.unfold(state.best_x[None])[0]
        is_local = region.is_huge & (is_early | (m["starts"] % 4 == 2))[None]
        mean = jnp.where(is_local, best_y, region.start.at(random.uniform(state.dim)))
        born = self._born(mean, jnp.where(is_local, region.local_reach(best_y), region.start.width), m["starts"] + 1)
        return either(is_spent | is_early, born, m), End(is_spent & ~is_early, best, first, POPULATION_WEIGHT)

    def _learnt(self, m: PyTree, rank: Array, region: SearchScales, z: Array, steps: Array) -> PyTree:
        n, rate = len(m["mean"]), m["rate"][None]
        raw = np.log((self.samples + 1) / 2 / np.arange(1, self.samples + 1))
        table = raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())
        weights, mu = jnp.asarray(table, z.dtype)[rank], float(1 / (table[table > 0] ** 2).sum())
        shift = total(jnp.maximum(weights, 0)[:, None] * z, 0)
        c = rate * (mu + 2) / (n + mu + 5)
        path = (1 - c) * m["path"] + jnp.sqrt(c * (2 - c) * mu) * shift

        # A ← A (1 + Σ wᵢ (vᵢ vᵢᵀ − |vᵢ|² / n)), over the samples and the path, which leaves its size alone.
        w = jnp.concatenate([rate**0.25 * min(0.25, mu / ((n + 2) ** 2 + mu)) * weights, rate / (n + 1.3) ** 2])
        along = transform(m["A"], jnp.stack([path, shift]))
        v, Av = jnp.concatenate([z, path[None]]), jnp.concatenate([steps, along[:1]])
        A = (1 - total(w * total(v**2, 1), 0) / n)[None, None] * m["A"] + outer(w[:, None] * Av, v)
        growth = jnp.exp(0.35 * c * jnp.minimum(total(path**2, 0)[None] / n - 1, 1))
        # Under noise, or among many pits, the path is a random walk. A distribution that makes no progress contracts.
        growth *= jnp.exp(-0.15 * rate * (m["idle"] > 3)[None])

        mean = m["mean"] + rate * along[1]
        reach = region.reach(mean)
        deviation = jnp.sqrt(total((A / jnp.where(reach > 0, reach, 1)[:, None]) ** 2, 1))
        return {"mean": mean, "path": path, "A": jnp.minimum(growth, _WIDEST / deviation)[:, None] * A}
