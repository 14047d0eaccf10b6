"""Computes only once what depends on the random draws alone, where neighbouring lanes of a tile have the same key.

It runs the first half of a `Cut` on one lane for each key, and guards the rounding.

A run must have the same bits whether or not it shares its draws. Two things would make them differ:

- XLA and LLVM reorder products, and fuse them with sums, in other ways when a factor is the same in all lanes. So a
  tile in which every lane has its own key is cut at the same places, and in both kinds of tile the second half reads
  whole arrays from behind a barrier. The built-in moves in float64 do without that barrier, which would cost them a
  third more time. Tests show that they round alike.
- LLVM does not fuse products with sums in loops that are shorter than a vector. So the first half works on flat arrays
  that are padded to whole vectors.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.numerics.elementary import any_log
from jqpso._core.types import PyTree
from jqpso._engine.cut import Cut, Step, Value
from jqpso._jax.jaxprs import BARRIER, bind, is_elementwise

_MOVES = ("broadcast_in_dim", "reshape", "slice", "squeeze", "neg", "copy")  # which round nothing
# XLA does not join these with the operation that takes their result, as it does a product with a sum.
_ROUNDED = ("abs", "add", "convert_element_type", "log", "select_n", "sub", BARRIER)
_VECTOR = 32  # elements


class Halves:
    """Runs the halves of a cut.

    Args:
        may_skip_barrier: Whether the second half is jqpso's own code, in float64.
    """

    def __init__(self, cut: Cut, may_skip_barrier: bool) -> None:
        self._cut, self._rounded = cut, _rounded(cut.first)
        # A flag that says whether a part has returned NaN takes no part in the arithmetic.
        flags = {step.outputs[0] for step in cut.first if step.equation.primitive is lax.reduce_or_p}
        are_rounded = all(_is_real(value) and value in self._rounded for value in set(cut.draws) - flags)
        self._needs_barrier = not (may_skip_barrier and are_rounded)

    def draw(self, keys: Array, *counters: Array) -> list[Array]:
        """Run the first half. Each of `keys [2, k]` stands for as many neighbouring lanes."""
        known = dict(zip(self._cut.known, (keys, *counters), strict=True))
        draws = _run(self._cut.first, known, self._cut.draws, functools.partial(_once_per_key, keys.shape[-1]))
        return list(map(_shaped, draws))

    def with_draws(self, tree: PyTree, draws: list[Array]) -> PyTree:
        """Run the second half, on what `draw` gave."""
        known = dict(zip(self._cut.inputs, jax.tree.leaves(tree), strict=True))
        for value, draw in zip(self._cut.draws, draws, strict=True):
            lanes, keys = value.aval.shape[-1], draw.shape[-1]
            wide = jnp.broadcast_to(draw if keys in (1, lanes) else draw.repeat(lanes // keys, -1), value.aval.shape)
            known[value] = lax.optimization_barrier(wide) if self._needs_barrier else wide
        return jax.tree.unflatten(self._cut.structure, _run(self._cut.second, known, self._cut.outputs, _bind))

    def lane_by_lane(self, tree: PyTree) -> PyTree:
        """Run both halves on all lanes, which may have different keys."""
        known = dict(zip(self._cut.inputs, jax.tree.leaves(tree), strict=True))
        return self.with_draws(tree, _run(self._cut.first, known, self._cut.draws, self._in_every_lane))

    def _in_every_lane(self, step: Step, arrays: list[Any]) -> list[Any]:
        """Do a step of the first half. Where a draw changes its shape, it is rounded, as it is in `_once_per_key`."""
        for i, value in enumerate(step.inputs):
            is_loose = value.is_drawn and _is_real(value) and value not in self._rounded
            if is_loose and value.aval.shape != step.outputs[0].aval.shape:
                arrays[i] = lax.optimization_barrier(arrays[i])
        return _bind(step, arrays)


def _is_real(value: Value) -> bool:
    return jnp.issubdtype(value.aval.dtype, jnp.floating)


def _rounded(steps: list[Step]) -> set[Value]:
    """Return the results that XLA cannot round together with what uses them."""
    found = set[Value]()
    for step in steps:
        name = step.equation.primitive.name
        if step.inputs[0] in found if name in _MOVES else name in _ROUNDED:
            found.update(step.outputs)
    return found


def _run(steps: list[Step], known: dict[Value, Any], outputs: list[Value], bind: Callable[..., list[Any]]) -> list[Any]:
    for step in steps:
        results = bind(step, [known.get(value, value.constant) for value in step.inputs])
        known.update(zip(step.outputs, results, strict=True))
    return [known.get(value, value.constant) for value in outputs]


def _bind(step: Step, arrays: list[Any], **changes: object) -> list[Any]:
    equation = step.equation
    if equation.primitive is lax.log_p and step.outputs[0].is_drawn:  # XLA would call the C library for each
        return [lax.optimization_barrier(any_log(lax.optimization_barrier(arrays[0])))]
    return bind(equation, arrays, **changes)


class _Flat(NamedTuple):
    """An array of some shape, as a flat one that is padded to whole vectors."""

    array: Array
    shape: tuple[int, ...]


def _flat(array: Any, shape: tuple[int, ...]) -> Array:
    if isinstance(array, _Flat) and array.shape == shape:
        return array.array
    array, padding = _shaped(array), -math.prod(shape) % _VECTOR
    if jnp.size(array) == 1:
        return lax.broadcast(jnp.reshape(array, ()), (math.prod(shape) + padding,))
    return lax.optimization_barrier(jnp.pad(jnp.broadcast_to(array, shape).ravel(), (0, padding)))


def _shaped(array: Any) -> Any:
    if not isinstance(array, _Flat):
        return array
    return lax.optimization_barrier(array.array)[: math.prod(array.shape)].reshape(array.shape)


def _once_per_key(keys: int, step: Step, arrays: list[Any]) -> list[Any]:
    """Do a step of the first half, in which the last axis of a uniform array has one element for each key."""
    name, params, pairs = step.equation.primitive.name, step.equation.params, zip(step.inputs, arrays, strict=True)
    adds_axis = name == "broadcast_in_dim" and len(params["shape"]) - 1 not in params["broadcast_dimensions"]
    if adds_axis or not step.outputs[0].is_uniform:  # a constant that looked uniform is needed whole after all
        arrays = [jnp.broadcast_to(_shaped(a)[..., :1], v.aval.shape) if v.is_uniform else a for v, a in pairs]
    if not step.outputs[0].is_uniform:
        return _bind(step, arrays)

    def narrowed(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], min(keys, shape[-1]))

    shapes = [narrowed(value.aval.shape) for value in step.outputs]
    if name == "broadcast_in_dim" and not step.inputs[0].aval.shape:
        return [_Flat(_flat(arrays[0], shapes[0]), shapes[0])]
    if is_elementwise(step.equation) or name == BARRIER:
        arrays = [
            _flat(a, shapes[i if name == BARRIER else 0]) if v.aval.shape else a for i, (v, a) in enumerate(pairs)
        ]
        return list(map(_Flat, _bind(step, arrays), shapes))
    sizes = {name: narrowed(params[name]) for name in params.keys() & {"shape", "new_sizes", "limit_indices"}}
    return _bind(step, list(map(_shaped, arrays)), **sizes)
