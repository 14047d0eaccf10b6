"""Objectives that JAX cannot trace."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import jax
import numpy as np

from jqpso._checks import cores, count, flag
from jqpso._core.types import AnyFunction, PyTree
from jqpso._problem.values import one_each, one_value
from jqpso._problem.variables.layout import Layout

Mapper = Callable[[AnyFunction, list[PyTree]], Iterable[object]]


class Pool(Protocol):
    """An executor, or a pool of processes."""

    @property
    def map(self) -> Callable[..., Iterable[object]]: ...


Workers = int | Pool | Mapper


class Host:
    """A function that is called from Python, on NumPy arrays. See `host`."""

    def __init__(self, fun: AnyFunction, workers: Workers, vectorized: bool) -> None:
        self.fun, self.workers, self.vectorized = fun, workers, vectorized

    def __call__(self, x: PyTree, *args: PyTree) -> object:
        if isinstance(x, jax.core.Tracer):
            raise TypeError("JAX cannot trace a jqpso.host objective. Give it to minimize or a sweep, or use AskTell.")
        return self.fun(x, *args)

    @property
    def identified_by(self) -> dict[str, object]:
        """What stands for it among `Sources`. Its workers do not change its values."""
        return {"fun": self.fun}

    @contextlib.contextmanager
    def pool(self) -> Iterator[Mapper]:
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
            yield self.workers.map if hasattr(self.workers, "map") else self.workers

    def evaluate(
        self, map_: Mapper, points: np.ndarray, layout: Layout, args: tuple[PyTree, ...], values: list[float]
    ) -> None:
        """Add the values of `points [n, dim]` to a list, as they come."""
        call = functools.partial(_call, self.fun, args)
        if not self.vectorized:
            values += map(one_value, map_(call, [layout.point(x) for x in points]))
            return
        shares = np.array_split(points, min(len(points), self.workers if isinstance(self.workers, int) else cores()))
        for returned, share in zip(map_(call, [layout.unravel(share) for share in shares]), shares, strict=True):
            values += one_each(returned, len(share)).tolist()


def _call(fun: AnyFunction, args: tuple[PyTree, ...], x: PyTree) -> object:
    return fun(x, *args)


def host(fun: AnyFunction, workers: Workers = 1, *, vectorized: bool = False) -> Host:
    """Wrap an objective or a constraint that JAX cannot trace, such as NumPy code or a simulator.

    It is called only for the points that the algorithm needs, and its exceptions reach you unchanged.

    Args:
        fun: `fun(x, *args)` for a NumPy array `x`. Named scalars come as Python numbers.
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
