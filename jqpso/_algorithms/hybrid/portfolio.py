"""Runs the default's searches side by side. In each round their points are evaluated together, in one place."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._algorithms.hybrid.agreement import End, Tally
from jqpso._algorithms.hybrid.allocation import allocate
from jqpso._algorithms.hybrid.bfgs import BFGS
from jqpso._algorithms.hybrid.probes import Probes
from jqpso._algorithms.hybrid.scales import SearchScales
from jqpso._algorithms.hybrid.sqp import MOST_FOR_SQP, SQP
from jqpso._algorithms.hybrid.step import STEP
from jqpso._algorithms.hybrid.strategy import Context, Strategy, either, once
from jqpso._algorithms.hybrid.swarm import Particles, Swarm
from jqpso._algorithms.hybrid.xnes import XNES, Evolution
from jqpso._core.algorithm import Algorithm, Evaluated, Proposal, Search, Sizing
from jqpso._core.batching import for_each_swarm
from jqpso._core.node import check_number, static
from jqpso._core.numerics.arrays import every_barrier, lowest
from jqpso._core.numerics.matrices import MOST_FOR_MATRICES
from jqpso._core.numerics.random import Random, substream
from jqpso._core.region import Region
from jqpso._core.state import State
from jqpso._core.types import Numeric, PyTree

_FIRST_SWARM, _GROWTH = 20, 8  # particles that survey the box, and how many times that the swarm may reach
_MOST_FOR_GROWTH = 2000  # variables times growth: a larger swarm would need more than a few million evaluations
_ROUNDS, _POINTS = 3, 80  # an iteration has at least so many of each, unless it runs out of `Portfolio.rounds`


class Request(NamedTuple):
    """A search's points `[n, dim]` in the next round, and `[n]` which of them it wants."""

    points: Array
    wanted: Array


class Rounds(NamedTuple):
    """What the portfolio keeps. The dicts are by the name of a search.

    Attributes:
        spent: The points that each has asked for so far.
        rounds, points: Those of this iteration.
    """

    memories: dict[str, PyTree]
    requests: dict[str, Request]
    spent: dict[str, Array]
    rounds: Array
    points: Array


