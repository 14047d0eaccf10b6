"""Takes out of a program what serves a CPU alone. On a GPU a barrier and a window each cost a launch."""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.extend import core

from jqpso._core.types import PyTree

_WINDOWS: dict[str, Callable[..., Array]] = {"reduce_window_sum": jax.numpy.sum, "reduce_window_min": jax.numpy.min}


def without_barriers(fun: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Return `fun` for arguments like `like`, without the barriers of `materialise` and the windows of `total`."""
    program, outputs = jax.make_jaxpr(fun, return_shape=True)(like)
    flat = core.jaxpr_as_fun(_rewritten(program))
    return lambda tree: jax.tree.unflatten(jax.tree.structure(outputs), flat(*jax.tree.leaves(tree)))


def lasting_barrier(tree: PyTree) -> PyTree:
    """An optimisation barrier that `without_barriers` leaves in, as it does all that is chosen by platform."""
    return lax.platform_dependent(tree, cpu=lax.optimization_barrier, default=lax.optimization_barrier)


def _rewritten(item: PyTree) -> PyTree:
    if type(item) is tuple:
        return tuple(map(_rewritten, item))
    if not isinstance(item, core.ClosedJaxpr):
        return item
    return core.ClosedJaxpr(item.jaxpr.replace(eqns=list(map(_equation, item.jaxpr.eqns))), item.consts)


def _equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name == "optimization_barrier":
        return _computed_by(lambda *arrays: arrays, equation)
    if name in _WINDOWS:
        window, shape = params["window_dimensions"], getattr(equation.invars[0].aval, "shape", ())
        is_whole = all(width in (1, size) for width, size in zip(window, shape, strict=True))
        steps = (*params["window_strides"], *params["base_dilation"], *params["window_dilation"])
        if is_whole and set(steps) == {1} and not any(map(any, params["padding"])):
            axes = [axis for axis, width in enumerate(window) if width > 1]
            return _computed_by(lambda array: _WINDOWS[name](array, axes, keepdims=True).astype(array.dtype), equation)
    if name in ("jit", "while", "scan", "cond") and not params.get("branches_platforms"):
        return equation.replace(params={key: _rewritten(value) for key, value in params.items()})
    return equation


def _computed_by(fun: Callable[..., tuple[Array, ...] | Array], equation: core.JaxprEqn) -> core.JaxprEqn:
    def copied(*arrays: Array) -> PyTree:
        return jax.tree.map(jax.numpy.copy, fun(*arrays))  # or JAX would pass the inputs on, and give no outputs

    (call,) = jax.make_jaxpr(jax.jit(copied))(*(atom.aval for atom in equation.invars)).jaxpr.eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
