"""Traces a user's function once, and again only when something that it reads has changed.

`jax.jit` would keep using the old value of a global or an attribute. People who come from SciPy change
those between calls, and must not get the answer to their last problem.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import numpy as np
from jax import Array

from jqpso._core.node import Node, is_traced, static
from jqpso._core.problem import Objective, check_scalar, map_points
from jqpso._core.random import Random
from jqpso._solve.snapshot import snapshot
from jqpso._solve.trigonometry import vectorise_trigonometry
from jqpso._solve.variables import Layout


class Untraceable(TypeError):
    """JAX cannot trace a function. The cause says why."""


class Traced(Node):
    """A function of a flat point, with the arguments that were made data."""

    program: Callable[..., Any] = static()
    output: Any = static()
    data: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return self.program(x, self.data)

    def check_is_scalar(self) -> None:
        """Raise a ValueError unless the function returns what an objective must."""
        check_scalar(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.output.shapes), np)


class TracedObjective(Objective):
    """A traced function as the loop's objective."""

    traced: Traced

    def values(self, points: Array, args: tuple[Any, ...], random: Random | None) -> Array:
        return map_points(lambda x: check_scalar(self.traced(x)), points).astype(points.dtype)


@dataclasses.dataclass
class _Entry:
    key: Any
    tokens: dict[tuple[Any, ...], Any]
    scratch: list[tuple[Any, ...]]  # the paths that the function itself changes, such as a count of calls
    traced: Traced

    def matches(self, key: Any, tokens: dict[tuple[Any, ...], Any]) -> bool:
        def ignored(path: tuple[Any, ...]) -> bool:
            return path[0] == "random" or any(path[: len(start)] == start for start in self.scratch)

        return key == self.key and all(map(ignored, _changed(self.tokens, tokens)))


_lock = threading.RLock()
_entries: collections.deque[_Entry] = collections.deque(maxlen=32)

# Which arguments become data, so that new values compile nothing. A function may need some as they are:
# an int for a shape, or an array for NumPy.
_DATA_KINDS: tuple[tuple[type, ...], ...] = (
    (jax.Array, np.ndarray, np.number, float, int),
    (jax.Array, np.ndarray, np.floating, float),
    (jax.Array,),
)


def under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap` or the like."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here != jax.extend.core.get_opaque_trace_state()


def trace(fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout, dtype: Any, keep: bool = True) -> Traced:
    """Trace `fun(x, *args)`, or raise `Untraceable`."""
    leaves, structure = jax.tree.flatten(args)
    choices = dict.fromkeys(tuple(_is_data(leaf, kinds) for leaf in leaves) for kinds in _DATA_KINDS)
    with _lock:
        attempts = [_Attempt(fun, leaves, structure, is_data, layout, np.dtype(dtype), keep) for is_data in choices]
        for attempt in attempts:
            for entry in _entries if keep else ():
                if entry.matches(attempt.key, attempt.tokens):
                    return entry.traced.replace(data=attempt.data)
        for attempt in attempts[:-1]:
            try:
                return attempt.trace()
            except Untraceable:
                continue
        return attempts[-1].trace()


class _Attempt:
    """One way to split the arguments into data and constants."""

    def __init__(
        self, fun: Any, leaves: list[Any], structure: Any, is_data: Any, layout: Layout, dtype: Any, keep: bool
    ) -> None:
        self.fun, self.structure, self.is_data, self.layout, self.keep = fun, structure, is_data, layout, keep
        self.data = tuple(_as_array(leaf, dtype) for leaf, data in zip(leaves, is_data, strict=True) if data)
        self.constants = [None if data else leaf for leaf, data in zip(leaves, is_data, strict=True)]
        self.x = jax.ShapeDtypeStruct((layout.dim,), dtype)
        self.key = (
            layout,
            dtype,
            jax.dtypes.canonicalize_dtype(float),
            structure,
            is_data,
            [(a.shape, a.dtype) for a in self.data],
        )
        self.tokens = snapshot(fun, self.constants) if keep else {}

    def trace(self) -> Traced:
        fun, structure, layout = self.fun, self.structure, self.layout
        slots = list(zip(self.is_data, self.constants, strict=True))

        def objective(x: Array, data: tuple[Any, ...]) -> Any:
            given = iter(data)
            args = structure.unflatten(next(given) if is_data else constant for is_data, constant in slots)
            return fun(layout.unravel(x), *args)

        try:
            closed, output = jax.make_jaxpr(objective, return_shape=True)(self.x, self.data)
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise Untraceable(f"JAX cannot trace {getattr(fun, '__name__', 'the function')} ({reason})") from error
        flat, outputs = jax.extend.core.jaxpr_as_fun(vectorise_trigonometry(closed)), jax.tree.structure(output)
        traced = Traced(lambda x, data: jax.tree.unflatten(outputs, flat(x, *data)), _Opaque(output), self.data)
        if self.keep:
            after = snapshot(fun, self.constants)
            changed = _changed(self.tokens, after)
            if any(path[0] == "random" for path in changed):
                raise Untraceable("JAX cannot trace a function that draws from NumPy's or Python's generators")
            # A new item in a list, such as a log of calls, makes the whole list scratch.
            scratch = [path if path in self.tokens and path in after else path[:-1] for path in changed]
            # What closes over the caller's tracers is of no use after this call.
            if not is_traced((closed.consts, [getattr(token, "value", None) for token in after.values()])):
                _entries.appendleft(_Entry(self.key, after, scratch, traced.replace(data=())))
        return traced


class _Opaque:
    """The shapes of a function's output, hashed by identity."""

    def __init__(self, shapes: Any) -> None:
        self.shapes = shapes


def _changed(old: dict[tuple[Any, ...], Any], new: dict[tuple[Any, ...], Any]) -> list[tuple[Any, ...]]:
    return [path for path in old.keys() | new.keys() if old.get(path) != new.get(path)]


def _is_data(leaf: Any, kinds: tuple[type, ...]) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc":
        return False
    return isinstance(leaf, kinds) and not isinstance(leaf, bool)


def _as_array(leaf: Any, dtype: Any) -> Any:
    """Give real data the precision of the run."""
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if jax.dtypes.issubdtype(array.dtype, np.floating):
        return array.astype(dtype)
    return array if isinstance(leaf, jax.Array) else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
