"""The derivatives of a search's result.

The lowest value changes with the objective's data as the objective does at the best point (the envelope theorem). How
the point itself moves cannot be read off a random search: JAX would find zero. So such a derivative is refused.
"""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jqpso._core.node import Node, is_traced
from jqpso._core.problem import Objective
from jqpso._core.types import PyTree
from jqpso._jax.primitives import failing_primitive

N = TypeVar("N", bound=Node)

_ADVICE = (
    "A search has one derivative: the first of its best value, with respect to the data of an objective without noise. "
    "The best point has none, and nor has anything with respect to bounds, constraints or settings. Use "
    "jax.lax.stop_gradient on those arguments; or under jax.grad, on the best point. The objective at that point can "
    "then be differentiated as usual."
)


class NoDerivative(TypeError):
    """A derivative that is not known has been used."""


def _refuse(*_: object, **__: object) -> NoReturn:
    raise NoDerivative(_ADVICE)


_unknown = failing_primitive("jqpso_unknown_derivative", _refuse)


class _Refused(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array whose derivative is refused, where JAX computes derivatives whether or not they are used."""

    __getattr__ = __getitem__ = __iter__ = __array__ = __array_ufunc__ = _refuse

    def __repr__(self) -> str:
        return f"<{_ADVICE}>"


@jax.custom_jvp
def _depending_on(array: Array, inputs: PyTree) -> Array:
    """Return an array that depends on some inputs in a way that is not known."""
    return array


def _unknown_change(primals: tuple[Array, PyTree], tangents: tuple[Any, PyTree]) -> tuple[Array, Any]:
    array, changes = primals[0], [one for one in jax.tree.leaves(tangents[1]) if not isinstance(one, SymbolicZero)]
    if not changes:
        return primals[0], tangents[0]
    change = _unknown.bind(sum(jnp.sum(one).real.astype(array.dtype) for one in changes))
    return _depending_on(*primals), jnp.broadcast_to(change, array.shape)


_depending_on.defjvp(_unknown_change, symbolic_zeros=True)


@jax.custom_jvp
def _lowest(value: Array, objective: Objective, x: Array) -> Array:
    """Return the lowest value of an objective, which it has at `x`."""
    return value


def _envelope(primals: tuple[Array, Objective, Array], tangents: tuple[Any, PyTree, Any]) -> tuple[Array, Any]:
    value, objective, x = primals
    (leaves, structure), changes = jax.tree.flatten(objective), jax.tree.leaves(tangents[1])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def at_the_best(*own: Array) -> Array:
        new = dict(zip(moving, own, strict=True))
        return jax.tree.unflatten(structure, [new.get(*leaf) for leaf in enumerate(leaves)]).values(x[None], (), None)[
            0
        ]

    x = _depending_on(x, [leaf for leaf in leaves if _is_real(leaf)])  # so that a second derivative is refused
    change = jax.jvp(at_the_best, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
    return _lowest(*primals), change * jnp.where(jnp.isfinite(value), 1, jnp.nan).astype(value.dtype)


_lowest.defjvp(_envelope, symbolic_zeros=True)


def with_derivatives(found: N, best: str | None, objective: Objective, x: Array, others: PyTree) -> N:
    """Give derivatives to what a search has `found` from inputs that have been through `stop_gradient`.

    Args:
        best: The name of its best value, which is the objective's at the flat point `x`. Both may have an axis of runs.
            With None, all derivatives are refused.
        others: The other inputs.
    """

    def refused(field: PyTree, inputs: PyTree) -> PyTree:
        try:
            return jax.tree.map(lambda a: _depending_on(a, inputs) if _is_real(a) else a, field)
        except NoDerivative:
            return _Refused()

    # Under `jit`, JAX fails on a NumPy array that `vmap` maps straight into a custom rule.
    objective, others = jax.tree.map(lambda a: jnp.copy(a) if is_traced(a) else a, (objective, others))
    fields, inputs = dict(vars(found)), [leaf for leaf in jax.tree.leaves((objective, others)) if _is_real(leaf)]
    if best is not None and not getattr(objective, "noisy", False):
        lowest = jax.vmap(_lowest, (0, None, 0)) if x.ndim > 1 else _lowest
        value = lowest(fields.pop(best), objective, lax.stop_gradient(x))
        found = found.replace(**{best: refused(value, [leaf for leaf in jax.tree.leaves(others) if _is_real(leaf)])})
    return found.replace(**{name: refused(field, inputs) for name, field in fields.items()})


def _is_real(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.inexact)
