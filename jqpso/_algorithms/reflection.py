"""Lets a search ignore the bounds: its points are reflected into the box, by a map that is smooth at the bounds."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jqpso._core.region import Region

_MARGIN = 1 / 15  # of the start range: the strip beside a wall in which the map is bent


class Reflection(Region):
    """A region with that map."""

    @classmethod
    def about(cls, region: Region) -> Self:
        """Add the map to a region."""
        return cls(**vars(region))

    def fold(self, y: Array) -> Array:
        """Map any points `[n, dim, *batch]` into the box: mirrored at the walls, and flattened beside each.

        A minimum on a wall thus becomes a smooth one. Distances are from the nearer wall, so that a point beside
        a wall at zero keeps all its digits, however far the other is.
        """
        wall, inward, margin = self._nearer_wall(y)
        lap = 2 * jnp.where(self.box.width > 0, jnp.minimum(self.box.width, jnp.finfo(y.dtype).max / 2), 1)[None]
        y = jnp.where(self.box.clip(y) == y, y, wall + inward * jnp.abs(y - wall - lap * jnp.round((y - wall) / lap)))
        wall, inward, margin = self._nearer_wall(y)
        t = inward * (y - wall) / margin
        return self.box.clip(jnp.where(t < 1, wall + inward * margin * t * t / (t * t - t + 1), y))

    def unfold(self, x: Array) -> Array:
        """Undo `fold`, for points of the box."""
        wall, inward, margin = self._nearer_wall(x)
        s = jnp.abs(x - wall) / margin
        return jnp.where(s < 1, wall + inward * margin * 2 * jnp.sqrt(s) / (jnp.sqrt(s) + jnp.sqrt(4 - 3 * s)), x)

    def _nearer_wall(self, y: Array) -> tuple[Array, Array, Array]:
        is_upper = y > (self.box.lower + self.box.width / 2)[None]
        margin = _MARGIN * jnp.where(self.start.width > 0, self.start.width, 1)[None]
        return jnp.where(is_upper, self.box.upper[None], self.box.lower[None]), jnp.where(is_upper, -1, 1), margin
