"""Identifies Python code that is not traced: by the user's functions that it reaches, and the values that they read.

It looks at the objects in memory, since those are what runs, and not only at their files.
"""

import contextlib
import enum
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jqpso._identity.code import definition_digest, file_digest, reads, sha
from jqpso._identity.programs import Fingerprint, array_digest
from jqpso._origins import origin, origin_of_class, origin_of_module

# Stored sweeps know an algorithm by these digests, so their form must stay as it is, down to this prefix.
_SWITCH = "s"
_DEPTH, _MOST_FIELDS = 3, 100  # down to which the fields of an object or a dict each get a digest of their own
_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_LIBRARIES = ("jax", "numpy", "optax", "scipy")
_BY_ANY_NAME = {"getattr", "globals", "vars", "eval", "exec", "__dict__"}
# The modules of the standard library whose objects are data. A file, a lock or a process counts by its type alone.
_DATA_MODULES = {
    *("argparse", "array", "builtins", "collections", "configparser", "datetime", "decimal", "fractions", "functools"),
    *("itertools", "operator", "random", "re", "statistics", "string", "types", "uuid"),
}


class Sources:
    """What some objects consist of at this moment.

    An object of jqpso's may have an attribute `identified_by`, which then stands for it.

    Attributes:
        values: A digest for each function and each value, by a name that its user would recognise.
        files: A digest for each of the user's modules that they come from.
        arrays: The NumPy arrays among the values.
    """

    def __init__(self, roots: Mapping[str, object]) -> None:
        self.values: dict[str, str] = {}
        self.arrays: list[np.ndarray] = []
        self._modules: dict[str, types.ModuleType] = {}  # the user's, where code can read their attributes
        self._files: dict[str, object] = {}
        self._words: set[str] = set()
        self._seen: dict[int, tuple[object, str]] = {}
        for name, root in roots.items():
            self._add(name, root)
        while unread := [item for item in self._attributes() if item[0] not in self.values]:
            for name, value in unread:
                self._add(name, value)
        self._seen.clear()

    @property
    def files(self) -> dict[str, str]:
        found = {name: file_digest(file) for name, file in self._files.items() if isinstance(file, str)}
        return {name: digest for name, digest in found.items() if digest}

    def _attributes(self) -> list[tuple[str, object]]:
        """Return what the code so far may read from the user's modules."""
        return [
            (f"{name}.{key}", value)
            for name, module in self._modules.items()
            for key, value in list(vars(module).items())
            if (key in self._words or self._words & _BY_ANY_NAME) and not key.startswith("__")
        ]

    def _add(self, name: str, value: object, depth: int = _DEPTH) -> None:
        """Record a value, field by field, so that a count of calls can be told from the setting beside it."""
        if name in self.values:
            return
        self.values[name] = ""
        try:
            if depth and (fields := _fields(value)) is not None and len(fields) <= _MOST_FIELDS:
                self.values[name] = sha(self._digest(type(value)), list(fields))
                for key, field in fields.items():
                    self._add(f"{name}.{key}", field, depth - 1)
            else:
                self.values[name] = self._digest(value)
        except RecursionError:
            self.values[name] = type(value).__name__

    def _digest(self, value: Any) -> str:
        if type(value) in _SCALARS:
            return _SWITCH * (type(value) in _SCALARS[:3]) + sha(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, "itself")  # the object is kept, so that no other gets its id
            self._seen[id(value)] = (value, self._compound(value))
        return self._seen[id(value)][1]

    def _compound(self, value: Any) -> str:
        kind = type(value)
        if kind in (tuple, list, set, frozenset):
            if kind in (tuple, list) and len(value) > _MOST_FIELDS and set(map(type, value)) <= set(_SCALARS):
                return sha(value)
            items = list(map(self._digest, list(value)))
            is_switch = all(item.startswith(_SWITCH) for item in items)
            return _SWITCH * is_switch + sha(kind.__name__, items if kind in (tuple, list) else sorted(items))
        if kind is dict:
            return self._digest(list(value.items()))
        if kind is types.FunctionType:
            return self._function(value)
        if issubclass(kind, type):
            return self._class(value)
        if issubclass(kind, types.ModuleType):
            if origin_of_module(vars(value)) == "user":
                self._modules[value.__name__], self._files[value.__name__] = value, vars(value).get("__file__")
            return sha(value.__name__)
        if kind is jax.tree_util.PyTreeDef:
            return self._digest((value.node_data(), value.children()))
        if kind is Fingerprint:
            return value.digest
        self.arrays += [value] * (kind is np.ndarray)
        if issubclass(kind, jax.Array | jax.core.Tracer) or kind is np.ndarray or issubclass(kind, np.generic):
            return (
                self._digest(value.tolist()) if getattr(value.dtype, "hasobject", False) else sha(array_digest(value))
            )
        if issubclass(kind, PurePath | np.dtype):
            return sha(str(value))
        return sha(self._digest(kind), self._digest(_contents(value)))

    def _function(self, function: types.FunctionType) -> str:
        code, namespace = function.__code__, function.__globals__
        module, whose = str(namespace.get("__name__")), origin_of_module(namespace)
        cells: dict[str, object] = {}
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                cells[variable] = cell.cell_contents
        if whose == "installed" and module.partition(".")[0] not in _LIBRARIES:  # it may be the user's own package
            self._files[module] = namespace.get("__file__")
        if whose != "user":  # a decorator holds the user's function in its closure
            held = [value for value in cells.values() if callable(value) or type(value) in (*_SCALARS, np.ndarray)]
            return sha(module.partition(".")[0], function.__name__, self._digest(held))
        name = f"{module}.{code.co_qualname}".replace(".<locals>", "")
        while f"the code of {name}" in self.values:  # another closure of the same code
            name += "'"
        self.values[f"the code of {name}"] = definition_digest(code)
        self._files[module], used = namespace.get("__file__"), reads(code)
        self._words |= used.words
        defaults = dict(
            zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False)
        )
        for key, value in (cells | defaults | (function.__kwdefaults__ or {}) | vars(function)).items():
            self._add(f"{name}'s {key}", value)
        for key in used.globals:
            if key in namespace and key not in ("__file__", "__name__", "__builtins__"):
                self._add(f"{module}.{key}", namespace[key])
            elif key in ("globals", "eval", "exec"):
                self._digest(sys.modules.get(module))
        for imported, dots, names in used.imports:
            self._import("." * dots + imported, namespace.get("__package__"), names)
        return sha(name)

    def _import(self, name: str, package: str | None, names: tuple[str, ...]) -> None:
        """Follow an import inside a function, if it is of one of the user's modules."""
        with contextlib.suppress(Exception, SystemExit):  # it may work only on a cluster's workers
            name = importlib.util.resolve_name(name, package)
            if (top := name.partition(".")[0]) not in sys.modules:
                found = importlib.util.find_spec(top)
                assert found is not None
                place = found.origin if found.has_location else next(iter(found.submodule_search_locations or ()))
                if origin(str(place)) != "user":
                    return
                self._files[top] = found.origin
            elif origin_of_module(vars(sys.modules[top])) != "user":
                return
            self._digest(module := importlib.import_module(name))
            self._digest(sys.modules[top])
            for inner in names:
                if not hasattr(module, inner):
                    self._import(f"{name}.{inner}", None, ())

    def _class(self, kind: type) -> str:
        if origin_of_class(kind) != "user":
            return sha(str(kind.__module__).partition(".")[0], kind.__name__)
        name = f"{kind.__module__}.{kind.__qualname__}".replace(".<locals>", "")
        while f"the class {name}" in self.values:
            name += "'"
        self.values[f"the class {name}"] = ""
        self.values[f"the class {name}"] = self._digest(kind.__bases__)
        self._files[kind.__module__] = getattr(sys.modules.get(kind.__module__), "__file__", None)
        for key, member in list(vars(kind).items()):
            if not key.startswith(("__", "_abc_")) or _is_written(member):
                self._add(f"{name}.{key}", member)
        return sha(name)


