"""The default's swarm: QPSO whose particles mostly jump along the differences between others.

A particle's attractor lies between its own best and a good one, as in QPSO. Most jumps from it are differential, and
with their crossover, their learnt settings and the shrinking swarm they follow jSO (Brest, Sepesy Maučec and Bošković,
2017). The others are QPSO's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.hybrid.agreement import POPULATION_WEIGHT, End
from jqpso._algorithms.hybrid.strategy import Context, Strategy, either, once
from jqpso._algorithms.quantum import Quantum
from jqpso._core.algorithm import Changes, Evaluated, Guide, Proposal
from jqpso._core.box import confine
from jqpso._core.node import static
from jqpso._core.numerics.arrays import materialise
from jqpso._core.numerics.elementary import sine
from jqpso._core.numerics.random import Draws, Random
from jqpso._core.restart import Restart, mean_value
from jqpso._core.state import Block, State

_SMALLEST = 4  # swarm, which it shrinks to
_BUDGET_PER_MEMBER = 100  # evaluations of the run, for each variable and first member: 55 of its own in jSO
_TOURNAMENT = 8  # members, whose best attracts: on average one of the best ninth, as in jSO
_QUANTUM_EVERY = 6  # of a round's moves
_FINEST = 4  # roundings: a smaller tolerance would take their noise for progress
# These are jSO's. Each schedule is of pairs: a share of the run, and what holds until then.
_SLOTS, _FIRST_F, _FIRST_CR, _BOLD, _SPREAD = 5, 0.3, 0.8, 0.9, 0.1
_MOST_F = ((0.6, 0.7), (jnp.inf, 1.0))
_LEAST_CR = ((0.25, 0.7), (0.5, 0.6), (jnp.inf, 0.0))
_PULL_OVER_F = ((0.2, 0.7), (0.4, 0.8), (jnp.inf, 1.2))


class Particles(NamedTuple):
    """The state's `personal_best`, `personal_best_fun` and `size`. A particle without a value is placed at random."""

    x: Array
    fun: Array
    size: Array


class History(NamedTuple):
    """The settings that have succeeded.

    Attributes:
        means: `[slot, 2]` Of F and CR. The last slot stays as it is.
        slot: The one to fill next.
        sums: `[2, 2]` Of F and CR and of their squares in this generation, weighted by their gains.
    """

    means: Array
    slot: Array
    sums: Array

    def after(self, settings: Array, gains: Array, is_complete: Array) -> "History":
        """Take in `settings [n, 2]`. After a whole generation, move a slot halfway to their Lehmer means."""
        sums = self.sums + jnp.stack([(gains[:, None] * settings**power).sum(0) for power in (1, 2)])
        is_due = is_complete & (sums[0, 0] > 0)
        new = (self.means + jnp.where(sums[0] > 0, sums[1] / sums[0], 0)) / 2
        means = jnp.where((is_due & (jnp.arange(_SLOTS) == self.slot))[:, None], new, self.means)
        return History(means, (self.slot + is_due) % (_SLOTS - 1), jnp.where(is_complete, 0, sums))


class Cycle(NamedTuple):
    """The swarm's life since it last started: the run's progress then, and its size and its mean value."""

    progress: Array
    size: Array
    first: Array


class SwarmMemory(NamedTuple):
    """What the swarm keeps.

    Attributes:
        particles: None between rounds, when the state has them.
        archive: `[particle, dim]` The personal bests that were last replaced.
        moves: Of this generation so far.
        settings: `[n, 2]` F and CR of the moves under way.
    """

    particles: Particles
    archive: Array
    cycle: Cycle
    history: History
    moves: Array
    settings: Array


