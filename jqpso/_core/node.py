"""The base of every immutable pytree in the package."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jqpso._checks import unknown
from jqpso._core.types import PyTree


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as structure: a new value compiles anew, and `vmap` cannot map over it."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Makes each subclass a frozen dataclass and a pytree whose fields are leaves unless `static`.

    `__post_init__` checks what a user passed. JAX and `replace` rebuild a node without it, since they
    put tracers, axis numbers and placeholders where the numbers were.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)

        # Read when first needed: a class that cloudpickle rebuilds gets its fields only after this call.
        @functools.cache
        def names(is_static: bool) -> list[str]:
            fields = dataclasses.fields(cls)  # type: ignore[arg-type]
            return [field.name for field in fields if field.metadata.get("static", False) == is_static]

        def flatten(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            values = vars(node)
            return [values[name] for name in names(False)], tuple(values[name] for name in names(True))

        def flatten_with_keys(node: Node) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, structure = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, names(False)), children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(names(True) + names(False), (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed."""
        for name in changes.keys() - vars(self).keys():
            raise TypeError(unknown(f"field of {type(self).__name__}", name, vars(self)))
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if any leaf is a tracer, and otherwise NumPy, which compiles nothing."""
    return jax.numpy if is_traced(trees) else np


def check_number(name: str, value: object, low: float = 0.0, high: float = np.inf) -> None:
    """Refuse a number, or an array of them, that is not finite or is outside `[low, high]`."""
    if (type(value) is float and low < value < high) or is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or isinstance(value, list | tuple):
        raise ValueError(f"{name} must be a number, not {value!r}.")
    if not np.all(np.isfinite(array) & (array >= low) & (array <= high)):
        limits = f"between {low:g} and {high:g}" if np.isfinite(high) else f"finite and at least {low:g}"
        raise ValueError(f"{name} must be {limits}, not {value}.")
