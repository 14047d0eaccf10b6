"""Runs code that is written for one swarm on a tile of swarms, whose arrays have the swarms on their last axis.

It computes what `jax.vmap(in_axes=-1, out_axes=-1)` does. But `vmap` moves the mapped axis to the front at the first
broadcast, which on a CPU costs up to twice the time. So the code is traced for one swarm, and the common operations
are applied to the tile with that axis left in place. All others go through `vmap`.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jqpso._core.numerics.arrays import every_barrier, materialise, total
from jqpso._core.numerics.random import Random
from jqpso._core.types import PyTree
from jqpso._jax.jaxprs import BARRIER, bind, is_elementwise, shape_of


class _Array(NamedTuple):
    """A value of the traced code: the same for all swarms, or with one more axis at the end."""

    array: Any
    is_batched: bool = False


def for_each_swarm(fun: Callable[..., PyTree], args: Sequence[PyTree], lanes: int) -> PyTree:
    """Apply `fun` to each of `lanes` swarms. Every array that it returns gets a last axis of that length.

    Args:
        args: Their arrays are scalars, or have a last axis of length `lanes` or 1. A `Random` among them draws for
            the whole tile.
    """
    program, outputs, inputs = traced_for_one_swarm(fun, args, lanes)
    return jax.tree.unflatten(outputs, [_batched(result, lanes) for result in _run(program, inputs, lanes)])


def traced_for_one_swarm(
    fun: Callable[..., PyTree], args: Sequence[PyTree], lanes: int | None
) -> tuple[core.ClosedJaxpr, PyTree, list[_Array]]:
    """Return the program of `fun`, the structure of its result, and its inputs. With None, `args` are one swarm's."""
    random = next((arg for arg in args if isinstance(arg, Random)), None)
    size = None if random is None or random.swarm is None else random.swarm[1]
    leaves, structure = jax.tree.flatten(([None if arg is random else arg for arg in args], size))

    def given(leaf: Any) -> _Array:
        if lanes is None or not jnp.ndim(leaf):
            return _Array(leaf)
        return _Array(leaf, True) if leaf.shape[-1] == lanes else _Array(leaf[..., 0])

    def one_swarm(lane: Array, *arrays: Array) -> PyTree:
        own, size = jax.tree.unflatten(structure, arrays)
        drawing = random and (copy.copy(random) if lanes is None else _OneLane(random, lane, size))
        with every_barrier(lanes is not None):
            return fun(*(drawing if arg is random and random else value for arg, value in zip(args, own, strict=True)))

    inputs = [_Array(lax.iota(jnp.int32, lanes or 1), True), *map(given, leaves)]
    shapes = (jax.eval_shape(lambda a: a[..., 0], i.array) if i.is_batched else i.array for i in inputs)
    program, outputs = jax.make_jaxpr(one_swarm, return_shape=True)(*shapes)
    return program, jax.tree.structure(outputs), inputs


@jax.jit
def _jqpso_lane(draws: Array, lane: Array) -> Array:
    """Return one swarm's share of a tile's draws. `_run` knows it by its name, and keeps them all."""
    return lax.dynamic_index_in_dim(draws, lane, draws.ndim - 1, keepdims=False)


class _OneLane(Random):
    """One swarm's view of a tile's random numbers."""

    def __init__(self, tile: Random, lane: Array, size: Array | None) -> None:
        self._tile, self._lane, self.dtype, self.first = copy.copy(tile), lane, tile.dtype, tile.first
        self.swarm = None if tile.swarm is None or size is None else (tile.swarm[0], size)

    def _own(self, draw: Callable[..., PyTree], shape: tuple[int, ...]) -> PyTree:
        with every_barrier(False):
            return jax.tree.map(lambda draws: _jqpso_lane(draws, self._lane), draw(*shape))

    def words(self, *shape: int) -> tuple[Array, Array]:
        return self._own(self._tile.words, shape)

    def uniform(self, *shape: int) -> Array:
        return self._own(self._tile.uniform, shape)

    def normal(self, *shape: int) -> Array:
        return self._own(self._tile.normal, shape)


