"""Identifies a traced program by its operations and by the values of its constants, at every depth."""

import enum
import functools
import hashlib
import sys
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jqpso._origins import origin, origin_of_class, origin_of_module

_PLAIN = (type(None), int, float, complex, str, np.generic, np.dtype, enum.Enum)
_LARGE = 256  # bytes, from which JAX may leave a constant in the user's array and not copy it
_describe = functools.lru_cache(1024)(repr)  # a type or a context, which is slow to print


def array_digest(array: Any) -> str:
    """Sum up the type, the shape and the numbers of an array."""
    if isinstance(array, jax.core.Tracer):
        return f"tracer {id(array)}"
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(array) if is_key else array)
    numbers = array.tobytes() if array.nbytes <= 16 else hashlib.sha256(np.ravel(array).view(np.uint8).data).digest()
    return f"{array.dtype.str}{array.shape}{numbers.hex()}"


class Fingerprint:
    """All that some traced programs say. Two are equal if one's compilation can serve for the other.

    Attributes:
        digest: Of the operations, shapes and constants. It is the same in every process with this version of JAX.
        objects: What the digest cannot stand for, such as a Python callback or a primitive of the user's.
    """

    def __init__(self, *programs: core.Jaxpr | core.ClosedJaxpr) -> None:
        self.objects: list[object] = []
        self._arrays: list[tuple[np.ndarray, str]] = []
        self._known: dict[int, str] = {}  # the nested programs so far, most of which stand many times
        self.digest = hashlib.sha256(self._spelt(programs).encode()).hexdigest()[:32]
        del self._known

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or (self.digest, self.objects) != (other.digest, other.objects):
            return False
        # A compiled program may read a NumPy array in place, so it is spoilt once its user has changed that.
        return all(array_digest(array) == digest for array, digest in self._arrays + other._arrays)

    def _spelt(self, item: object) -> str:
        if isinstance(item, _PLAIN):
            return repr(item)
        if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
            if id(item) not in self._known:
                self._known[id(item)] = self._program(item)
            return self._known[id(item)]
        if isinstance(item, tuple | list):
            return f"({','.join(map(self._spelt, item))})"
        if isinstance(item, np.ndarray | jax.Array):
            return self._constant(item)
        if isinstance(item, types.FunctionType) and not item.__closure__ and _is_jaxs(item):
            return item.__qualname__
        is_data = not callable(item) or isinstance(item, jax.sharding.Mesh)
        if _is_jaxs(type(item)) and is_data and " at 0x" not in (text := repr(item)):
            return text  # a shape, a sharding or the like
        self.objects.append(item)
        return "object"

    def _constant(self, value: Any) -> str:
        digest = array_digest(value)
        if not isinstance(value, jax.Array) and (array := np.asarray(value)).nbytes >= _LARGE:
            self._arrays.append((array, digest))
        return digest

    def _program(self, program: core.Jaxpr | core.ClosedJaxpr) -> str:
        jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
        words, numbers = list(map(self._constant, getattr(program, "consts", ()))), dict[core.Var, int]()

        def define(variables: Sequence[core.Var]) -> None:
            for variable in variables:
                numbers[variable] = len(numbers)
                words.append(_describe(variable.aval))

        def use(atoms: Sequence[core.Var | core.Literal]) -> None:
            words.append(str([self._constant(a.val) if isinstance(a, core.Literal) else numbers[a] for a in atoms]))

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            words += (self._primitive(equation), _describe(equation.ctx))
            for name, value in sorted(equation.params.items()):
                # A custom derivative plays no part in the value. It shows in the program of a derivative.
                if not (callable(value) or hasattr(value, "call_wrapped")) or not _has_custom_derivative(equation):
                    words += (name, self._spelt(value))
            use(equation.invars)
            define(equation.outvars)
        use(jaxpr.outvars)
        return hashlib.sha256(" ".join(words).encode()).hexdigest()

    def _primitive(self, equation: core.JaxprEqn) -> str:
        if lowered_as := getattr(equation.primitive, "lowered_as", None):  # one of jqpso's own
            return traced_digest(lowered_as, *(atom.aval for atom in equation.invars))
        if (library := _library(equation.primitive)) is None:
            self.objects.append(equation.primitive)
        return f"{library}.{equation.primitive.name}"


def _has_custom_derivative(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _is_jaxs(item: type | types.FunctionType) -> bool:
    whose = origin_of_class(item) if isinstance(item, type) else origin(item.__code__.co_filename)
    return whose == "installed" and str(item.__module__).partition(".")[0] in ("jax", "jaxlib")


@functools.lru_cache(256)
def traced_digest(fun: Any, *avals: Any) -> str:
    """Sum up the program of one of jqpso's own functions."""
    with jax.enable_x64(True):  # whoever asks
        return Fingerprint(jax.make_jaxpr(lambda *arrays: fun(*arrays))(*avals)).digest


@functools.lru_cache(1024)
def _library(primitive: core.Primitive) -> str | None:
    """Name the installed library that defines a primitive, with its version. A user's own has none."""
    if getattr(jax.lax, f"{primitive.name}_p", None) is primitive:
        return "jax"
    for name in sorted(sys.modules, key=lambda name: not name.startswith("jax._src")):
        namespace, top = getattr(sys.modules.get(name), "__dict__", {}), name.partition(".")[0]
        if any(value is primitive for value in list(namespace.values())) and origin_of_module(namespace) == "installed":
            return top if top == "jax" else f"{top} {getattr(sys.modules.get(top), '__version__', '')}"
    return None
