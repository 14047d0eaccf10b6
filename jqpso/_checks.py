"""Checks of user input that every layer shares. Nothing here imports JAX."""

import difflib
import math
import numbers
import re
from collections.abc import Collection
from typing import Any


def unknown(kind: str, name: object, known: Collection[str]) -> str:
    """Word the complaint about a name that is not among `known`, with the nearest that is."""
    nearest = difflib.get_close_matches(str(name).lower(), list(known), n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known) or 'nothing'}."


def resolve(kind: str, name: object, known: Collection[str]) -> str:
    """Return the known name that `name` spells, whatever its case and punctuation."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    if isinstance(name, str) and name in known:
        return name
    for candidate in known:
        if isinstance(name, str) and letters(candidate) == letters(name):
            return candidate
    raise ValueError(unknown(kind, name, known))


def count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """Return `value` as an int. `1e3` is a count; `2.5` and `True` are not."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or value != int(value):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {int(value)}.")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, refusing the likes of `"no"`, which Python takes for true."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}.")
    return bool(value)
