"""A box with its start range, and a smooth map into the box for searches that know no walls."""

import jax.numpy as jnp
from jax import Array

from jqpso._core.box import Box
from jqpso._core.node import Node

_MARGIN = 1 / 15  # of the start range: the strip beside a wall in which the map is bent
_ORDINARY, _HUGE = 10, 1e4  # widths, in units of 1, or of the distance from zero if that is more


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

    def resolves(self, step: Array, y: Array) -> Array:
        """`[*batch]` Whether a `step [dim, *batch]` from `y` is more than rounding in any variable."""
        eps = jnp.finfo(y.dtype).eps
        return (jnp.abs(step) > jnp.maximum(2 * eps * jnp.abs(y), eps * jnp.minimum(self.start.width, 1))).any(0)
