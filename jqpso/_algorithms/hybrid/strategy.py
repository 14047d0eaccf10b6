"""What the default's searches have in common. Each is written for one run, and `Portfolio` batches it."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._algorithms.hybrid.agreement import End, Tally
from jqpso._algorithms.hybrid.scales import SearchScales
from jqpso._core.algorithm import Evaluated, Proposal
from jqpso._core.node import Node
from jqpso._core.numerics.random import Random
from jqpso._core.state import State
from jqpso._core.types import PyTree

_POINTS_AT_ONCE = 64  # of those that go along the axes, above `MOST_FOR_MATRICES`: one for each would take dim² memory


class Context(NamedTuple):
    """What a search sees of its run.

    Attributes:
        state: Without the memories.
        tally: Where the searches have ended so far.
    """

    state: State
    region: SearchScales
    tally: Tally


class Strategy(Node):
    """A search that asks for points in one round, and is told their values before the next."""

    is_heavy: ClassVar[bool] = True  # whether it pays to skip its arithmetic in rounds in which it has no points

    def room(self, dim: int) -> int:
        """Return the most points that it asks for in a round."""
        raise NotImplementedError

    def init(self, context: Context) -> PyTree:
        """Return its first memory."""
        raise NotImplementedError

    def ask(self, memory: PyTree, count: Array, context: Context, random: Random) -> tuple[PyTree, Proposal]:
        """Return its memory and its next points. A search that can choose how many it wants takes `count`."""
        raise NotImplementedError

    def tell(self, memory: PyTree, told: Evaluated, context: Context, random: Random) -> tuple[PyTree, End]:
        """Take in the values of those points. Return the memory, and whether and where the search has ended."""
        raise NotImplementedError


def axes_at_once(dim: int, batch_size: int, most: int) -> int:
    """Return along how many axes a search tries points in one round: along all, if there are up to `most`."""
    return dim if dim <= most else min(dim, whole_batches(_POINTS_AT_ONCE, batch_size))


def whole_batches(points: int, batch_size: int) -> int:
    """Round a number of points up to whole batches."""
    return -(-points // batch_size) * batch_size


def once(tree: PyTree) -> PyTree:
    """Have some arrays computed once, however small. XLA would repeat a decision in all that depends on it."""
    return lax.optimization_barrier(tree)


def either(where: Array, this: PyTree, that: PyTree) -> PyTree:
    """Choose between two trees of arrays, of which those that they share stay as they are."""
    where = once(where)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(jnp.broadcast_to(where, b.shape), a, b), this, that)


def finite(x: Array) -> Array:
    """Return an array with zero in the place of NaN and infinity."""
    return jnp.where(jnp.isfinite(x), x, 0)
