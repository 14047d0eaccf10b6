"""A traced function as a program and its data. Equal programs share their compilations, whoever wrote them."""

import contextlib
import functools
import itertools
import math

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jqpso._core.lanes import map_points
from jqpso._core.node import Node, static
from jqpso._core.noise import keys_for
from jqpso._core.numerics.random import Random
from jqpso._core.problem import Objective, check_scalar
from jqpso._core.types import ArrayLike, PyTree
from jqpso._identity import Fingerprint
from jqpso._jax.jaxprs import equations, shape_of
from jqpso._jax.sharding import evaluate

_CONTROL_FLOW = ("scan", "while", "cond")


class Program:
    """A jaxpr without constants, which equals any other that says the same.

    Args:
        outputs: The function's outputs, as a pytree of their shapes.
    """

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self.fingerprint = Fingerprint(jaxpr, *self._derivative())
        self._key = (self.fingerprint, jax.tree.structure(outputs))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def identified_by(self) -> dict[str, object]:
        """What stands for it among `Sources`."""
        return {"fingerprint": self.fingerprint}

    def __call__(self, *inputs: ArrayLike) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.outputs), evaluate(self.jaxpr, *inputs))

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
    def bytes_a_point(self) -> int:
        """An estimate of its working memory for one point: twice the largest array that it computes from that."""

        def largest(jaxpr: core.Jaxpr, varying: set[core.Var]) -> int:
            most = 0
            for equation in jaxpr.eqns:
                if not any(varies := [isinstance(atom, core.Var) and atom in varying for atom in equation.invars]):
                    continue
                varying |= {*equation.outvars}
                for var in equation.outvars:
                    most = max(most, math.prod(shape_of(var)) * getattr(getattr(var.aval, "dtype", 0), "itemsize", 8))
                for inner in core.jaxprs_in_params(equation.params):
                    flags = varies if len(varies) == len(inner.invars) else [True] * len(inner.invars)
                    most = max(most, largest(inner, {*itertools.compress(inner.invars, flags)}))
            return most

        return 2 * largest(self.jaxpr, {self.jaxpr.invars[0]})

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

    def with_last(self, data: tuple[ArrayLike, ...]) -> "Traced":
        """Return it with others in the place of its last data."""
        return self.replace(data=self.data[: len(self.data) - len(data)] + data)


class TracedObjective(Objective):
    """A traced function as the loop's objective. If it is `noisy`, its first datum is a key."""

    traced: Traced
    noisy: bool = static(default=False)
    is_vector: bool = static(default=False)

    def values(self, points: Array, args: tuple[PyTree, ...], random: Random | None) -> Array:
        def value(traced: Traced, x: Array, *key: Array) -> Array:
            output = traced.replace(data=(*key, *traced.data[len(key) :]))(x)
            if self.is_vector:
                return jax.numpy.concatenate([jax.numpy.asarray(a, x.dtype).ravel() for a in jax.tree.leaves(output)])
            return check_scalar(output)

        keys = [keys_for(points, random)] if self.noisy and random is not None else []
        return map_points(value, self.traced, points, *keys).astype(points.dtype)