def _is_written(member: object) -> bool:
    """Whether a special method is the user's own, and not one that Python has added to their class."""
    if not isinstance(member, types.FunctionType):
        return hasattr(member, "__wrapped__") and not isinstance(member, staticmethod | classmethod)
    is_generated = "__create_fn__" in member.__code__.co_qualname or member.__name__ == "__annotate__"
    return not is_generated and (origin_of_module(member.__globals__) == "user" or member.__name__ == "__call__")


def _fields(value: Any) -> dict[str, object] | None:
    """Return the fields of a dict with names for keys, or of an object that is nothing but its fields."""
    kind = type(value)
    if kind is dict:
        return dict(value) if all(type(key) is str for key in value) else None
    if kind is types.MethodType:
        return {"method": value.__func__, "self": value.__self__}
    if kind is functools.partial:
        return {"function": value.func, **{str(i): arg for i, arg in enumerate(value.args)}, **value.keywords}
    if hasattr(kind, "identified_by"):
        return dict(value.identified_by)
    if isinstance(value, type | types.ModuleType | enum.Enum | Fingerprint) or not hasattr(value, "__dict__"):
        return None
    is_plain = all(base is object or origin_of_class(base) in ("user", "jqpso") for base in kind.__mro__)
    if kind is types.SimpleNamespace or (is_plain and not any(getattr(base, "__slots__", ()) for base in kind.__mro__)):
        return dict(sorted(vars(value).items()))
    return None


def _contents(value: Any) -> object:
    """Return what an object holds, in simpler objects."""
    kind = type(value)
    if (fields := _fields(value)) is not None:
        return fields
    if isinstance(value, np.memmap):  # a data file, which may be of any size
        return value.filename, value.shape
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, functools.cached_property):
        return value.func
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return value.__name__, getattr(value, "__self__", None)
    if isinstance(value, enum.Enum):
        return value.name, value.value
    if isinstance(value, types.MappingProxyType):
        return dict(value)
    whose = origin_of_class(kind)
    if whose == "python" and str(kind.__module__).lstrip("_").partition(".")[0] not in _DATA_MODULES:
        return None
    with contextlib.suppress(Exception):
        if whose != "user" and hasattr(value, "__wrapped__"):  # jax.jit, a cache, a static method and their like
            return value.__wrapped__, [held for held in getattr(value, "__dict__", {}).values() if _is_written(held)]
        if whose == "installed" and hasattr(kind, "__array__"):  # a table, whose inner form changes with its library
            labels = (getattr(value, name, None) for name in ("columns", "index", "mask"))
            return np.asarray(value), [np.asarray(label) for label in labels if not callable(label)]
    with contextlib.suppress(Exception):  # what pickle would store
        reduced = value.__reduce_ex__(4)
        return reduced if isinstance(reduced, str) else (*reduced[1:3], *(list(items or ()) for items in reduced[3:5]))
    return getattr(value, "__dict__", None)


def digest_of(value: object) -> str:
    """Sum up an object in one digest, with all the user's code and values that it leads to."""
    return sha(sorted(Sources({"": value}).values.items()))
