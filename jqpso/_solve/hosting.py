"""Objectives that JAX cannot trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jqpso._checks import count, flag
from jqpso._core.problem import check_scalar
from jqpso._solve.devices import cores


class Host:
    """A function that is called from Python, on NumPy arrays. See `host`."""

    def __init__(self, fun: Callable[..., Any], workers: Any, vectorized: bool) -> None:
        self.fun, self.workers, self.vectorized = fun, workers, vectorized

    def __call__(self, x: Any, *args: Any) -> Any:
        if isinstance(x, jax.core.Tracer):
            raise TypeError("JAX cannot trace a jqpso.host objective. Give it to minimize or a sweep, or use AskTell.")
        return self.fun(x, *args)

    @contextlib.contextmanager
    def pool(self) -> Iterator[Callable[..., Any]]:
        """Provide a `map` over the workers."""
        if self.workers == 1:
            yield map
        elif isinstance(self.workers, int):
            threads = ThreadPoolExecutor(self.workers, "jqpso-host")
            try:
                yield threads.map
            finally:
                threads.shutdown(cancel_futures=True)
        else:
            yield getattr(self.workers, "map", self.workers)

    def evaluate(self, map_: Callable[..., Any], points: np.ndarray, unravel: Callable[..., Any], args: Any) -> Any:
        """Return the values of `points [n, dim]`."""
        call = functools.partial(_call, self.fun, args)
        if not self.vectorized:
            values = list(map_(call, [unravel(point) for point in points]))
            return np.array([v if isinstance(v, float) else check_scalar(v, np).item() for v in values], float)
        shares = np.array_split(points, min(len(points), self.workers if isinstance(self.workers, int) else cores()))
        values = list(map_(call, [unravel(share) for share in shares]))
        return np.concatenate([one_each(v, len(share)) for v, share in zip(values, shares, strict=True)])


def one_each(values: Any, points: int) -> np.ndarray:
    """Return `values` as one float for each of so many points, or say what is wrong with them."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.size != points or array.squeeze().ndim > 1:
        raise ValueError(
            f"Expected one real value for each of {points} points (the rows), but got {array.dtype} of "
            f"shape {array.shape}."
        )
    return array.reshape(points).astype(float)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def host(fun: Callable[..., Any], workers: Any = 1, *, vectorized: bool = False) -> Host:
    """Wrap an objective that JAX cannot trace, such as NumPy code or a simulator.

    It is called only for the points that the algorithm needs, and its exceptions reach you unchanged.

    Args:
        fun: `fun(x, *args)` for a NumPy array `x`.
        workers: How many threads evaluate a batch of points (-1 for one per core), or an executor or pool
            to do it. Threads suit code that waits or releases the GIL; pure Python needs a process pool.
            A batch is one block of particles from each run, so the sequential order has little to share.
        vectorized: Whether `fun` maps many points `[n, dim]` to their values `[n]`.

    >>> import jqpso, math
    >>> result = jqpso.minimize(host(lambda x: math.hypot(x[0] - 1, x[1])), [(-5, 5)] * 2, iterations=100)
    >>> bool(result.fun < 1e-6)
    True
    """
    if not callable(fun):
        raise TypeError(f"The objective must be callable, not {fun!r}.")
    if not callable(getattr(workers, "map", workers)):
        workers = cores() if workers == -1 else count("workers", workers)
    return Host(fun.fun if isinstance(fun, Host) else fun, workers, flag("vectorized", vectorized))
