"""Warns of a part that looks for other particles in its block, when the block does not hold the whole swarm.

JAX clamps an index that is past the end. So in a block of one particle, every index gives that particle.
"""

from collections.abc import Sequence

import jax
from jax.extend import core

from jqpso._checks import warn
from jqpso._core.numerics.random import Random
from jqpso._core.state import Block
from jqpso._core.types import PyTree
from jqpso._jax.jaxprs import is_elementwise, shape_of

# What is known of an array: whether it has a row for each particle of the block, and whether it can vary at all.
_Facts = tuple[bool, bool]


def warn_of_indexed_block(name: str, program: core.ClosedJaxpr, args: Sequence[PyTree], particles: int) -> None:
    """Look at the program of a method, which `traced_for_one_swarm` has traced with `args`."""
    block = next((arg for arg in args if isinstance(arg, Block)), None)
    if block is None or len(block.position) >= particles:
        return
    is_block = [arg is block for arg in args if not isinstance(arg, Random) for _ in jax.tree.leaves(arg)]
    inputs = [False, *is_block, False][: len(program.jaxpr.invars)]  # between the lane and the swarm's size
    if _follow(program, [(has_rows, True) for has_rows in inputs]) is None:
        warn(
            f"{name} picks rows of its block by an index, but the block holds only the {len(block.position)} of "
            f"{particles} particles that are moving. To read other particles, index the state, as in "
            "state.personal_best[index]. A Follow gets the state if it is written propose(self, block, state, box, "
            "random)."
        )


def _follow(program: core.ClosedJaxpr, inputs: Sequence[_Facts]) -> list[_Facts] | None:
    """Return what is known of a program's outputs, or None if it picks rows of the block by an index that varies."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, constant in zip(jaxpr.constvars, program.consts, strict=True):
        known[var] = (False, isinstance(constant, jax.core.Tracer))  # such as the run's key
    first_columns: dict[core.Var, _Facts] = {}  # of indices into several axes

    def read(atom: core.Var | core.Literal) -> _Facts:
        return (False, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        name, own, outputs = equation.primitive.name, list(map(read, equation.invars)), equation.outvars
        if name == "jit":
            if (found := _follow(equation.params["jaxpr"], own)) is None:
                return None
            known.update(zip(outputs, found, strict=True))
            continue
        if name in ("gather", "dynamic_slice") and own[0][0] and len(own) > 1:
            axes = equation.params["dimension_numbers"].start_index_map if name == "gather" else (0,)
            index = equation.invars[1]
            if axes[:1] == (0,) and isinstance(index, core.Var) and first_columns.get(index, own[1])[1]:
                return None
        if name == "concatenate":
            first_columns[outputs[0]] = own[0]
        for var in outputs:
            shapes = (shape_of(atom) for atom, facts in zip(equation.invars, own, strict=True) if facts[0])
            keeps_rows = is_elementwise(equation) and any(len(shape) == len(shape_of(var)) > 0 for shape in shapes)
            known[var] = (keeps_rows, any(varies for _, varies in own))
    return list(map(read, jaxpr.outvars))
