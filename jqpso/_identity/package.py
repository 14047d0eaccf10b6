"""Notices a change to jqpso's own code in a running process, such as a monkeypatch or a reloaded module."""

import functools
import operator
import sys
import threading
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jqpso._identity.code import bytecode_digest, sha
from jqpso._identity.programs import traced_digest
from jqpso._identity.sources import digest_of
from jqpso._origins import origin, origin_of_class, origin_of_module

_OF_JAX = ("jax.numpy", "jax.numpy.linalg", "jax.lax", "jax.lax.linalg")  # what kernels call
_lock = threading.Lock()


def _namespaces(module: types.ModuleType) -> Iterator[tuple[str, Mapping[Any, Any]]]:
    """Yield a module's globals, and those of its classes and its constant tables."""
    yield module.__name__, vars(module)
    for name, value in list(vars(module).items()):
        if isinstance(value, type) and value.__module__ == module.__name__:
            yield name, vars(value)
        elif type(value) is dict and name.isupper():
            yield name, value


def _members(namespace: Mapping[Any, Any]) -> dict[Any, Any]:
    """Leave out what Python adds to a module or a class as it goes."""
    return {
        key: value
        for key, value in list(namespace.items())
        if not (str(key).startswith("__") and not isinstance(value, types.FunctionType))
        and not (isinstance(value, types.ModuleType) and value.__name__.endswith(f".{key}"))
    }


def _unwrapped(value: Any) -> Any:
    if isinstance(value, property):
        return value.fget
    return value if isinstance(value, type | types.ModuleType) else getattr(value, "__wrapped__", value)


class _Snapshot:
    """The objects that a module held at one moment."""

    def __init__(self, module: types.ModuleType) -> None:
        self.module = module
        self.namespaces = [(name, live, dict(live)) for name, live in _namespaces(module)]
        self.members = [value for *_, held in self.namespaces for value in _members(held).values()]
        self._functions = [f for f in map(_unwrapped, self.members) if isinstance(f, types.FunctionType)]
        self._codes = [function.__code__ for function in self._functions]
        self.is_patched = any(map(_is_users, self.members))

    def is_current(self) -> bool:
        for _, live, held in self.namespaces:
            if len(live) != len(held) or not all(map(operator.is_, list(live.values()), held.values())):
                now, before = _members(live), _members(held)
                if now.keys() != before.keys() or any(now[key] is not before[key] for key in now):
                    return False
        return all(function.__code__ is code for function, code in zip(self._functions, self._codes, strict=True))


def _is_users(value: object) -> bool:
    """Whether it is code from outside jqpso and the libraries, whose result may depend on anything."""
    if isinstance(value, functools.partial):
        return _is_users(value.func)
    if isinstance(value, types.FunctionType):
        is_generated = str(value.__globals__.get("__name__")).startswith("namedtuple_")
        if not is_generated and origin_of_module(value.__globals__) == "user":
            return True
    if (inner := _unwrapped(value)) is not value:
        return _is_users(inner)
    return origin_of_class(value if isinstance(value, type) else type(value)) == "user"


def _forget_traces(snapshot: _Snapshot) -> None:
    """Empty the caches of a module's jitted functions, which JAX would not trace again."""
    for member in snapshot.members if snapshot.module.__name__.startswith("jqpso.") else ():
        if hasattr(type(member), "lower") and hasattr(member, "clear_cache"):
            member.clear_cache()


_snapshots: dict[str, _Snapshot] = {}
_token = [object()]


def package_token() -> object | None:
    """Return an object that stays the same while jqpso's code does, or None while that holds code of the user's."""
    with _lock:
        known = list(_snapshots.values())
        has_changed = not all(snapshot.is_current() for snapshot in known)
        if has_changed or any(snapshot.is_patched for snapshot in known):
            _token[0] = object()
            traced_digest.cache_clear()
            for snapshot in known:
                _forget_traces(snapshot)
        if has_changed:
            _snapshots.clear()
        for name in [name for name in list(sys.modules) if name.startswith("jqpso.") or name in _OF_JAX]:
            if name not in _snapshots and not getattr(sys.modules[name].__spec__, "_initializing", False):
                _snapshots[name] = _Snapshot(sys.modules[name])
        return None if any(snapshot.is_patched for snapshot in _snapshots.values()) else _token[0]


def package_digest(*packages: str) -> str:
    """Sum up the code and the constants of some of jqpso's packages, as far as they are imported.

    It starts with the version of Python, and can be compared only under the same one.
    """

    def spelt(value: Any) -> str:
        if isinstance(inner := _unwrapped(value), types.FunctionType) and not _is_users(value):
            return sha(bytecode_digest(inner.__code__), digest_of((inner.__defaults__, inner.__kwdefaults__)))
        is_data = isinstance(value, int | float | str | tuple | list | np.ndarray) or _is_users(value)
        return digest_of(value) if is_data else ""

    modules = [module for name, module in sorted(sys.modules.items()) if name.startswith(packages)]
    namespaces = (namespace for module in modules for _, namespace in _namespaces(module))
    members = [(str(key), spelt(value)) for namespace in namespaces for key, value in _members(namespace).items()]
    return f"{sys.implementation.cache_tag} {sha(members)}"


def holds_users_code(structure: Any) -> bool:
    """Whether a kernel's static arguments, or the structure of its other ones, hold a user's class or function."""
    if isinstance(structure, jax.tree_util.PyTreeDef):
        structure = (structure.node_data(), structure.children())
    if isinstance(structure, tuple | list):
        return any(map(holds_users_code, structure))
    if isinstance(structure, types.FunctionType):
        return bool(structure.__closure__) or origin(structure.__code__.co_filename) != "jqpso"
    if isinstance(structure, type):
        return structure not in (tuple, list, dict, type(None)) and origin_of_class(structure) != "jqpso"
    is_plain = structure is None or type(structure) in (bool, int, float, str) or isinstance(structure, np.dtype)
    return not is_plain and not hasattr(type(structure), "identified_by")
