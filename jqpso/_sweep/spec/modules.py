"""Finds what a spec names in the user's own modules."""

import contextlib
import functools
import importlib
import inspect
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jqpso._checks import unknown
from jqpso._core.types import Function
from jqpso._origins import origin
from jqpso._problem.hosting import Host

_loaded: dict[str, tuple[Path, bytes]] = {}  # the modules that were run from a spec's folder, with their text


def imported(key: str, given: str, folders: list[Path]) -> tuple[str, Any]:
    """Return the plain spelling of `"module:name"`, which a spec gives for `key`, and what it stands for."""
    module_name, _, attribute = (part.strip() for part in given.rpartition(":"))
    module_name = module_name.removesuffix(".py")
    try:
        found: Any = _import(module_name, folders)
    except (Exception, SystemExit) as error:
        looked = (
            f" Looked in {', '.join(map(str, folders))} and on Python's path." if isinstance(error, ImportError) else ""
        )
        raise ValueError(f"{key} {given!r}: importing {module_name} failed: {error!r}.{looked}") from error
    for name in attribute.split("."):
        if not hasattr(found, name) or not (callable(getattr(found, name)) or "." in attribute or key != "function"):
            names = [name for name in dir(found) if not name.startswith("_") and callable(getattr(found, name))]
            raise ValueError(unknown(f"function of {module_name}", name, names))
        found = getattr(found, name)
    return f"{module_name}:{attribute}", found


def _import(name: str, folders: list[Path]) -> types.ModuleType:
    """Import a module. One beside the spec is run again if it has been edited since."""
    with _on_path(folders):
        for file in (folder / f"{name}.py" for folder in folders):
            if not file.is_file():
                continue
            source, known = (file.resolve(), file.read_bytes()), sys.modules.get(name)
            if known is not None and _loaded.get(name, source) == source and _file(known) == source[0]:
                return known
            module = types.ModuleType(name)
            module.__file__ = str(source[0])
            if known is None or is_local(known):
                sys.modules[name] = module
            try:
                exec(compile(source[1], source[0], "exec"), vars(module))
            except BaseException:
                if sys.modules.get(name) is module:
                    del sys.modules[name]
                raise
            _loaded[name] = source
            return module
        importlib.invalidate_caches()
        return importlib.import_module(name)


@contextlib.contextmanager
def _on_path(folders: list[Path]) -> Iterator[None]:
    added = list(map(str, folders))
    sys.path[:0] = added
    try:
        yield
    finally:
        for folder in added:
            sys.path.remove(folder)


def _file(module: types.ModuleType) -> Path | None:
    file = getattr(module, "__file__", None)
    return None if file is None else Path(file).resolve()


def is_local(module: types.ModuleType) -> bool:
    """Whether a module is the user's own, rather than an installed one or this package."""
    file = _file(module)
    return file is not None and file.suffix == ".py" and origin(str(file)) == "user"


def local_modules(function: Function) -> list[types.ModuleType]:
    """Return the user's own modules that a function's module is or draws on."""
    found: dict[str, types.ModuleType] = {}

    def visit(module: types.ModuleType | None) -> None:
        if module is None or module.__name__ in found or not is_local(module):
            return
        found[module.__name__] = module
        for value in list(vars(module).values()):
            if inspect.ismodule(value):
                visit(value)
            elif inspect.isfunction(value) or inspect.isclass(value):
                visit(sys.modules.get(value.__module__))

    visit(sys.modules.get(innermost(function).__module__))
    return list(found.values())


def innermost(function: Function) -> Any:
    """Return a function without the `host` marks, partial arguments and decorators about it."""
    while isinstance(function, Host | functools.partial):
        function = function.fun if isinstance(function, Host) else function.func
    return inspect.unwrap(function)


def name_of(function: Function) -> str:
    """Name a function of the user's as a spec file would."""
    inner = innermost(function)
    return f"{inner.__module__}:{getattr(inner, '__qualname__', type(inner).__qualname__)}"
