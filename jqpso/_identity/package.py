"""Notices a change to jqpso's own code in a running process, such as a monkeypatch or a reloaded module."""

import contextlib
import dataclasses
import functools
import gc
import operator
import sys
import threading
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jqpso._identity.code import bytecode_digest, sha
from jqpso._identity.programs import traced_digest
from jqpso._identity.sources import digest_of
from jqpso._origins import origin, origin_of_class, origin_of_module

_OURS = ("_jax", "_checks", "_core", "_algorithms", "_functions", "_problem", "_engine", "_solve")
_WATCHED = tuple(f"jqpso.{name}" for name in _OURS)
_OF_JAX = ("jax.numpy", "jax.numpy.linalg", "jax.lax", "jax.lax.linalg")  # what kernels call
_CODE = operator.attrgetter("__code__")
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
    """The objects that some modules hold at one moment. `is_current` is asked in every `step`, so it must be quick."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        # The garbage collector gives the dict behind a class's view of it, and all values of many dicts in one call.
        spaces = (space for name in names for _, space in _namespaces(sys.modules[name]))
        self._live = [space if type(space) is dict else gc.get_referents(space)[0] for space in spaces]
        self.members = self._members_now()
        self.patches = list(filter(_is_users, self.members))
        self._functions = list({f: None for f in map(_unwrapped, self.members) if isinstance(f, types.FunctionType)})
        self._codes = list(map(_CODE, self._functions))
        self._keep(gc.get_referents(*self._live))

    def _members_now(self) -> list[Any]:
        return [value for live in self._live for value in _members(live).values()]

    def _keep(self, values: list[object]) -> None:
        """Lists compare fastest with `==`, which takes 1 for 1.0. So the values that have an `==` are noted apart."""
        with_eq = {id(value) for value in self.members if type(value).__eq__ not in (object.__eq__, str.__eq__)}
        places = (i for i, value in enumerate(values) if id(value) in with_eq)
        self._values, self._with_eq = values, operator.itemgetter(0, 0, *places) if values else tuple

    def is_current(self) -> bool:
        if list(map(_CODE, self._functions)) != self._codes:
            return False
        values, kept = gc.get_referents(*self._live), self._values
        if len(values) == len(kept) and _are_same(self._with_eq(values), self._with_eq(kept)):
            with contextlib.suppress(Exception):  # as an array in the place of a function would raise
                if values == kept:
                    return True
        if is_same := _are_same(self._members_now(), self.members):
            self._keep(values)
        return is_same


def _are_same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))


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


class _Watch:
    """Follows the modules from which kernels are traced."""

    def __init__(self) -> None:
        self._snapshot, self._token, self._imported = _Snapshot([]), object(), 0

    @property
    def names(self) -> list[str]:
        return self._snapshot.names

    def look(self) -> tuple[object, list[object]]:
        has_changed = not self._snapshot.is_current()
        if has_changed or self._snapshot.patches:
            traced_digest.cache_clear()
            for member in self._snapshot.members:  # JAX would not trace jqpso's jitted functions again
                if hasattr(member, "clear_cache") and str(member.__module__).startswith("jqpso."):
                    member.clear_cache()
        if has_changed or len(sys.modules) != self._imported:
            self._imported = len(sys.modules)
            names = [name for name in list(sys.modules) if name.startswith(_WATCHED) or name in _OF_JAX]
            if has_changed or names != self._snapshot.names:
                self._snapshot, self._token = _Snapshot(names), object() if has_changed else self._token
        return self._token, self._snapshot.patches


_watch = _Watch()


def package_state() -> tuple[object, list[object]]:
    """Return an object that stays the same while jqpso's code does, and any code of the user's that is patched in."""
    with _lock:
        return _watch.look()


def package_digest(*packages: str) -> str:
    """Sum up the code and the constants of some packages as they are in memory, as far as they are imported.

    It starts with the version of Python, and can be compared only under the same one.
    """

    def spelt(value: Any) -> str:
        if isinstance(inner := _unwrapped(value), types.FunctionType) and not _is_users(value):
            defaults = (inner.__defaults__, inner.__kwdefaults__)
            return sha(bytecode_digest(inner.__code__), any(defaults) and digest_of(defaults))
        if isinstance(value, int | float | str | tuple | list | np.ndarray) or _is_users(value):
            return digest_of(value)
        return " ".join(map(_name_of, value.__mro__ if isinstance(value, type) else [value]))

    modules = [module for name, module in sorted(sys.modules.items()) if name.startswith(packages)]
    namespaces = (namespace for module in modules for _, namespace in _namespaces(module))
    members = [member for namespace in namespaces for member in _members(namespace).items()]
    words = {id_: spelt(value) for id_, value in {id(value): value for _, value in members}.items()}
    return f"{sys.implementation.cache_tag} {sha([(str(key), words[id(value)]) for key, value in members])}"


def _name_of(value: Any) -> str:
    named = value if isinstance(value, type | types.ModuleType) or callable(value) else type(value)
    return f"{getattr(named, '__module__', '')}.{getattr(named, '__name__', type(named).__name__)}"


def own_code_digest(structure: Any) -> str | None:
    """Sum up all that a kernel is traced from, in any process, if its `structure` names nothing but jqpso's own code.

    That is the structure, the code and constants that jqpso has in memory, and what the libraries that it calls have
    under each of their names. It is None if anything else might have a say.
    """

    def spelt(node: Any) -> object:
        if isinstance(node, jax.tree_util.PyTreeDef):
            node = (node.node_data(), node.children())
        if isinstance(node, tuple | list):
            return tuple(map(spelt, node))
        if _is_our_record(node):
            return spelt((type(node), *vars(node).values()))
        if node is None or type(node) in (bool, int, float, str) or isinstance(node, np.dtype):
            return repr(node)
        if isinstance(node, type | types.FunctionType) and not holds_users_code(node):
            return _name_of(node)
        raise LookupError

    with contextlib.suppress(LookupError):
        token, patches = package_state()
        return None if patches else sha(spelt(structure), _digest_of_all(token, len(_watch.names)))
    return None


@functools.lru_cache(1)
def _digest_of_all(token: object, modules: int) -> str:
    libraries = (sys.modules[name] for name in (*_OF_JAX, "jax", "numpy", "math"))
    names = [(key, _name_of(value)) for library in libraries for key, value in vars(library).items() if callable(value)]
    return sha(package_digest(*_WATCHED), names)


def _is_our_record(value: object) -> bool:
    """Whether it is one of jqpso's dataclasses that equals any other with the same fields, as a stage does."""
    return dataclasses.is_dataclass(value) and type(value).__eq__ is not object.__eq__ and not _is_users(value)


def users_code(structure: Any) -> list[object]:
    """Return a user's classes and functions among a kernel's static arguments, or in the structure of its others."""
    if isinstance(structure, jax.tree_util.PyTreeDef):
        structure = (structure.node_data(), structure.children())
    structure = list(vars(structure).values()) if _is_our_record(structure) else structure
    if isinstance(structure, tuple | list):
        return [code for item in structure for code in users_code(item)]
    if isinstance(structure, types.FunctionType):
        is_users = bool(structure.__closure__) or origin(structure.__code__.co_filename) != "jqpso"
    elif isinstance(structure, type):
        is_users = structure not in (tuple, list, dict, type(None)) and origin_of_class(structure) != "jqpso"
    else:
        is_plain = structure is None or type(structure) in (bool, int, float, str) or isinstance(structure, np.dtype)
        is_users = not is_plain and not hasattr(type(structure), "identified_by")
    return [structure] * is_users


def holds_users_code(structure: Any) -> bool:
    """Whether there is any `users_code`."""
    return bool(users_code(structure))
