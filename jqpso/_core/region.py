"""A box with its start range, and a smooth map into the box for searches that know no walls."""

import jax.numpy as jnp
from jax import Array

from jqpso._core.box import Box
from jqpso._core.node import Node

_MARGIN = 1 / 15  # of the start range: the strip beside a wall in which the map is bent


class Region(Node):
    """Where to search, and where searches start. A variable whose start range is one point starts in all of `box`."""

    box: Box
    start: Box

    @classmethod
    def of(cls, box: Box, init_box: Box) -> "Region":
        """Make it of a problem's two boxes."""
        is_wide = init_box.width > 0
        lower, upper = jnp.where(is_wide, init_box.lower, box.lower), jnp.where(is_wide, init_box.upper, box.upper)
        return cls(box, box.replace(lower=lower, upper=upper))

    def reach(self, y: Array) -> Array:
        """`[dim, *batch]` The scale of the search at `y`: the start range's width, or more far outside it."""
        return jnp.minimum(jnp.maximum(self.start.width, jnp.abs(y - self.start.clip(y))), self.box.width)

    def fold(self, y: Array) -> Array:
        """Map any points `[n, dim, *batch]` into the box: mirrored at the walls, and flattened beside each.

        A minimum on a wall thus becomes a smooth one. Distances are from the nearer wall, so that a point beside
        a wall at zero keeps all its digits, however far the other is.
        """
        wall, inward, margin = self._nearer_wall(y)
        lap = 2 * jnp.where(self.box.width > 0, self.box.width, 1)[None]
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

    def resolves(self, step: Array, y: Array) -> Array:
        """`[*batch]` Whether a `step [dim, *batch]` from `y` is more than rounding in any variable."""
        eps = jnp.finfo(y.dtype).eps
        return (jnp.abs(step) > jnp.maximum(2 * eps * jnp.abs(y), eps * jnp.minimum(self.start.width, 1))).any(0)
