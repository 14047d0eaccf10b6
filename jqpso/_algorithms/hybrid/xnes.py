"""xNES with restarts: a normal distribution learns its shape from the ranks of its samples.

The shape follows the natural gradient, as in xNES (Glasmachers et al., 2010), so it needs no matrix decomposition. With
many variables it is diagonal, as in SNES (Schaul et al., 2011). The size follows the length of the mean's path, as in
CMA-ES (Hansen, arXiv:1604.00772). It searches without bounds, and its points are reflected into the box.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._algorithms.hybrid.agreement import POPULATION_WEIGHT, End
from jqpso._algorithms.hybrid.strategy import Context, Strategy, either
from jqpso._core.algorithm import Evaluated, Proposal
from jqpso._core.node import static
from jqpso._core.numerics.arrays import materialise
from jqpso._core.numerics.matrices import MOST_FOR_MATRICES, product
from jqpso._core.numerics.random import Random
from jqpso._core.numerics.ranking import ranks
from jqpso._core.types import Numeric

_WIDE, _NARROW, _WIDEST = 0.2, 0.004, 0.3  # deviations, as shares of the start range
_FIRST_SLOW, _SLOWER, _SLOWEST = 0.55, 0.4, 0.05  # paces: the first, each over the last, and the least
_MOST_SHAPE_RATE = 0.25  # at which the worst samples cannot yet turn the shape inside out
_SMOOTHING = 0.1  # the weight of a generation in the level
_STALLED, _SPENT = 3, 30  # generations at full pace without a lower level, after which a run contracts, and ends
_CONTRACTION = 0.15  # of the logarithm of its size, in each of those
_ROUNDINGS = 32  # within which values agree
_HOPELESS = 0.01  # a run ends when its values differ by less than this share of their distance from the best
_SETTLED = 0.03  # or than this share of the tolerance of agreement, unless it has the best point
_SAME_BASIN = 1e-6  # of a run's fall: an end this near to another search's suggests that there is only one basin
_FEW_VARIABLES = 5  # up to which a fast run costs so little that a second is always worth trying


class Rates(NamedTuple):
    """How fast a run learns. Both sets were tuned on BBOB's instances 1 to 64, and on rotated kinks.

    Attributes:
        mean: The share of the step to the better half that the mean takes.
        path, shape, along_path: Multiples of CMA-ES's rates for the path, and for its rank-μ and rank-one updates.
        size: Of the logarithm of the size, over the path's rate.
        steady: The squared length of the path, per variable, at which the size stays as it is.
    """

    mean: Numeric
    path: Numeric
    shape: Numeric
    along_path: Numeric
    size: Numeric
    steady: Numeric


# A fast run draws mirrored pairs of equal length (after Brockhoff et al., 2010). The difference of a pair's ranks shows
# the slope and their sum the curvature, with so little noise that it can learn twice as fast.
_FAST = Rates(mean=0.8, path=1.4, shape=2.5, along_path=0.7, size=0.7, steady=1.35)
_SLOW = Rates(mean=1, path=1, shape=1, along_path=1, size=0.35, steady=1)


class Distribution(NamedTuple):
    """Samples are mean + z A for normal z. With many variables, `A [dim]` is the diagonal alone."""

    mean: Array
    A: Array
    path: Array

    def stretched(self, z: Array) -> Array:
        """Return z A for `z [n, dim]`."""
        return z * self.A if self.A.ndim == 1 else product(z, self.A)

    def deviations(self, unit: Array) -> Array:
        """`[dim]` In units of `unit [dim]`, in which their squares do not underflow."""
        return jnp.abs(self.A / unit) if self.A.ndim == 1 else jnp.sqrt(((self.A / unit) ** 2).sum(0))


class Run(NamedTuple):
    """One of the restarts.

    Attributes:
        number: From 0. It is −1 for one that only waits until the best point has a telling size.
        pace: 1 for a fast run. A slow one averages over more pits, as a larger population would.
        slowest: The least pace so far.
        first: The median value of its first generation.
        level, record: A running mean of the lower quartile of its values, and the lowest so far.
        idle: The generations since that, each weighted by the pace.
    """

    number: Array
    pace: Array
    slowest: Array
    first: Array
    level: Array
    record: Array
    idle: Array


class Generation(NamedTuple):
    """Samples `[sample, dim]` before and after they are stretched, and the values of the first `told`."""

    z: Array
    steps: Array
    values: Array
    told: Array


class Evolution(NamedTuple):
    """What xNES keeps."""

    run: Run
    distribution: Distribution
    generation: Generation


class XNES(Strategy):
    """The first run starts at the best point, and the later ones at random points, wide and narrow in turn.

    A narrow one is a local search that needs no smoothness. Each wide one is slower than the last, though the first is
    fast too if there is agreement so far. Within huge bounds, every other pair is about the best point, and as wide as
    its size suggests. A generation grows beyond its usual size where that fills a batch.

    Args:
        samples: The usual size of a slow run's generations. The first has half of that, for the sake of small budgets.
    """

    samples: int = static()
    batch_size: int = static(default=1)

    def room(self, dim: int) -> int:
        return self.samples + self.batch_size - 1

    def missing(self, memory: Evolution, dim: int) -> Array:
        """Return how many more samples would complete the generation. A fast run's is a little above CMA-ES's."""
        fast = min(self.samples, 6 + 2 * math.ceil(1.5 * math.log(dim)))
        slow = jnp.where(memory.run.pace == _FIRST_SLOW, max(fast, self.samples // 2), self.samples)
        return jnp.where(memory.run.pace == 1, fast, slow).astype(jnp.int32) - memory.generation.told

    def init(self, context: Context) -> Evolution:
        state, region = context.state, context.region
        zeros, one = jnp.zeros((self.room(state.dim), state.dim), state.best_x.dtype), jnp.ones_like(state.best_fun)
        number = -region.is_huge.any().astype(jnp.int32)
        run, distribution = self._started(state.best_x, _WIDE * region.start.width, number, one, one)
        return Evolution(run, distribution, Generation(zeros, zeros, zeros[:, 0], jnp.int32(0)))

    def _started(
        self, mean: Array, size: Array, number: Array, pace: Array, slowest: Array
    ) -> tuple[Run, Distribution]:
        A = jnp.eye(len(mean), dtype=mean.dtype) * size if len(mean) <= MOST_FOR_MATRICES else size
        unknown = jnp.full_like(pace, jnp.inf)
        run = Run(number, pace, jnp.minimum(pace, slowest), unknown, unknown, unknown, jnp.zeros_like(pace))
        return run, Distribution(mean, A, jnp.zeros_like(mean))

    def _restarted(self, run: Run, agrees: Array, context: Context, random: Random) -> tuple[Run, Distribution]:
        region, number, best = context.region, run.number + 1, context.region.unfold(context.state.best_x[None])[0]
        is_narrow, is_local = (number % 2 == 0) & (number > 0), region.is_huge & (number % 4 != 1) & (number % 4 != 2)
        stays_fast = is_narrow | (number == 0) | ((number == 1) & (agrees | (len(best) <= _FEW_VARIABLES)))
        stays_fast |= (number == 3) & (context.tally.agreeing // POPULATION_WEIGHT == 2)  # one more would settle it
        pace = jnp.where(
            stays_fast, 1, jnp.maximum(jnp.where(run.slowest == 1, _FIRST_SLOW, _SLOWER * run.slowest), _SLOWEST)
        )
        mean = jnp.where(is_local, best, region.start.at(random.uniform(len(best))))
        width = jnp.where(is_local, region.local_reach(best), region.start.width)
        return self._started(mean, jnp.where(is_narrow, _NARROW * width, _WIDE * width), number, pace, run.slowest)

    def ask(self, memory: Evolution, count: Array, context: Context, random: Random) -> tuple[Evolution, Proposal]:
        generation, (room, dim) = memory.generation, memory.generation.z.shape
        z, index = materialise(random.normal(room, dim)), jnp.arange(room)
        # With one variable, equal lengths would leave only two different points.
        firsts = z[::2] * (dim / (z[::2] ** 2).sum(1, keepdims=True)) ** (0.5 if dim > 2 else (dim - 1) / 4)
        pairs = jnp.stack([firsts, -firsts], 1).reshape(-1, dim)[:room]
        z = materialise(jnp.where(generation.told > 0, generation.z, jnp.where(memory.run.pace == 1, pairs, z)))
        steps = memory.distribution.stretched(z)
        wanted = (index >= generation.told) & (index < generation.told + count)
        proposal = Proposal(context.region.fold(memory.distribution.mean + steps), wanted)
        return memory._replace(generation=generation._replace(z=z, steps=steps)), proposal

    def tell(self, memory: Evolution, told: Evaluated, context: Context, random: Random) -> tuple[Evolution, End]:
        generation, index = memory.generation, jnp.arange(len(told.values))
        values = jnp.where(index < generation.told, generation.values, told.values)
        count = generation.told + told.wanted.sum(dtype=jnp.int32)
        memory = memory._replace(generation=generation._replace(values=values, told=count))
        rank = ranks(values)
        best, quartile, median = (jnp.where(rank == count * i // 4, values, 0).sum() for i in range(3))
        run, distribution = _watched(memory.run, quartile, median), _learnt(memory, rank, context)

        eps, tally, unit = jnp.finfo(best.dtype).eps, context.tally, context.region.start.width
        behind = best - context.state.best_fun
        least = jnp.where(behind > 0, jnp.maximum(_HOPELESS * behind, _SETTLED * tally.tolerance), 0)
        varies = median - best > jnp.maximum(_ROUNDINGS * eps * jnp.abs(best), least)
        moves = context.region.resolves(unit * distribution.deviations(jnp.where(unit > 0, unit, 1)), distribution.mean)
        is_spent, is_waiting = ~varies | ~moves | (run.idle >= _SPENT), run.number < 0
        restarted = self._restarted(run, jnp.abs(best - tally.fun) <= _SAME_BASIN * (run.first - best), context, random)
        following, distribution = either(is_spent | is_waiting, restarted, (run, distribution))
        new = Evolution(following, distribution, generation._replace(told=0 * count))
        is_complete = self.missing(memory, context.state.dim) <= 0
        return either(is_complete, new, memory), End(
            is_complete & is_spent & ~is_waiting, best, run.first, POPULATION_WEIGHT
        )


def _watched(run: Run, quartile: Array, median: Array) -> Run:
    level = jnp.where(run.level < jnp.inf, run.level + _SMOOTHING * run.pace * (quartile - run.level), quartile)
    idle, first = (
        jnp.where(level < run.record, 0, run.idle + run.pace),
        jnp.where(run.first < jnp.inf, run.first, median),
    )
    return run._replace(first=first, level=level, record=jnp.fmin(level, run.record), idle=idle)


def _weights(rank: Array, count: Array, dtype: np.dtype) -> Array:
    """Return CMA-ES's weights for the first `count` ranks: the positive ones add up to 1, and the negative to −1."""
    logarithms = jnp.asarray(np.log(np.arange(1, len(rank) + 2)), dtype)
    raw = jnp.where(rank < count, logarithms[count] - math.log(2) - logarithms[rank], 0)
    return raw / jnp.where(raw > 0, jnp.maximum(raw, 0).sum(), jnp.maximum(-raw, 0).sum())


