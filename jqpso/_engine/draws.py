"""Computes only once what depends on the random draws alone, where neighbouring lanes of a tile have the same key.

A traced function is cut in two. The first half holds the draws and all that is computed from them alone, and runs on
one lane for each key. The second half is the rest.

A run must have the same bits whether or not it shares its draws. Two things would make them differ:

- XLA and LLVM reorder products, and fuse them with sums, in other ways when a factor is the same in all lanes. So a
  tile in which every lane has its own key is cut at the same places, and in both kinds of tile the second half reads
  whole arrays from behind a barrier. The built-in moves in float64 do without that barrier, which would cost them a
  third more time. Tests show that they round alike.
- LLVM does not fuse products with sums in loops that are shorter than a vector. So the first half works on flat arrays
  that are padded to whole vectors.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jqpso._core.numerics.elementary import any_log
from jqpso._core.types import PyTree
from jqpso._jax.jaxprs import BARRIER, bind, is_elementwise, shape_of

_MOVES = ("broadcast_in_dim", "reshape", "slice", "squeeze", "neg", "copy")  # which round nothing
# XLA does not join these with the operation that takes their result, as it does a product with a sum.
_ROUNDED = ("abs", "add", "convert_element_type", "log", "select_n", "sub", BARRIER)
_VECTOR = 32  # elements


@dataclasses.dataclass(eq=False)
class _Value:
    """An array of the program.

    Attributes:
        is_known: Whether it follows from the key, the iteration and the block's number.
        is_drawn: Whether it is known, and depends on the key.
        is_uniform: Whether it is known, and the same along its last axis as far as the lanes' keys are.
        is_rounded: Whether XLA cannot round it together with what uses it.
    """

    aval: Any
    is_known: bool = False
    is_drawn: bool = False
    is_uniform: bool = False
    is_rounded: bool = False
    constant: Any = None

    @property
    def is_real(self) -> bool:
        return jnp.issubdtype(self.aval.dtype, jnp.floating)


@dataclasses.dataclass
class _Step:
    equation: core.JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]


class Split:
    """A function of a pytree, cut where its draws meet its state.

    Args:
        key: The leaf of `like` that is the runs' key, `[2, lane]`.
        counters: The scalar leaves on which the draws depend too.
        may_skip_barrier: Whether the second half is jqpso's own code, in float64.
    """

    def __init__(
        self,
        fun: Callable[[PyTree], PyTree],
        like: PyTree,
        key: Array,
        counters: Iterable[Array],
        may_skip_barrier: bool,
    ) -> None:
        program, outputs = jax.make_jaxpr(fun, return_shape=True)(like)
        leaves, self._structure = jax.tree.leaves(like), jax.tree.structure(outputs)
        self._inputs = [_Value(var.aval) for var in program.jaxpr.invars]
        places = [next(i for i, leaf in enumerate(leaves) if leaf is one) for one in (key, *counters)]
        self._known = [self._inputs[place] for place in places]
        for value in self._known:
            value.is_known = True
        self._known[0].is_drawn = self._known[0].is_uniform = True
        self._steps: list[_Step] = []
        self._outputs = self._flatten(program, self._inputs)
        self._second = self._needed(self._outputs, lambda value: not value.is_drawn)
        used = [*self._outputs, *(value for step in self._second for value in step.inputs)]
        self._cut = [value for value in dict.fromkeys(used) if value.is_drawn and value is not self._known[0]]
        self._first = self._needed(self._cut, lambda value: True)
        self._needs_barrier = not may_skip_barrier or not all(value.is_real and value.is_rounded for value in self._cut)

    def draw(self, keys: Array, *counters: Array) -> list[Array]:
        """Run the first half. Each of `keys [2, k]` stands for as many neighbouring lanes."""
        known = dict(zip(self._known, (keys, *counters), strict=True))
        draws = _run(self._first, known, self._cut, functools.partial(_once_per_key, keys.shape[-1]))
        return list(map(_shaped, draws))

    def with_draws(self, tree: PyTree, draws: list[Array]) -> PyTree:
        """Run the second half, on what `draw` gave."""
        known = dict(zip(self._inputs, jax.tree.leaves(tree), strict=True))
        for value, draw in zip(self._cut, draws, strict=True):
            lanes, keys = value.aval.shape[-1], draw.shape[-1]
            wide = jnp.broadcast_to(draw if keys in (1, lanes) else draw.repeat(lanes // keys, -1), value.aval.shape)
            known[value] = lax.optimization_barrier(wide) if self._needs_barrier else wide
        return jax.tree.unflatten(self._structure, _run(self._second, known, self._outputs, _bind))

    def lane_by_lane(self, tree: PyTree) -> PyTree:
        """Run both halves on all lanes, which may have different keys."""
        known = dict(zip(self._inputs, jax.tree.leaves(tree), strict=True))
        return self.with_draws(tree, _run(self._first, known, self._cut, _in_every_lane))

    def _flatten(self, program: core.ClosedJaxpr, inputs: list[_Value]) -> list[_Value]:
        """Add a program's steps, with those of its nested calls on known values, and return its outputs."""
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= {var: _Value(var.aval, constant=c) for var, c in zip(jaxpr.constvars, program.consts, strict=True)}

        def read(atom: core.Var | core.Literal) -> _Value:
            return _Value(atom.aval, True, constant=atom.val) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            own, params = list(map(read, equation.invars)), equation.params
            if equation.primitive.name in ("jit", "custom_jvp_call") and all(value.is_known for value in own):
                outputs = self._flatten(params.get("jaxpr") or params["call_jaxpr"], own)
            else:
                self._steps.append(_Step(equation, own, outputs := _outputs_of(equation, own)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _needed(self, outputs: list[_Value], is_computed: Callable[[_Value], bool]) -> list[_Step]:
        wanted, steps = set(filter(is_computed, outputs)), []
        for step in reversed(self._steps):
            if not wanted.isdisjoint(step.outputs) or (step.equation.effects and outputs is self._outputs):
                steps.append(step)
                wanted.update(filter(is_computed, step.inputs))
        return steps[::-1]


def _outputs_of(equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    name, outputs = equation.primitive.name, [_Value(var.aval) for var in equation.outvars]
    if equation.effects or not all(value.is_known for value in inputs):
        return outputs
    is_uniform, is_drawn = _stays_uniform(equation, inputs), any(value.is_drawn for value in inputs)
    for output in outputs if is_uniform or not is_drawn else ():
        output.is_known, output.is_drawn, output.is_uniform = True, is_drawn, is_uniform
        output.is_rounded = inputs[0].is_rounded if name in _MOVES else name in _ROUNDED
    return outputs


def _stays_uniform(equation: core.JaxprEqn, inputs: list[_Value]) -> bool:
    """Whether an operation's results are uniform, and `_once_per_key` can compute them."""
    name, params = equation.primitive.name, equation.params
    shapes = list(map(shape_of, equation.outvars))
    if not inputs or not all(shapes) or len({shape[-1] for shape in shapes}) != 1:
        return False
    are_uniform, last = all(v.is_uniform or v.aval.shape[-1:] in ((), (1,)) for v in inputs), len(shapes[0]) - 1
    if name == "broadcast_in_dim":
        return are_uniform if last in params["broadcast_dimensions"] else not inputs[0].is_drawn
    if is_elementwise(equation) or name == BARRIER:
        return are_uniform
    keeps_axis = are_uniform and all(value.aval.shape[-1:] == shapes[0][-1:] for value in inputs)
    if name in ("reshape", "slice"):
        return keeps_axis and params.get("dimensions") is None
    if name == "squeeze":
        return keeps_axis and inputs[0].aval.ndim - 1 not in params["dimensions"]
    return name == "concatenate" and keeps_axis and params["dimension"] != last


def _run(
    steps: list[_Step], known: dict[_Value, Any], outputs: list[_Value], bind: Callable[..., list[Any]]
) -> list[Any]:
    for step in steps:
        results = bind(step, [known.get(value, value.constant) for value in step.inputs])
        known.update(zip(step.outputs, results, strict=True))
    return [known.get(value, value.constant) for value in outputs]


def _bind(step: _Step, arrays: list[Any], **changes: object) -> list[Any]:
    equation = step.equation
    if equation.primitive is lax.log_p and step.outputs[0].is_drawn:  # XLA would call the C library for each
        return [lax.optimization_barrier(any_log(lax.optimization_barrier(arrays[0])))]
    return bind(equation, arrays, **changes)


def _in_every_lane(step: _Step, arrays: list[Any]) -> list[Any]:
    """Do a step of the first half. Where a draw changes its shape, it is rounded, as it is in `_once_per_key`."""
    for i, value in enumerate(step.inputs):
        if value.is_drawn and value.is_real and not value.is_rounded and value.aval.shape != step.outputs[0].aval.shape:
            arrays[i] = lax.optimization_barrier(arrays[i])
    return _bind(step, arrays)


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


def _once_per_key(keys: int, step: _Step, arrays: list[Any]) -> list[Any]:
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