class Portfolio(Search):
    """The searches of the default solver. `hybrid_qpso` describes the fields.

    Args:
        swarm: None if the algorithm moves the swarm in stages of its own.
        batch_size: xNES fills each round up to a multiple of this many points.
    """

    takes_batches: ClassVar[bool] = True
    rounds: ClassVar[int] = 16

    share: Numeric
    swarm: Swarm | None
    descents: bool = static()
    lines: bool = static()
    samples: int = static()
    probes: int = static()
    batch_size: int = static(default=1)

    def __post_init__(self) -> None:
        check_number("share", self.share, high=1)

    def sizing(self, dim: int) -> Sizing:
        growth = 1 if self.swarm is None else min(max(_MOST_FOR_GROWTH // dim, 1), max(dim, 4), _GROWTH)
        matrices = 12 * (dim <= MOST_FOR_MATRICES)
        return Sizing(_FIRST_SWARM, fewest=self.rounds, growth=growth, matrices=matrices)

    def _searches(self, region: Region) -> dict[str, Strategy]:
        """Return those that there are, in the order of their points. At the end of a budget, the last are cut."""
        has_model = region.limits is not None and region.box.dim <= MOST_FOR_SQP
        searches = {
            "descents": self.descents and (SQP() if has_model else BFGS(self.batch_size)),
            "lines": self.lines and STEP(self.batch_size),
            "probes": self.probes and Probes(-(-self.probes // _ROUNDS)),
            "swarm": self.swarm and self.swarm.replace(block=max(self.swarm.block, self.batch_size // 3)),
            "xnes": self.samples and XNES(2 * self.samples, self.batch_size),
        }
        return {name: search for name, search in searches.items() if isinstance(search, Strategy)}

    def init(self, state: State, region: Region) -> Rounds:  # type: ignore[override]
        """The first round has no points, and only plans the second."""
        searches, zero = self._searches(region), jnp.zeros_like(state.nfev)
        context = Context(state.replace(memory=()), SearchScales.about(region), Tally.first(state.best_fun))
        memories = {name: _for_each_run(search, "init", context) for name, search in searches.items()}
        if "swarm" in memories:
            memories["swarm"] = memories["swarm"]._replace(particles=None)

        def nothing(room: int) -> Request:
            return Request(
                jnp.broadcast_to(state.best_x, (room, *state.best_x.shape)), jnp.zeros((room, *zero.shape), bool)
            )

        requests = {name: nothing(search.room(state.dim)) for name, search in searches.items()}
        return Rounds(memories, requests, dict.fromkeys(searches, zero), zero, zero)

    def prepare(self, state: State, memory: Rounds, region: Region, random: Random) -> tuple[State, Rounds]:
        state = state if self.swarm is None else state.replace(position=state.personal_best)
        return state, memory._replace(rounds=0 * memory.rounds, points=0 * memory.points)

    def is_due(self, memory: Rounds, state: State) -> Array:
        return (memory.rounds < _ROUNDS) | (memory.points < _POINTS)

    def propose(self, memory: Rounds, state: State, region: Region, random: Random) -> Proposal:
        """Descents and STEP never have points in the same round, so they share their rows."""
        requests, starts = memory.requests, self._rows(region)
        rows: dict[int, Request] = {}
        for name in self._searches(region):
            new, old = requests[name], rows.get(starts[name])
            if old is not None:
                short, long = sorted([old, new], key=lambda request: len(request.points))
                short = jax.tree.map(lambda a, b: jnp.concatenate([a, b[len(a) :]]), short, long)
                new = either(long.wanted.any(0), long, short)
            rows[starts[name]] = new
        return Proposal(*jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *rows.values()))

    def _rows(self, region: Region) -> dict[str, int]:
        """Return the first row of each search."""
        starts, end = {}, 0
        for name, search in self._searches(region).items():
            starts[name] = 0 if name == "lines" else end
            end = max(end, starts[name] + search.room(region.box.dim))
        return starts

    def accept(
        self, memory: Rounds, state: State, told: Evaluated, region: Region, random: Random
    ) -> tuple[State, Rounds, Tally]:
        """Tell each search its values, decide which are due in the next round, and ask those for their points."""
        told = told._replace(was_due=once(told.was_due))
        state = state.with_best(*once(lowest(told.proposed, told.values)))
        memories = dict(memory.memories)
        if "swarm" in memories:  # whose particles are kept in the state
            particles = Particles(state.personal_best, state.personal_best_fun, state.swarm_size)
            memories["swarm"] = memories["swarm"]._replace(particles=particles)
        context = Context(state.replace(memory=()), SearchScales.about(region), state.memory[-1])

        memories, tally = self._tell(memory._replace(memories=memories), told, context, region, random)
        state = self._with_particles(state, memories)
        context = context._replace(state=state.replace(memory=()), tally=tally)
        due = once(allocate(self.share, memories, memory.spent, context))
        new = self._ask(memory._replace(memories=memories), due, told.was_due, context, region, random)

        state = self._with_particles(state, new.memories)
        if "swarm" in memories:
            new.memories["swarm"] = new.memories["swarm"]._replace(particles=None)
        points = sum(request.wanted.sum(0, state.nfev.dtype) for request in memory.requests.values())
        rounds = memory.rounds + (told.was_due & (points > 0))
        return state, new._replace(rounds=rounds, points=memory.points + told.was_due * points), tally

    def _tell(
        self, memory: Rounds, told: Evaluated, context: Context, region: Region, random: Random
    ) -> tuple[dict[str, PyTree], Tally]:
        """Return the searches' memories once they have their values, and the tally of those that have ended."""
        memories, tally, starts, was_due = dict(memory.memories), context.tally, self._rows(region), told.was_due
        for i, (name, search) in enumerate(self._searches(region).items()):
            wanted, unknown = memory.requests[name].wanted & was_due[None], jnp.full_like(tally.fun, jnp.inf)
            own = told.rows(starts[name], len(wanted))._replace(wanted=wanted)
            nothing = End(jnp.zeros_like(was_due), unknown, unknown, jnp.zeros_like(unknown), jnp.zeros_like(was_due))
            args = (own, context, substream(random, 2 * i))
            memories[name], end = _where(wanted.any(0), search, "tell", (memories[name], nothing), args)
            memories[name] = memories[name] if search.is_heavy else once(memories[name])
            tally = once(tally.after(once(end)))
        return memories, tally

    def _ask(
        self, memory: Rounds, due: dict[str, Array], was_due: Array, context: Context, region: Region, random: Random
    ) -> Rounds:
        """Get new requests from the searches that are `due`, in the runs whose last round `was_due`."""
        memories, requests, spent = dict(memory.memories), dict(memory.requests), dict(memory.spent)
        asked, dim = jnp.zeros_like(context.state.nfev), context.state.dim
        for i, (name, search) in enumerate(self._searches(region).items()):
            count = jnp.where(due[name], search.room(dim), 0)
            if isinstance(search, XNES):
                count = jnp.where(due[name], search.missing(memories[name], dim), 0)
                count += -(asked + count) % self.batch_size
            old = requests[name]._replace(wanted=requests[name].wanted & ~was_due[None])
            args = (count.astype(jnp.int32), context, substream(random, 2 * i + 1))
            memories[name], requests[name] = _where(was_due & (count > 0), search, "ask", (memories[name], old), args)
            count = jnp.where(was_due, requests[name].wanted.sum(0, asked.dtype), 0)
            asked, spent[name] = asked + count, spent[name] + count
        return memory._replace(memories=memories, requests=requests, spent=spent)

    def _with_particles(self, state: State, memories: dict[str, PyTree]) -> State:
        if "swarm" not in memories:
            return state
        x, fun, size = memories["swarm"].particles
        best, best_fun = lowest(x, fun)
        return state.replace(
            personal_best=x, personal_best_fun=fun, size=size, global_best=best, global_best_fun=best_fun
        )


def only_searches(algorithm: Algorithm) -> bool:
    """Whether a portfolio does all of an algorithm's work, as in the default solver."""
    return algorithm.has(Portfolio) and not algorithm.moves


def with_batch_size(algorithm: Algorithm, batch_size: int) -> Algorithm:
    """Return an algorithm whose portfolio, if it has one, fills batches of some size."""
    parts = (part.replace(batch_size=batch_size) if isinstance(part, Portfolio) else part for part in algorithm.parts)
    return algorithm.replace(parts=tuple(parts))


def carried_over(old: PyTree, first: PyTree) -> PyTree:
    """Return a memory that was made for another batch size. What depends on that comes from a `first` one."""
    if jax.tree.map(jnp.shape, old) == jax.tree.map(jnp.shape, first):
        return old
    if isinstance(old, Rounds):
        memories = {name: carried_over(memory, first.memories[name]) for name, memory in old.memories.items()}
        return old._replace(memories=memories, requests=first.requests)
    return old._replace(generation=first.generation) if isinstance(old, Evolution) else first


def _for_each_run(search: Strategy, method: str, *args: PyTree) -> PyTree:
    """Call a method, which is written for one run, for all the runs of a tile."""
    batch = next(arg for arg in args if isinstance(arg, Context)).state.best_fun.shape

    def one_run(search: Strategy, *args: PyTree) -> PyTree:
        return getattr(search, method)(*args)

    with jax.numpy_rank_promotion("allow"):
        if batch:
            return for_each_swarm(one_run, (search, *args), *batch)
        with every_barrier(True):
            return one_run(search, *args)


def _where(where: Array, search: Strategy, method: str, old: tuple[PyTree, PyTree], args: tuple[PyTree, ...]) -> PyTree:
    """Return what a method makes of the memory `old[0]` in the runs `where [*batch]`, and `old` in the others."""

    def new(old: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        leaves = jax.tree.leaves(_for_each_run(search, method, old[0], *args))
        typed = (jnp.asarray(a, b.dtype) for a, b in zip(leaves, jax.tree.leaves(old), strict=True))
        return either(where, jax.tree.unflatten(jax.tree.structure(old), typed), old)

    if not search.is_heavy:
        return new(old)
    # A loop of one trip or none works in place, where a branch would copy the memory.
    start = (where.any(), old)
    return lax.while_loop(lambda carry: carry[0], lambda carry: (jnp.array(False), new(carry[1])), start)[1]
