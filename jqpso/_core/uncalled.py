"""Finds the methods of a user's part that nothing will call, though they look as if the loop should."""

import difflib
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any

from jqpso._identity import reads
from jqpso._origins import origin_of_class

_KINDS = {
    "initialize": "Initializer",
    "steer": "Steer",
    "attract": "Attractor",
    "jump": "Jump",
    "move": "Move",
    "select": "Move",
    "propose": "Follow or parts.Trial",
    "accept": "Follow or parts.Trial",
}
_FOR_ALL = ("init", "prepare", "sizing", "check")
_ARGUMENTS = {"usual", "block", "guide", "state", "memory", "box", "region", "random", "points", "values"}


@functools.lru_cache(64)
def uncalled(kind: type) -> tuple[str, ...]:
    """Return a warning for each such method of a class."""
    own = [base for base in kind.__mro__ if origin_of_class(base) == "user"]
    methods = {name: member for base in own[::-1] for name, member in vars(base).items() if inspect.isfunction(member)}
    inherited = {name for base in kind.__mro__ if base not in own for name in vars(base)}
    called = [name for name in (*_KINDS, *_FOR_ALL) if name in inherited]
    used = _names_used([member for base in own for member in vars(base).values()])
    unused = {name: method for name, method in methods.items() if name not in inherited | used and name[0] != "_"}
    return tuple(
        f"{kind.__name__}.{name} is never called. {remedy}"
        for name, method in unused.items()
        for remedy in _remedy(name, method, called)
    )


def _names_used(members: list[Any]) -> set[str]:
    """Return the attributes that some methods name, themselves or through the functions of their module."""
    found = (getattr(member, "fget", inspect.unwrap(member)) for member in members)
    functions, names = [one for one in found if isinstance(one, types.FunctionType)], set[str]()
    for function in functions:
        used = reads(function.__code__)
        names |= used.words
        for helper in map(function.__globals__.get, used.globals):
            if isinstance(helper, types.FunctionType) and helper.__globals__ is function.__globals__:
                functions += [helper] * (helper not in functions)
    return names


def _remedy(name: str, method: types.FunctionType, called: list[str]) -> Iterator[str]:
    if name in _KINDS:
        yield f"To have it called, let the class inherit from parts.{_KINDS[name]} too."
    elif nearest := difflib.get_close_matches(name, called, n=1, cutoff=0.75):
        yield f"Did you mean {nearest[0]}?"
    elif _ARGUMENTS & {*inspect.signature(method).parameters}:
        yield f"This kind of part has the methods {', '.join(called)}. To update a memory, use prepare."
