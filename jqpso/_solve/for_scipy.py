"""Lets `scipy.optimize.minimize` call `minimize`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jqpso._core.types import AnyFunction, Bounds, PyTree
from jqpso._solve.api import minimize
from jqpso._solve.callbacks import arguments

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_UNUSED = ("jac", "hess", "hessp", "tol")


def _nearest(x: float, low: float | None, high: float | None) -> float:
    return np.clip(x, -np.inf if low is None else low, high)


def scipy_method(
    fun: AnyFunction,
    x0: np.ndarray,
    args: PyTree = (),
    *,
    bounds: Bounds = None,
    callback: Callable[..., object] | None = None,
    **options: Any,
) -> "OptimizeResult":
    """A `method` for `scipy.optimize.minimize`, whose `options` are the keywords of `jqpso.minimize`.

    Without bounds the search spreads out from `x0`. Derivatives and `tol` are not used.

    >>> import jqpso
    >>> from scipy import optimize
    >>> result = optimize.minimize(lambda x: (x[0] - 30) ** 2, [0.0], method=jqpso.scipy_method, options={"seed": 1})
    >>> result.x.round(6)
    array([30.])
    """
    from scipy.optimize import OptimizeResult

    if bounds is None:
        bounds = [(None, None)] * len(x0)
    elif hasattr(bounds, "lb"):
        bounds = list(zip(*np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2], strict=True))
    if len(bounds := list(bounds)) == len(x0):  # as SciPy's own methods do, start from the nearest point of the box
        x0 = np.array([_nearest(x, *pair) if np.shape(pair) == (2,) else x for x, pair in zip(x0, bounds, strict=True)])
    # For SciPy's `minimize`, a single argument is the point, whatever its name, unless that is `intermediate_result`.
    takes_point = (
        callback is not None and len(required := arguments(callback)) < 2 and required != ["intermediate_result"]
    )
    options["callback"] = (lambda result: callback(result.x)) if callback and takes_point else callback
    options = {name: value for name, value in options.items() if name not in _UNUSED}
    return OptimizeResult(minimize(fun, bounds, args, x0=x0, **options))
