"""How long the steps of the default's searches are, also where bounds such as (0, 1e12) say nothing of a size."""

import jax.numpy as jnp
from jax import Array

from jqpso._algorithms.reflection import Reflection

# Widths, in units of 1, or of the distance from zero if that is more: of a first search, and of a huge start range.
_ORDINARY, _HUGE = 10, 1e4
_ABOUT_THE_BEST, _FAR_LESS = 4, 0.1  # a width in usual sizes of the best point, and its share of the start range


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

    def oversize(self, best: Array) -> Array:
        """`[dim]` The share of each start range that holds values of a likely size; 1 if that is not far less.

        A huge range is taken to hold ordinary numbers. Any other is judged by the harmonic mean of the best point's
        sizes, so that zero is not favoured unless the search has already come near it.
        """
        centre, width = self.start.clip(0 * best), jnp.where(self.start.width > 0, self.start.width, 1)
        usual = _ABOUT_THE_BEST / (1 / self._size(best - centre)).mean() / width
        return jnp.where(self.is_huge, _ORDINARY * self._size(centre) / width, jnp.where(usual < _FAR_LESS, usual, 1))

    def scaled(self, x: Array, ratio: Array) -> Array:
        """Draw `x [dim]` towards the point of the start range that is nearest to zero."""
        centre = self.start.clip(0 * x)
        return centre + (x - centre) * ratio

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
