"""A test function that knows its usual box and its optimum, and its shifted and rotated forms."""

import importlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._checks import count
from jqpso._core.box import Box
from jqpso._core.node import check_number, static
from jqpso._core.numerics.arrays import materialise, numbered, total
from jqpso._core.numerics.matrices import transform
from jqpso._core.numerics.random import Random, key_of
from jqpso._core.problem import Objective
from jqpso._core.types import ArrayLike, Key, PyTree

DEFAULT_SHIFT = 0.8


def index(x: Array) -> Array:
    """The numbers, from 1, of the coordinates of `x [n, dim, *batch]`."""
    return (numbered(x.shape[1], x.ndim - 2)[None] + 1).astype(x.dtype)


class Moved(Objective):
    """f(origin + rotation · (x − target)): what `fun` had at `origin` now lies at `target`.

    The arrays have batch axes last, or none.
    """

    fun: Objective | None
    origin: ArrayLike
    target: ArrayLike
    rotation: ArrayLike | None

    def values(self, points: Array, args: tuple[PyTree, ...], random: Random | None) -> Array:
        assert self.fun is not None

        def aligned(array: ArrayLike, ndim: int) -> Array:
            array = jnp.asarray(array, points.dtype)
            return array.reshape(array.shape + (1,) * (ndim - array.ndim))

        origin, target = (aligned(point, points.ndim - 1)[None] for point in (self.origin, self.target))
        rotation = None if self.rotation is None else jnp.asarray(self.rotation, points.dtype)
        points = materialise(origin + transform(rotation, points - target))
        if not (isinstance(self.fun, Function) and self.fun.falls_outside):
            return self.fun.values(points, args, random)
        # A wall at the old box keeps the optimum the lowest point.
        inside = jnp.clip(points, self.fun.lower, self.fun.upper)
        return self.fun.values(inside, args, random) + total((points - inside) ** 2, 1)

    def unmoved(self, points: np.ndarray) -> np.ndarray:
        """Return the points at which `fun` is evaluated for `points [n, dim]`, on the host."""
        origin, target = (np.asarray(point, points.dtype) for point in (self.origin, self.target))
        if self.rotation is None:
            return origin + (points - target)
        # Row by row, since a product of many rows may round by how many they are.
        return origin + np.array([np.asarray(self.rotation, points.dtype) @ x for x in points - target])


def shift_target(origin: ArrayLike, box: Box, seed: int, fraction: float) -> np.ndarray:
    """Return the point `fraction` of the way from `origin` to a seeded, uniform point of the box."""
    goal = np.random.default_rng([seed, 0]).uniform(box.lower, box.upper)
    return origin + fraction * (goal - origin)


def rotation_matrix(dim: int, seed: int) -> np.ndarray:
    """Return a seeded orthogonal matrix, uniform over all of them."""
    q, r = np.linalg.qr(np.random.default_rng([seed, 1]).standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))


class Function(Objective):
    """A test function. Call it on one point, or give it to `minimize` or `Problem`.

    Attributes:
        lower: The usual lower bound of each coordinate.
        upper: The usual upper bound.
    """

    formula: Callable[[Array], Array] = static()
    lower: float = static()
    upper: float = static()
    optimum_coordinate: float = static(default=0.0)
    optimum_per_dim: float = static(default=0.0)
    noisy: bool = static(default=False)
    falls_outside: bool = static(default=False)  # whether it has lower values outside its usual box
    moved: Moved | None = None

    @property
    def name(self) -> str:
        """The name that specs and tables use."""
        return self.formula.__name__

    def __repr__(self) -> str:
        return f"<function {self.name}{', moved' if self.moved else ''}: {self.formula.__doc__}>"

    def __reduce__(self) -> str | tuple[object, ...]:
        return _by_name, (self.formula.__module__, self.name, self.moved)

    def box(self, dim: int) -> Box:
        """Return the usual box."""
        return Box(self.lower, self.upper, dim)

    def optimum_x(self, dim: int) -> np.ndarray:
        """Return a point with the lowest value in the usual box."""
        self._check_dim(dim)
        return np.full(dim, self.optimum_coordinate) if self.moved is None else np.array(self.moved.target)

    def optimum_fun(self, dim: int) -> float:
        """Return that lowest value, without noise."""
        return self.optimum_per_dim * dim

    def __call__(self, x: ArrayLike | Sequence[float], key: Key | None = None) -> Array:
        """Return the value at one point `[dim]`. A noisy function adds its noise if it is given a key."""
        x = jnp.asarray(x)
        if x.ndim != 1:
            raise ValueError(f"{self.name} takes one point, not shape {x.shape}: jax.vmap maps over more.")
        x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
        return _at_point(self, x, None if key is None else key_of(key))

    def values(self, points: Array, args: tuple[PyTree, ...], random: Random | None) -> Array:
        if args:
            raise TypeError(f"{self.name} takes no args.")
        self._check_dim(points.shape[1])
        return self._unmoved(points, random) if self.moved is None else self.moved.values(points, args, random)

    def _unmoved(self, points: Array, random: Random | None) -> Array:
        values = self.formula(points)
        return values + random.uniform(len(points)) if self.noisy and random is not None else values

    def _check_dim(self, dim: int) -> None:
        if self.moved is not None and len(self.moved.target) != dim:
            raise ValueError(f"This {self.name} was moved in {len(self.moved.target)} dimensions, not {dim}.")

    def _moved(self, dim: int) -> Moved:
        optimum = self.optimum_x(count("dim", dim))
        return self.moved or Moved(self, optimum, optimum, None)


def _by_name(module: str, name: str, moved: Moved | None) -> Function:
    """Unpickle a function. Its formula cannot be found by name, since the function has taken that."""
    return getattr(importlib.import_module(module), name).replace(moved=moved)


@jax.jit
def _at_point(function: Function, x: Array, key: Array | None) -> Array:
    random = None if key is None else Random(key, jnp.int32(0), 0, x.dtype)
    return function.values(x[None], (), random)[0]


def shifted(function: Function, dim: int, seed: int = 0, fraction: float = DEFAULT_SHIFT) -> Function:
    """Move a test function's optimum `fraction` of the way to a random point of its usual box.

    >>> from jqpso.functions import shifted, sphere
    >>> f = shifted(sphere, dim=3, seed=1)
    >>> float(f(f.optimum_x(3))), bool(f([0, 0, 0]) > 1)
    (0.0, True)
    """
    check_number("fraction", fraction, high=1)
    moved = _test_function(function)._moved(dim)
    target = shift_target(moved.target, function.box(dim), count("seed", seed, 0), fraction)
    return function.replace(moved=moved.replace(target=target))


def rotated(function: Function, dim: int, seed: int = 0) -> Function:
    """Rotate a test function at random about its optimum, which couples all its variables."""
    moved = _test_function(function)._moved(dim)
    rotation = rotation_matrix(dim, count("seed", seed, 0))
    rotation = rotation if moved.rotation is None else moved.rotation @ rotation
    return function.replace(moved=moved.replace(rotation=rotation))


def _test_function(function: object) -> Function:
    if not isinstance(function, Function):
        raise TypeError(f"Expected a test function from jqpso.functions, not {function!r}.")
    return function