class Swarm(Strategy):
    """Moves a few particles in each round. They wait in a queue: the last ones move, and then go to the front.

    Args:
        quantum: QPSO's own move.
        block: The particles of a round.
    """

    quantum: Quantum
    restart: Restart | None
    boundary: str = static()
    block: int = static()

    def room(self, dim: int) -> int:
        return self.block

    def init(self, context: Context) -> SwarmMemory:
        state, none = context.state, jnp.int32(0)
        dtype, cycle = state.best_x.dtype, self._cycle(state, state.swarm_size)
        means = jnp.array([[_FIRST_F, _FIRST_CR]] * (_SLOTS - 1) + [[_BOLD, _BOLD]], dtype)
        particles = Particles(state.personal_best, state.personal_best_fun, state.swarm_size)
        history, settings = History(means, none, jnp.zeros((2, 2), dtype)), jnp.zeros((self.block, 2), dtype)
        return SwarmMemory(particles, state.position, cycle, history, none, settings)

    def _cycle(self, state: State, least: Array) -> Cycle:
        """Plan as large a swarm as what is left of the run can bring to an end."""
        planned = 100.0 * state.iterations.astype(state.best_x.dtype)  # about as many evaluations as they take
        if state.max_evaluations is not None:
            planned = jnp.minimum(planned, state.max_evaluations.astype(planned.dtype))
        size = (1 - state.progress) * planned / (_BUDGET_PER_MEMBER * state.dim)
        size = jnp.maximum(jnp.minimum(size, min(len(state.position), 20 * state.dim)).astype(jnp.int32), least)
        return Cycle(state.progress, size, jnp.full_like(state.best_fun, jnp.inf))

    def _age(self, memory: SwarmMemory, state: State) -> Array:
        """The share of the cycle that is over."""
        born = memory.cycle.progress
        return jnp.clip((state.progress - born) / jnp.where(born < 1, 1 - born, 1), 0, 1)

    def ask(self, memory: SwarmMemory, count: Array, context: Context, random: Random) -> tuple[SwarmMemory, Proposal]:
        state, region, n = context.state, context.region, self.block
        age, (x, fun, size) = self._age(memory, state), memory.particles
        size = jnp.where(memory.cycle.first < jnp.inf, size, memory.cycle.size)
        member, picks = self._movers(size), materialise(random.uniform(_TOURNAMENT + 7, n))

        def one_of(choices: Array | int, u: Array) -> Array:
            return jnp.minimum((u * choices).astype(jnp.int32), choices - 1)

        rivals, (for_a, for_b, for_slot, for_f, for_axis, *for_cr) = one_of(size, picks[7:]), picks[:7]
        leader = jnp.take_along_axis(rivals, _rows(fun, rivals).argmin(0)[None], 0)[0]
        a, b = one_of(jnp.maximum(size - 1, 1), for_a), one_of(2 * size, for_b)
        a, is_archived, b = jnp.minimum(a + (a >= member), size - 1), b >= size, jnp.where(b < size, b, b - size)
        leader, a, b, own = materialise((leader, a, b, _rows(x, member)))
        difference = _rows(x, a) - jnp.where(is_archived[:, None], _rows(memory.archive, b), _rows(x, b))

        means, angle = memory.history.means[one_of(_SLOTS, for_slot)], jnp.pi * (for_f - 0.5)
        F = jnp.minimum(jnp.abs(means[:, 0] + _SPREAD * sine(angle) / sine(angle, 1)), _scheduled(_MOST_F, age))
        CR = jnp.clip(means[:, 1] + _SPREAD * 6**0.5 * (for_cr[0] - for_cr[1]), _scheduled(_LEAST_CR, age), 1)
        points = own + F[:, None] * (_scheduled(_PULL_OVER_F, age) * (_rows(x, leader) - own) + difference)
        draws = random.coordinates(n, state.dim)
        points = jnp.where(self._is_quantum()[:, None], self._jumped(own, age, context, draws), points)
        is_crossed = (draws.spare < CR[:, None]) | (jnp.arange(state.dim) == one_of(state.dim, for_axis)[:, None])
        anywhere = random.coordinates(n, state.dim).phi
        points = confine(self.boundary, jnp.where(is_crossed, points, own), own, region.box, anywhere)
        points = jnp.where((_rows(fun, member) < jnp.inf)[:, None], points, region.box.clip(region.start.at(anywhere)))
        memory = memory._replace(particles=Particles(x, fun, size), settings=jnp.stack([F, CR], 1))
        return memory, Proposal(points, jnp.arange(n) < jnp.minimum(count, size))

    def _movers(self, size: Array) -> Array:
        return jnp.minimum(jnp.maximum(size - self.block, 0) + jnp.arange(self.block), size - 1)

    def _is_quantum(self) -> Array:
        return jnp.arange(self.block) % _QUANTUM_EVERY == _QUANTUM_EVERY - 1

    def _jumped(self, own: Array, age: Array, context: Context, draws: Draws) -> Array:
        """QPSO's move, from the personal bests."""
        state, unchanged = context.state, Changes(lambda usual: usual, lambda usual: usual)
        guide = Guide(state.mean(state.personal_best), self.quantum.coefficient(age, state.iteration), age)
        block = Block(own, own[:, 0], None, own, own[:, 0])
        return self.quantum.move(block, state.global_best, guide, context.region.box, draws, unchanged).position

    def tell(self, memory: SwarmMemory, told: Evaluated, context: Context, random: Random) -> tuple[SwarmMemory, End]:
        (x, fun, size), index, cycle = memory.particles, jnp.arange(len(memory.archive)), memory.cycle
        own, before, archived = once(tuple(_rows(rows, self._movers(size)) for rows in (x, fun, memory.archive)))
        gains = jnp.where((told.values < before) & (before < jnp.inf) & ~self._is_quantum(), before - told.values, 0)
        is_complete = memory.moves + self.block >= size
        history = memory.history.after(memory.settings, jnp.minimum(gains, jnp.finfo(x.dtype).max ** 0.75), is_complete)

        def queued(front: Array, rest: Array) -> Array:
            return jnp.concatenate([front, rest])[: len(rest)]

        is_taken = told.wanted & (told.values <= before)
        own, archived = (jnp.where(is_taken[:, None], new, old) for new, old in ((told.proposed, own), (own, archived)))
        x, fun = queued(once(own), x), once(queued(jnp.where(is_taken, told.values, before), fun))
        archive, highest = queued(once(archived), memory.archive), jnp.where(index < size, fun, -jnp.inf)

        # If the swarm is too large for its age, the worst particle leaves the queue.
        planned = cycle.size - self._age(memory, context.state) * jnp.maximum(cycle.size - _SMALLEST, 0)
        shrinks = (size > planned + 1) & (cycle.first < jnp.inf)
        is_behind, size = once((shrinks & (index >= highest.argmax()), size - shrinks))
        x = jnp.where(is_behind[:, None], jnp.concatenate([x[1:], x[:1]]), x)
        fun = once(jnp.where(index < size, jnp.where(is_behind, jnp.concatenate([fun[1:], fun[:1]]), fun), jnp.inf))

        state, best = context.state.replace(personal_best_fun=fun, size=size), fun.min()
        cycle = cycle._replace(first=jnp.where(cycle.first < jnp.inf, cycle.first, mean_value(state)))
        moves = jnp.where(is_complete, 0, memory.moves + self.block)
        memory = SwarmMemory(Particles(x, fun, size), archive, cycle, history, moves, memory.settings)
        if self.restart is None:
            return memory, End(jnp.zeros((), bool), best, best)
        tolerance = jnp.maximum(self.restart.tolerance, _FINEST * jnp.finfo(x.dtype).eps)
        is_spent = highest.max() - best <= jnp.maximum(tolerance * jnp.abs(best), 0.01 * (best - state.best_fun))
        fresh = self.init(context)._replace(particles=Particles(x, jnp.full_like(fun, jnp.inf), size), archive=archive)
        return either(is_spent, fresh, memory), End(is_spent, best, cycle.first, POPULATION_WEIGHT)


def _rows(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scheduled(schedule: tuple[tuple[float, float], ...], age: Array) -> Array:
    value = jnp.zeros_like(age)
    for until, holds in reversed(schedule):
        value = jnp.where(age < until, holds, value)
    return value
