"""What is minimised: an objective, its data and its box."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqpso._core.box import Box
from jqpso._core.node import Node, is_traced, static
from jqpso._core.random import Random


class Objective(Node):
    """An objective that takes many points at once."""

    def values(self, points: Array, args: tuple[Any, ...], random: Random | None) -> Array:
        """Map `points [n, dim, *batch]` to values `[n, *batch]`."""
        raise NotImplementedError


class _ByIdentity:
    """Lets a callable that cannot be hashed, such as a dataclass instance, be static."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)

    def __hash__(self) -> int:
        return id(self.fun)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.fun is self.fun


def check_scalar(value: Any, xp: Any = jnp) -> Any:
    """Return an objective's output for one point as a scalar array, or say what is wrong with it."""
    if value is None or isinstance(value, tuple | list | dict | str):
        raise ValueError(f"The objective must return one real scalar, but it returned {type(value).__name__}.")
    value = xp.asarray(value)
    if value.size != 1 or xp.iscomplexobj(value):
        raise ValueError(
            f"The objective must return one real scalar for one point, but it returned {value.dtype} of "
            f"shape {value.shape}. Is a sum missing?"
        )
    return value.reshape(())


def map_points(fun: Callable[..., Any], points: Array, *data: Any) -> Any:
    """Apply `fun(x, *data)` to each of `points [n, dim, *batch]`. `data` has the batch axes last too."""
    for _ in range(points.ndim - 2):
        fun = jax.vmap(fun, in_axes=-1, out_axes=-1)
    if len(points) == 1:
        return jax.tree.map(lambda value: value[None], fun(points[0], *data))
    return jax.vmap(lambda x: fun(x, *data))(points)


class Pointwise(Objective):
    """A user's function of one point."""

    fun: Callable[..., Any] = static()

    def values(self, points: Array, args: tuple[Any, ...], random: Random | None) -> Array:
        return map_points(lambda x: check_scalar(self.fun(x, *args)), points).astype(points.dtype)


def as_objective(fun: Any) -> Objective:
    """Return `fun` in the form that the loop evaluates."""
    if isinstance(fun, Objective):
        return fun
    if not callable(fun):
        raise TypeError(f"The objective must be callable, not {fun!r}.")
    return Pointwise(fun if inspect.isfunction(fun) or inspect.ismethod(fun) else _ByIdentity(fun))


class Problem(Node):
    """An objective to minimise over a box.

    Args:
        fun: `fun(x, *args)` maps one point `[dim]` to a scalar, and JAX can trace it.
        box: Where to search.
        args: Data for `fun`: arrays, or pytrees of them. `vmap` can map over them.
        init_box: Where the swarm starts, if not in all of `box`.
    """

    fun: Objective
    box: Box
    args: tuple[Any, ...]
    init_box: Box

    def __init__(self, fun: Any, box: Box, args: Any = (), init_box: Box | None = None) -> None:
        init_box = box if init_box is None else init_box
        for name, given in (("box", box), ("init_box", init_box)):
            if not isinstance(given, Box):
                raise TypeError(f"{name} must be a jqpso.Box, such as Box(-5, 5, dim=10), not {given!r}.")
        if init_box.dim != box.dim:
            raise ValueError(f"The start range has {init_box.dim} variables, but the box has {box.dim}.")
        if not is_traced((box, init_box)):
            outside = (np.asarray(init_box.lower) < box.lower) | (np.asarray(init_box.upper) > box.upper)
            if outside.any():
                raise ValueError(f"The start range of variable {int(outside.argmax())} reaches outside the box.")
        args = args if isinstance(args, tuple) else (args,)
        vars(self).update(fun=as_objective(fun), box=box, args=args, init_box=init_box)