def _batched(value: _Array, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
    """Return a value with the swarms' axis, and broadcast to a shape."""
    own = jnp.shape(value.array)[: jnp.ndim(value.array) - value.is_batched]
    shape = own if shape is None else shape
    axes = (*range(len(own)), *[len(shape)] * value.is_batched)
    return (
        value.array if value.is_batched and own == shape else lax.broadcast_in_dim(value.array, (*shape, lanes), axes)
    )


def _aligned(value: _Array, ndim: int) -> Array:
    """Return a value that broadcasts against a tile's arrays, which have `ndim` axes for each swarm."""
    if value.is_batched:
        return lax.expand_dims(value.array, range(ndim + 1 - value.array.ndim))
    return lax.expand_dims(value.array, [ndim]) if jnp.ndim(value.array) else value.array


def _run(program: core.ClosedJaxpr, inputs: Sequence[_Array], lanes: int) -> list[_Array]:
    jaxpr = program.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(_Array, program.consts), *inputs), strict=True))

    def read(atom: core.Var | core.Literal) -> _Array:
        return _Array(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        own, name = list(map(read, equation.invars)), equation.primitive.name
        if name == "jit" and equation.params["name"] == "_jqpso_lane":
            results = [_Array(own[0].array, True)]
        elif name == BARRIER and any(value.is_batched for value in own):
            results = list(map(_Array, materialise([value.array for value in own]), (v.is_batched for v in own)))
        elif not any(value.is_batched for value in own):
            results = list(map(_Array, bind(equation, [value.array for value in own])))
        elif name == "jit":
            results = _run(equation.params["jaxpr"], own, lanes)
        else:
            results = [_Array(array, True) for array in _on_a_tile(equation, own, lanes)]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _on_a_tile(equation: core.JaxprEqn, inputs: list[_Array], lanes: int) -> list[Array]:
    """Apply an equation that has a batched input."""
    name, params, first = equation.primitive.name, equation.params, inputs[0].array
    shape = shape_of(equation.outvars[0]) if equation.outvars else ()
    if name in ("select_n", "clamp"):  # which do not broadcast
        return bind(equation, [_batched(value, lanes, shape) for value in inputs])
    if is_elementwise(equation):
        return bind(equation, [_aligned(value, len(shape)) for value in inputs])
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(first, (*shape, lanes), (*params["broadcast_dimensions"], len(shape)))]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(first, (*shape, lanes))]
    if name == "concatenate":
        return [lax.concatenate([_batched(value, lanes) for value in inputs], params["dimension"])]
    if name == "reduce_sum" and len(params["axes"]) == 1 and jnp.issubdtype(first.dtype, jnp.floating):
        return [total(first, params["axes"][0])]
    if name == "gather" and _takes_rows(equation):
        rows, indices = (_batched(value, lanes) for value in inputs)
        indices = indices.reshape(math.prod(indices.shape[:-1]), *[1] * (rows.ndim - 2), lanes)
        taken = jnp.take_along_axis(rows, indices, 0, params["mode"], params["fill_value"], wrap_negative_indices=False)
        return [taken.reshape(*shape, lanes)]
    # A callback that has not said how to treat a batch gets one swarm after another.
    changes = {"vmap_method": params["vmap_method"] or "sequential"} if name == "pure_callback" else {}
    axes = [-1 if value.is_batched else None for value in inputs]
    return jax.vmap(lambda *arrays: bind(equation, arrays, **changes), axes, -1)(*(value.array for value in inputs))


def _takes_rows(equation: core.JaxprEqn) -> bool:
    """Whether a gather is `rows[indices]`."""
    (rows, indices), numbers = map(shape_of, equation.invars), equation.params["dimension_numbers"]
    rest = tuple(range(len(indices) - 1, len(indices) + len(rows) - 2))
    is_whole = tuple(equation.params["slice_sizes"]) == (1, *rows[1:]) and math.prod(rows) > 0
    return is_whole and numbers == lax.GatherDimensionNumbers(rest, (0,), (0,))
