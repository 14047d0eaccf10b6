"""Names for the kinds of value that pass between the rooms."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    from chex import Array as ArrayLike
    from chex import Numeric
    from chex import PRNGKey as Key
else:  # chex takes a fifth of a second to import
    ArrayLike, Numeric, Key = jax.Array | np.ndarray, jax.Array | np.ndarray | float | int, jax.Array

__all__ = ["AnyFunction", "ArrayLike", "Bounds", "DType", "Device", "Key", "Numeric", "PathLike", "PyTree"]

DType: TypeAlias = str | type[Any] | np.dtype[Any]
PathLike: TypeAlias = str | os.PathLike[str]
# Containers nested at will. No static type can say that, since any class may be registered as one.
PyTree: TypeAlias = Any
# A user's `fun(x, *args)`. Its points and its values may each take many forms.
AnyFunction: TypeAlias = Callable[..., Any]
# Pairs, a `Box`, SciPy's `Bounds`, or a pytree of those.
Bounds: TypeAlias = PyTree


class Device(Protocol):
    """What is used of a JAX device, whose own class has no static type."""

    id: int
    client: Any
    platform: str
    device_kind: str

    def __hash__(self) -> int: ...

    def memory_stats(self) -> dict[str, int] | None: ...
