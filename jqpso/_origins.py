"""Tells the user's own code from Python's, this package's and other installed code."""

import builtins
import functools
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

Origin = Literal["user", "installed", "python", "jqpso"]


@functools.lru_cache(4096)
def origin(file: str) -> Origin:
    """Say whose a source file is."""
    path = Path(file).resolve()

    def is_in(*kinds: str) -> bool:
        return any(path.is_relative_to(Path(sysconfig.get_path(kind)).resolve()) for kind in kinds)

    if path.is_relative_to(Path(__file__).resolve().parent):
        return "jqpso"
    if {"site-packages", "dist-packages"} & set(path.parts) or is_in("purelib", "platlib"):
        return "installed"
    return "python" if is_in("stdlib") else "user"


def origin_of_module(namespace: Mapping[str, object]) -> Origin:
    """Say whose a module is, from its globals. A notebook's and a prompt's have no file, and are the user's."""
    if isinstance(file := namespace.get("__file__"), str):
        return origin(file)
    return "python" if str(namespace.get("__name__")).partition(".")[0] in sys.stdlib_module_names else "user"


def origin_of_class(kind: type) -> Origin:
    """Say whose a class is. One that `exec` has made names no module of its own, and is the user's."""
    module = sys.modules.get(str(kind.__module__))
    if module is None or (module is builtins and vars(kind).get("__module__") == "builtins"):
        return "user"
    return origin_of_module(vars(module))
