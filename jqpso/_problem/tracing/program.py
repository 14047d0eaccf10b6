"""A traced function as a program and its data. Equal programs share their compilations, whoever wrote them."""

import contextlib
import enum
import functools
import hashlib
import math
from collections.abc import Hashable, Iterator, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jqpso._core.node import Node, is_traced, static
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Objective, check_scalar, map_points
from jqpso._core.types import ArrayLike, PyTree

_CONTROL_FLOW = ("scan", "while", "cond")
_describe = functools.lru_cache(1024)(repr)  # a type, which is slow to print


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield a program's equations, nested ones too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


class Fingerprint:
    """All that a traced program says.

    Attributes:
        digest: Of its operations, shapes and numbers.
        objects: Those of its parameters that can only be compared by `==`, such as callbacks.
    """

    def __init__(self, *programs: core.Jaxpr | core.ClosedJaxpr) -> None:
        self._sha = hashlib.sha256()
        self.objects: list[object] = []
        self._add(programs)
        self.digest = self._sha.digest()

    def _add(self, item: object) -> None:
        if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
            self._add_program(item.jaxpr if isinstance(item, core.ClosedJaxpr) else item)
            self._add([_as_array(constant) for constant in getattr(item, "consts", ())])
        elif isinstance(item, tuple | list):
            self._say(len(item))
            for part in item:
                self._add(part)
        elif isinstance(item, np.ndarray):
            self._say(item.shape, item.dtype)
            self._sha.update(item.tobytes())
        elif item is None or isinstance(item, int | float | complex | str | np.generic | np.dtype | enum.Enum):
            self._say(item)
        elif not hasattr(item, "call_wrapped"):  # a rule for derivatives, which `Program` traces instead
            self.objects.append(item)

    def _add_program(self, jaxpr: core.Jaxpr) -> None:
        numbers: dict[core.Var, int] = {}

        def add(atoms: Sequence[core.Var | core.Literal]) -> None:
            self._say(len(atoms))
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self._add(_as_array(atom.val))
                else:
                    self._say(numbers.setdefault(atom, len(numbers)), _describe(atom.aval))

        add([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._say(equation.primitive.name)
            self._add(sorted(equation.params.items()))
            add(equation.invars)
            add(equation.outvars)
        add(jaxpr.outvars)

    def _say(self, *words: object) -> None:
        self._sha.update(repr(words).encode())


def _as_array(constant: ArrayLike) -> np.ndarray | int:
    """Return a constant's numbers, if they can be looked at."""
    if is_traced(constant):
        return id(constant)
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)


class Program:
    """A jaxpr without constants, which equals any other that says the same.

    Args:
        outputs: The function's outputs, as a pytree of their shapes.
    """

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        fingerprint = Fingerprint(jaxpr, *self._derivative())
        self._key: tuple[Hashable, ...] = (fingerprint.digest, jax.tree.structure(outputs))
        self._objects = fingerprint.objects

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self._key, self._objects) == (other._key, other._objects)

    def __call__(self, *inputs: ArrayLike) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.outputs), jax.core.eval_jaxpr(self.jaxpr, (), *inputs))

    @functools.cached_property
    def portable_key(self) -> str:
        """What stands for the program in other processes too, where its `objects` mean nothing."""
        return f"{self._key} {jax.jit(lambda *inputs: self(*inputs)).lower(*self._inputs).as_text()}"

    @property
    def _inputs(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in self.jaxpr.invars]  # type: ignore[attr-defined]

    def _derivative(self) -> list[core.ClosedJaxpr]:
        """Custom rules for derivatives are Python code, which shows only in the program of a derivative."""
        if not any(e.primitive.name.startswith(("custom_jvp", "custom_vjp")) for e in equations(self.jaxpr)):
            return []

        def pull_back(x: Array, *rest: Array) -> PyTree:
            outputs, back = jax.vjp(lambda x: self(x, *rest), x)
            return outputs, back(outputs)

        for derivative in (pull_back, jax.jacfwd(self)):
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                return [jax.make_jaxpr(derivative)(*self._inputs)]
        return []

    @functools.cached_property
    def eps(self) -> float:
        """The rounding error of the coarsest numbers that it computes."""
        dtypes = {getattr(var.aval, "dtype", bool) for equation in equations(self.jaxpr) for var in equation.outvars}
        return max((float(jax.numpy.finfo(d).eps) for d in dtypes if jax.dtypes.issubdtype(d, np.inexact)), default=0)

    @functools.cached_property
    def steps_in_loops(self) -> float:
        """How many operations it does in loops and branches; infinite if that is not known beforehand."""

        def steps(jaxpr: core.Jaxpr, in_loop: bool) -> float:
            total = float(in_loop * len(jaxpr.eqns))
            for equation in jaxpr.eqns:
                name = equation.primitive.name
                trips = math.inf if name == "while" else equation.params.get("length", 1) if name == "scan" else 1
                for inner in core.jaxprs_in_params(equation.params):
                    total += trips * max(1, steps(inner, True)) if name in _CONTROL_FLOW else steps(inner, in_loop)
            return total

        return steps(self.jaxpr, False)


class Traced(Node):
    """A function of a flat point.

    Attributes:
        data: Its arguments' numbers.
        constants: The arrays that it read from anywhere else.
    """

    program: Program = static()
    data: tuple[ArrayLike, ...]
    constants: tuple[ArrayLike, ...]

    def __call__(self, x: Array) -> PyTree:
        return self.program(x, *self.data, *self.constants)


class TracedObjective(Objective):
    """A traced function as the loop's objective. With `per_lane`, its `data` has the batch axes last."""

    traced: Traced
    per_lane: bool = static(default=False)

    def values(self, points: Array, args: tuple[PyTree, ...], random: Random | None) -> Array:
        def value(x: Array, *data: Array) -> Array:
            return check_scalar((self.traced.replace(data=data) if data else self.traced)(x))

        return map_points(value, points, *(self.traced.data if self.per_lane else ())).astype(points.dtype)
