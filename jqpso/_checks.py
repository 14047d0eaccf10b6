"""Checks of user input that every layer shares. Nothing here imports JAX."""

import difflib
import itertools
import math
import numbers
import os
import re
import sys
import traceback
import unicodedata
import warnings
from collections.abc import Collection
from typing import Any


def unknown(kind: str, name: object, known: Collection[str]) -> str:
    """Word the complaint about a name that is not among `known`, with the nearest that is."""
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    if "," in str(name):
        hint = ' Several make a list, each in straight quotes of its own: ["one", "another"].'
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known) or 'nothing'}."


def spelt(name: object, known: Collection[str]) -> Any:
    """Return the known name that `name` spells, whatever its case, width and punctuation; or else `name`."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).lower())

    if not isinstance(name, str) or name in known:
        return name
    return next((candidate for candidate in known if letters(candidate) == letters(name)), name)


def resolve(kind: str, name: object, known: Collection[str]) -> str:
    """Return the known name that `name` spells."""
    if not isinstance(found := spelt(name, known), str) or found not in known:
        raise ValueError(unknown(kind, name, known))
    return found


def as_typed(value: object) -> str:
    """End a complaint about a value. A number or a truth value in quotes gets the reason why it is none."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if re.fullmatch(r"[-+]?[\d.]*\d,\d[\d,.]*", text):
        return f"not {value!r}. Write it without quotes, with a decimal point and no comma."
    is_quoted = re.fullmatch(r"true|false|[-+]?(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?", text)
    return f"not {value!r}." + (" The quotes make it text: leave them out." if is_quoted else "")


def exact(number: Any) -> str:
    """Write a number with all the digits that tell it from its neighbours."""
    return str(number).removesuffix(".0")


def interval(low: Any, high: Any) -> str:
    """Write a pair of bounds."""
    return f"({exact(low)}, {exact(high)})"


def shown(numbers: Any) -> str:
    """Write a point or some values for a message."""
    text = ", ".join(f"{number:.10g}" for number in numbers[:4]) + (", ..." if len(numbers) > 4 else "")
    return text if len(numbers) == 1 else f"[{text}]"


def count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """Return `value` as an int. `1e3` is a count; `2.5` and `True` are not."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value != int(value):
        raise ValueError(f"{name} must be a whole number, {as_typed(value)}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {int(value)}.")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, refusing the likes of `"no"`, which Python takes for true."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be true or false, {as_typed(value)}")
    return bool(value)


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def warn(message: str) -> None:
    """Warn at the line of the user's that called into the package."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    names = (frame.f_globals.get("__name__", "") for frame in frames)
    inner = itertools.takewhile(lambda name: name.startswith(("jqpso.", "jax.")), names)
    warnings.warn(message, stacklevel=len(list(inner)) + 1)