def _learnt(memory: Evolution, rank: Array, context: Context) -> Distribution:
    """Move the distribution towards the better half of a generation."""
    (mean, A, path), (z, steps, _, count), pace = memory.distribution, memory.generation, memory.run.pace
    n, weights = len(mean), _weights(rank, count, z.dtype)
    rates = Rates(*(jnp.where(pace == 1, fast, slow + 0 * pace) for fast, slow in zip(_FAST, _SLOW, strict=True)))
    better = jnp.maximum(weights, 0)
    mu = 1 / (better**2).sum()
    c = pace * jnp.minimum(rates.path * (mu + 2) / (n + mu + 5), 1)
    path = (1 - c) * path + jnp.sqrt(c * (2 - c) * mu) * (better[:, None] * z).sum(0)

    # A ← (1 + Σ wᵢ (vᵢ vᵢᵀ − |vᵢ|² / n)) A, over the samples and the path, which leaves its size alone. A diagonal has
    # fewer numbers to learn, and learns (n + 2) / 3 times as fast (Ros and Hansen, 2008).
    speed = 1 if A.ndim == 2 else (n + 2) / 3
    shape_rate = jnp.sqrt(jnp.sqrt(pace)) * jnp.minimum(
        speed * rates.shape * mu / ((n + 2) ** 2 + mu), _MOST_SHAPE_RATE
    )
    w = jnp.concatenate([shape_rate * weights, (speed * pace * rates.along_path / (n + 1.3) ** 2)[None]])[:, None]
    v, vA = jnp.concatenate([z, path[None]]), jnp.concatenate([steps, memory.distribution.stretched(path[None])])
    A = (1 - (w * v**2).sum(1).sum() / n) * A + (product((w * v).T, vA) if A.ndim == 2 else (w * v * vA).sum(0))

    # Under noise, or among many pits, the path is a random walk. A distribution that makes no progress contracts.
    growth = rates.size * c * jnp.minimum((path**2).sum() / n - rates.steady, 1)
    growth -= jnp.where(memory.run.idle > _STALLED, _CONTRACTION * pace, 0)
    mean += pace * rates.mean * (better[:, None] * steps).sum(0)
    reach = context.region.reach(mean)
    deviations = Distribution(mean, A, path).deviations(jnp.where(reach > 0, reach, 1))
    return Distribution(mean, jnp.minimum(jnp.exp(growth), _WIDEST / deviations) * A, path)
