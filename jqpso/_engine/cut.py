"""Cuts a traced function in two, where its random draws meet its state.

The first half holds the draws and all that is computed from them alone. It gives the same in lanes that have the same
key. The second half is the rest. This pass only reads the program, and `draws.py` runs the halves.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jqpso._core.types import PyTree
from jqpso._jax.jaxprs import BARRIER, is_elementwise, shape_of


@dataclasses.dataclass(eq=False)
class Value:
    """An array of the program.

    Attributes:
        is_known: Whether it follows from the key, the iteration and the block's number.
        is_drawn: Whether it is known, and depends on the key.
        is_uniform: Whether it is known, and the same along its last axis as far as the lanes' keys are.
    """

    aval: Any
    is_known: bool = False
    is_drawn: bool = False
    is_uniform: bool = False
    constant: Any = None


@dataclasses.dataclass
class Step:
    """An operation of the program."""

    equation: core.JaxprEqn
    inputs: list[Value]
    outputs: list[Value]


class Cut:
    """The two halves of a function of a pytree.

    Args:
        key: The leaf of `like` that is the runs' key, `[2, lane]`.
        counters: The scalar leaves on which the draws depend too.

    Attributes:
        inputs, outputs: The leaves of the function's argument and of its result, which has the `structure`.
        known: The inputs of the first half: the key, and then the counters.
        draws: What the first half hands to the second.
        first, second: The steps of each half.
    """

    def __init__(self, fun: Callable[[PyTree], PyTree], like: PyTree, key: Array, counters: Iterable[Array]) -> None:
        program, outputs = jax.make_jaxpr(fun, return_shape=True)(like)
        leaves, self.structure = jax.tree.leaves(like), jax.tree.structure(outputs)
        self.inputs = [Value(var.aval) for var in program.jaxpr.invars]
        places = [next(i for i, leaf in enumerate(leaves) if leaf is one) for one in (key, *counters)]
        self.known = [self.inputs[place] for place in places]
        for value in self.known:
            value.is_known = True
        self.known[0].is_drawn = self.known[0].is_uniform = True
        self._steps: list[Step] = []
        self.outputs = self._flatten(program, self.inputs)
        self.second = self._needed(self.outputs, lambda value: not value.is_drawn)
        used = [*self.outputs, *(value for step in self.second for value in step.inputs)]
        self.draws = [value for value in dict.fromkeys(used) if value.is_drawn and value is not self.known[0]]
        self.first = self._needed(self.draws, lambda value: True)

    def _flatten(self, program: core.ClosedJaxpr, inputs: list[Value]) -> list[Value]:
        """Add a program's steps, with those of its nested calls on known values, and return its outputs."""
        jaxpr = program.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= {var: Value(var.aval, constant=c) for var, c in zip(jaxpr.constvars, program.consts, strict=True)}

        def read(atom: core.Var | core.Literal) -> Value:
            return Value(atom.aval, True, constant=atom.val) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            own, params = list(map(read, equation.invars)), equation.params
            if equation.primitive.name in ("jit", "custom_jvp_call") and all(value.is_known for value in own):
                outputs = self._flatten(params.get("jaxpr") or params["call_jaxpr"], own)
            else:
                self._steps.append(Step(equation, own, outputs := _outputs_of(equation, own)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _needed(self, outputs: list[Value], is_computed: Callable[[Value], bool]) -> list[Step]:
        wanted, steps = set(filter(is_computed, outputs)), []
        for step in reversed(self._steps):
            if not wanted.isdisjoint(step.outputs) or (step.equation.effects and outputs is self.outputs):
                steps.append(step)
                wanted.update(filter(is_computed, step.inputs))
        return steps[::-1]


def _outputs_of(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    outputs = [Value(var.aval) for var in equation.outvars]
    if equation.effects or not all(value.is_known for value in inputs):
        return outputs
    is_uniform, is_drawn = _stays_uniform(equation, inputs), any(value.is_drawn for value in inputs)
    for output in outputs if is_uniform or not is_drawn else ():
        output.is_known, output.is_drawn, output.is_uniform = True, is_drawn, is_uniform
    return outputs


def _stays_uniform(equation: core.JaxprEqn, inputs: list[Value]) -> bool:
    """Whether an operation's results are uniform, and can be computed from one lane for each key."""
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
    if name in ("squeeze", "reduce_or"):
        return keeps_axis and inputs[0].aval.ndim - 1 not in params.get("dimensions", params.get("axes", ()))
    return name == "concatenate" and keeps_axis and params["dimension"] != last
