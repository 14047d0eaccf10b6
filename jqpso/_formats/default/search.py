"""What the searches of jqpso 0.1 have in common."""

from jax import Array

from jqpso._algorithms.hybrid.agreement import End, Tally
from jqpso._core.algorithm import Evaluated, Search
from jqpso._core.box import Box
from jqpso._core.numerics.arrays import either, lowest
from jqpso._core.numerics.random import Random
from jqpso._core.region import Region
from jqpso._core.state import State
from jqpso._core.types import PyTree


class OldSearch(Search):
    """A search with rounds of its own."""

    def first_memory(self, state: State, box: Box) -> PyTree:
        """Return its memory, given the start range."""
        raise NotImplementedError

    def learn(self, m: PyTree, state: State, values: Array, region: Region, random: Random) -> tuple[PyTree, End]:
        """Take in the values of its points."""
        raise NotImplementedError

    def init(self, state: State, region: Region) -> PyTree:  # type: ignore[override]
        return self.first_memory(state, region.start)

    def accept(
        self, memory: PyTree, state: State, told: Evaluated, region: Region, random: Random
    ) -> tuple[State, PyTree, Tally]:
        before = state.replace(nfev=state.nfev - told.wanted.sum(0, state.nfev.dtype))
        new, end = self.learn(memory, before, told.values, region, random)
        tally = state.memory[-1].after(end._replace(reached=end.reached & told.was_due))
        return state.with_best(*lowest(told.proposed, told.values)), either(told.was_due, new, memory), tally


def lowest_end(state: State) -> Array:
    """Return the lowest value at which a search has ended; infinity if none has."""
    return state.memory[-1].fun
