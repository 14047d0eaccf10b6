"""Packs a pytree into one array per dtype. A call to a compiled kernel costs microseconds for each array."""

import collections
import math

import jax

from jqpso._core.memory import is_key
from jqpso._core.node import Node, array_module, static
from jqpso._core.types import ArrayLike, PyTree

_LARGE = 2**13  # elements of a leaf that keeps an array to itself, since a copy of it costs more than that


class Packed(Node):
    """The leaves of a tree end to end. `places` gives each one's buffer, offset and shape."""

    buffers: dict[str, ArrayLike]
    structure: PyTree = static()
    places: tuple[tuple[str, int, tuple[int, ...]], ...] = static()

    def unpack(self) -> PyTree:
        """Return the tree."""
        leaves = [self.buffers[dtype][at : at + math.prod(shape)].reshape(shape) for dtype, at, shape in self.places]
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: PyTree) -> Packed:
    """Pack a tree of arrays."""
    xp = array_module(tree)
    leaves, structure = jax.tree.flatten(tree)
    flat: dict[str, list[ArrayLike]] = collections.defaultdict(list)
    places: list[tuple[str, int, tuple[int, ...]]] = []
    for leaf in (leaf if is_key(leaf) else xp.asarray(leaf) for leaf in leaves):
        name = leaf.dtype.name if leaf.size < _LARGE and not is_key(leaf) else f"leaf {len(places)}"
        places.append((name, sum(piece.size for piece in flat[name]), leaf.shape))
        flat[name].append(leaf.ravel())
    buffers = {name: xp.concatenate(pieces) if len(pieces) > 1 else pieces[0] for name, pieces in flat.items()}
    return Packed(buffers, structure, tuple(places))
