"""Takes note of the values that a function can reach, to tell later whether any has changed."""

import functools
import hashlib
import pickle
import random
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_DEPTH = 6
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "math", "builtins")


class _Identity:
    """Stands for an object that cannot be looked into, and keeps it alive so that its id stays its own."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def snapshot(*roots: Any) -> dict[tuple[Any, ...], Any]:
    """Map the path of each value within reach of `roots` to a token that is equal while the value is."""
    tokens: dict[tuple[Any, ...], Any] = {
        ("random", "python"): hash(random.getstate()),
        ("random", "numpy"): pickle.dumps(np.random.get_state(legacy=False)),
    }
    seen: dict[int, Any] = {}

    def visit(path: tuple[Any, ...], value: Any, names: tuple[str, ...]) -> None:
        if isinstance(value, _PLAIN):
            tokens[path] = (type(value), repr(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            tokens[path] = (value.shape, value.dtype, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest())
        elif isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            state = value.bit_generator.state if hasattr(value, "bit_generator") else value.__getstate__()
            tokens[("random", *path)] = pickle.dumps(state)
        elif id(value) in seen or len(path) > _DEPTH or _is_library(value):
            tokens[path] = _Identity(value)
        else:
            seen[id(value)] = value
            if isinstance(value, types.FunctionType):
                tokens[path], names = value.__code__, tuple(_names(value.__code__))
            elif isinstance(value, list | tuple | dict | types.MethodType | functools.partial):
                tokens[path] = type(value)
            else:
                tokens[path] = _Identity(value)
            for name, child in _children(value, names):
                visit((*path, name), child, names)

    for i, root in enumerate(roots):
        visit((i,), root, ())
    return tokens


def _is_library(value: Any) -> bool:
    if isinstance(value, list | tuple | dict | types.MethodType):
        return False
    is_named = isinstance(value, types.FunctionType | type)
    module = value.__name__ if isinstance(value, types.ModuleType) else (value if is_named else type(value)).__module__
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _children(value: Any, names: tuple[str, ...]) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, dict):
        yield from list(value.items())
    elif isinstance(value, types.FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            if cell != types.CellType():
                yield ("cell", name), cell.cell_contents
        yield from ((name, value.__globals__[name]) for name in names if name in value.__globals__)
        yield from enumerate((value.__defaults__, value.__kwdefaults__))
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__func__, value.__self__))
    elif isinstance(value, functools.partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, types.ModuleType):
        yield from ((name, vars(value)[name]) for name in names if name in vars(value))
    elif isinstance(value, type):
        for base in value.__mro__[:-1]:
            members = vars(base).items()
            yield from (((base, n), member) for n, member in members if n == "__call__" or not n.startswith("__"))
    else:
        yield from list(getattr(value, "__dict__", {}).items())
        yield from ((name, getattr(value, name, None)) for name in getattr(value, "__slots__", ()))
        yield "__class__", type(value)
