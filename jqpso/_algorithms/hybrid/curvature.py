"""The two forms in which BFGS keeps the inverse Hessian: a matrix for few variables, and recent steps for many.

Each names the directions along which differences are taken. The curvature along them is about 1, so that one length of
difference suits any conditioning.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqpso._algorithms.hybrid.strategy import finite

LONGEST_STEP = 0.3  # as a share of the region's reach
_MOST_RESCALED = (1 / 256, 16)  # limits on a measured curvature: a flat one may be noise, and a stiff one a kink
_LEAST_ANGLE = 1e-10  # cosine between a step and the change in slope, below which an update would lose its digits
_DIFFERENCE = 0.01  # of the last step: so short that it sees the slope there, and long enough for the curvature
_HISTORY = 12  # steps; Nocedal and Wright (2006, section 7.2) advise 3 to 20
_CENTRAL_EVERY = 5  # steps of the full form. A central difference costs twice as much, and measures the curvature too.


class Slopes(NamedTuple):
    """What differences have measured along each direction `[dim]`.

    Attributes:
        second: Means nothing unless `is_central`.
        is_first: Whether they are the first of their descent.
    """

    first: Array
    second: Array
    is_central: Array
    is_first: Array

    def rescaling(self) -> Array:
        """Return the factor for each direction that makes its curvature 1.

        At first, a direction whose minimum is out of reach gets the stiffest one's factor: a variable that matters
        little would otherwise be sent to a wall to make up for the others.
        """
        slope, curvature = jnp.abs(self.first), self.second
        stiffest = jnp.maximum(jnp.abs(curvature), slope / LONGEST_STEP).max()
        at_first = jnp.where(slope < curvature, jnp.maximum(curvature, slope / LONGEST_STEP), stiffest)
        later = jnp.where(self.is_central & (curvature > 0), jnp.clip(curvature, *_MOST_RESCALED), 1)
        return lax.rsqrt(jnp.where(self.is_first, jnp.maximum(at_first, jnp.finfo(slope.dtype).tiny), later))


def _is_curved(s: Array, y: Array) -> Array:
    return (s * y).sum() > _LEAST_ANGLE * jnp.sqrt((s * s).sum()) * jnp.sqrt((y * y).sum())


class FullMatrix(NamedTuple):
    """The product form of Brodlie, Gourlay and Greenstadt (1973): the inverse Hessian is SᵀS.

    Attributes:
        S: `[direction, dim]`
        slope: `[direction]` At the start of the last step.
    """

    S: Array
    slope: Array

    @classmethod
    def of(cls, scale: Array) -> "FullMatrix":
        """Start with the axes, at lengths of `scale [dim]`."""
        return cls(jnp.eye(len(scale), dtype=scale.dtype) * scale, jnp.zeros_like(scale))

    def difference_over_step(self, steps: Array) -> Array:
        """The length of the differences after so many steps, over that of the last step."""
        return jnp.asarray(_DIFFERENCE, self.S.dtype)

    def is_central_at(self, steps: Array) -> Array:
        """Whether the differences after so many steps are central."""
        return steps % _CENTRAL_EVERY == 0

    def directions(self, first: Array, count: int) -> Array:
        """Return `[count, dim]` the directions from `first` on. Here that is all of them."""
        return self.S

    def updated(self, slopes: Slopes, last_step: Array, reach: Array) -> tuple["FullMatrix", Array, Array]:
        """Return the form after a step of a length along its direction, the new direction, and the fall along that."""
        s, y = -last_step * self.slope, slopes.first - self.slope
        sy, ss = (s * y).sum(), (s * s).sum()
        q = jnp.where(_is_curved(s, y), finite(y / sy - s / jnp.sqrt(sy * ss)), 0)
        S = self.S - q[:, None] * (s[:, None] * self.S).sum(0)
        slopes = slopes._replace(
            first=slopes.first - q * (s * slopes.first).sum(), second=slopes.second + finite(q * (q * sy - 2 * y))
        )
        factor = slopes.rescaling()
        S, slope = factor[:, None] * S, finite(factor * slopes.first)
        return FullMatrix(S, slope), finite(-(slope[:, None] * S).sum(0)), (slope * slope).sum()


class LimitedMemory(NamedTuple):
    """L-BFGS (Nocedal, 1980), which starts each product from the measured diagonal of the Hessian.

    Attributes:
        scale: `[dim]` The length of each axis at which its curvature is about 1.
        gradient, direction: `[dim]` At the start of the last step.
        steps, changes: `[step, dim]` The last steps, newest first, and the changes in the gradient over them.
    """

    scale: Array
    gradient: Array
    direction: Array
    steps: Array
    changes: Array

    @classmethod
    def of(cls, scale: Array) -> "LimitedMemory":
        """Start with the axes, at lengths of `scale [dim]`."""
        zeros = jnp.zeros((_HISTORY, len(scale)), scale.dtype)
        return cls(scale, zeros[0], zeros[0], zeros, zeros)

    def difference_over_step(self, steps: Array) -> Array:
        """A forward difference is far shorter than in the full form, since the curvature is known only roughly."""
        return jnp.where(self.is_central_at(steps), _DIFFERENCE / 10, _DIFFERENCE**3).astype(self.scale.dtype)

    def is_central_at(self, steps: Array) -> Array:
        """After 0, 2, 4, 8, ... steps: the diagonal changes most at the start."""
        return (steps != 1) & (steps & (steps - 1) == 0)

    def directions(self, first: Array, count: int) -> Array:
        """Return `[count, dim]` the directions from `first` on."""
        return jnp.where(first + jnp.arange(count)[:, None] == jnp.arange(len(self.scale)), self.scale, 0)

    def updated(self, slopes: Slopes, last_step: Array, reach: Array) -> tuple["LimitedMemory", Array, Array]:
        """Do what `FullMatrix.updated` does, by the two-loop recursion.

        Of many variables, some always want to go too far. Those are held back, so that the others need not be.
        """
        gradient, scale = (
            finite(slopes.first / self.scale),
            self.scale * slopes._replace(second=jnp.abs(slopes.second)).rescaling(),
        )
        s, y = last_step * self.direction, gradient - self.gradient
        is_kept = _is_curved(finite(s / scale), y * scale)
        steps, changes = (
            jnp.where(is_kept, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in ((s, self.steps), (y, self.changes))
        )
        history = (steps, changes, finite(1 / (steps * changes).sum(1)))

        def back(q: Array, one: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            s, y, rho = one
            return q - (alpha := rho * (s * q).sum()) * y, alpha

        def forth(r: Array, one: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
            s, y, rho, alpha = one
            return r + (alpha - rho * (y * r).sum()) * s, None

        q, alphas = lax.scan(back, gradient, history)
        gamma = finite((steps[0] * changes[0]).sum() / ((scale * changes[0]) ** 2).sum())
        diagonal = jnp.where((gamma > 0) & ~slopes.is_central, gamma, 1) * scale**2
        direction = finite(-lax.scan(forth, diagonal * q, (*history, alphas), reverse=True)[0])
        held = jnp.clip(direction, -LONGEST_STEP * reach, LONGEST_STEP * reach)
        direction = jnp.where((gradient * held).sum() < 0, held, direction)
        fall = jnp.maximum(-(gradient * direction).sum(), 0)
        return LimitedMemory(scale, gradient, direction, steps, changes), direction, fall
