"""How long the steps of the default's searches are, also where bounds such as (0, 1e12) say nothing of a size."""

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.reflection import Reflection

# Widths, in units of 1, or of the distance from zero if that is more: of a first search, and of a huge start range.
_ORDINARY, _HUGE = 10, 1e4


class SearchScales(Reflection):
    """A region with the scales on which to search it."""

    def reach(self, y: Array) -> Array:
        """`[dim, *batch]` The scale of the search at `y`: the start range's width, or more far outside it."""
        return jnp.minimum(jnp.maximum(self.start.width, jnp.abs(y - self.start.clip(y))), self.box.width)

    @property
    def is_huge(self) -> Array:
        """`[dim, *batch]` Whether a start range is so wide that it may say nothing of its variable's size."""
        return self.start.width > _HUGE * self._size(self.start.clip(0 * self.start.width))

    @staticmethod
    def _size(y: Array) -> Array:
        return jnp.maximum(jnp.abs(y), 1)

    def shrunk(self, x: Array, depth: Array) -> Array:
        """Draw the huge variables of `x [dim, *batch]` towards zero: to an ordinary size at a `depth [*batch]` of 1."""
        centre = self.start.clip(0 * self.start.width)
        ratio = _ORDINARY * self._size(centre) / jnp.where(self.is_huge, self.start.width, 1)
        return jnp.where(self.is_huge, centre + (x - centre) * ratio ** depth[None], x)

    def local_reach(self, y: Array, *, folds: bool = True) -> Array:
        """The `reach`, but for a huge variable no more than its own size suggests: after the fold, if one follows."""
        size = self._size(y)
        if folds:
            wall, _, margin = (one[0] for one in self._nearer_wall(y[None]))
            beside = jnp.sqrt(margin) * jnp.sqrt(self._size(wall))
            size = jnp.where(jnp.abs(y - wall) < margin, jnp.maximum(size, beside), size)
        return jnp.where(self.is_huge, jnp.minimum(self.reach(y), _ORDINARY * size), self.reach(y))

    def resolves(self, step: Array, y: Array) -> Array:
        """`[*batch]` Whether a `step [dim, *batch]` from `y` is more than rounding in any variable."""
        eps = jnp.finfo(y.dtype).eps
        return (jnp.abs(step) > jnp.maximum(2 * eps * jnp.abs(y), eps * jnp.minimum(self.start.width, 1))).any(0)
