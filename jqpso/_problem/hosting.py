"""Objectives that JAX cannot trace."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from typing import Any, Protocol

import jax
import numpy as np

from jqpso._checks import cores, count, flag
from jqpso._core.types import AnyFunction, PyTree
from jqpso._problem.values import Reader, by_point
from jqpso._problem.variables.layout import Layout
from jqpso._threads import result_of

Mapper = Callable[[AnyFunction, list[PyTree]], Iterable[object]]
_NOTHING = object()  # what a call that failed or was cancelled has returned


class Pool(Protocol):
    """An executor, or a pool of processes."""

    @property
    def map(self) -> Callable[..., Iterable[object]]: ...


Workers = int | Pool | Mapper


class Host:
    """A function that is called from Python, on NumPy arrays. See `host`."""

    def __init__(self, fun: AnyFunction, workers: Workers, vectorized: bool, noisy: bool = False) -> None:
        self.fun, self.workers, self.vectorized, self.noisy = fun, workers, vectorized, noisy

    def __call__(self, x: PyTree, *args: PyTree) -> object:
        if isinstance(x, jax.core.Tracer):
            raise TypeError("JAX cannot trace a jqpso.host objective. Give it to minimize or a sweep, or use AskTell.")
        return self.fun(x, *args)

    @property
    def identified_by(self) -> dict[str, object]:
        """What stands for it among `Sources`. Its workers do not change its values."""
        return {"fun": self.fun}

    @property
    def width(self) -> int | None:
        """How many workers it has, if that can be told. The standard library's pools keep that to themselves."""
        pool = getattr(self.workers, "__self__", self.workers)
        found = (pool, getattr(pool, "_max_workers", None), getattr(pool, "_processes", None))
        return next((number for number in found if isinstance(number, int)), None)

    @contextlib.contextmanager
    def pool(self, check: Callable[[], None] | None = None) -> Iterator[Mapper]:
        """Provide a `map` over the workers. With a `check`, they get one batch at a time, each after a check."""
        with contextlib.ExitStack() as stack:
            pool: Any = map if self.workers == 1 else self.workers
            if isinstance(pool, int):
                stack.callback((pool := ThreadPoolExecutor(pool, "jqpso-host")).shutdown, cancel_futures=True)
            map_ = getattr(pool, "map", pool)
            if isinstance(pool, Executor) and str(getattr(map_, "__module__", "")).startswith("concurrent.futures"):
                map_ = functools.partial(_submitted, pool)
            yield map_ if check is None else functools.partial(_in_batches, map_, self.width, check)

    def evaluate(
        self, map_: Mapper, points: np.ndarray, layout: Layout, args: tuple[PyTree, ...], read: Reader
    ) -> Iterator[Any]:
        """Yield what `read` makes of the outputs at `points [n, dim]`, or None where a worker has given nothing."""
        call = functools.partial(_call, self.fun, args)
        if not self.vectorized:
            for returned in map_(call, [layout.point(x) for x in points]):
                yield None if returned is _NOTHING else read(returned)
            return
        shares = np.array_split(points, min(len(points), self.width or cores()))
        for returned, share in zip(map_(call, [layout.unravel(share) for share in shares]), shares, strict=True):
            yield from [None] * len(share) if returned is _NOTHING else by_point(returned, len(share), read)


def _submitted(executor: Executor, fun: AnyFunction, items: list[PyTree]) -> Iterator[object]:
    """Like the executor's `map`, but after a failure first give the results of the calls that were under way."""
    futures = collections.deque(executor.submit(fun, item) for item in items)
    try:
        while futures:
            result = result_of(futures[0])
            futures.popleft()
            yield result
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        started = [future for future in reversed(futures) if not future.cancel()]
        wait(started, None if isinstance(error, Exception) else 0)
        for future in futures:
            yield future.result() if future in started and future.done() and not future.exception() else _NOTHING
        raise
    finally:
        for future in futures:
            future.cancel()


def _in_batches(
    map_: Mapper, size: int | None, check: Callable[[], None], fun: AnyFunction, items: list[PyTree]
) -> Iterator[object]:
    for first in range(0, len(items), size := size or len(items)):
        check()
        yield from map_(fun, items[first : first + size])


def _call(fun: AnyFunction, args: tuple[PyTree, ...], x: PyTree) -> object:
    return fun(x, *args)


def host(fun: AnyFunction, workers: Workers = 1, *, vectorized: bool = False, noisy: bool = False) -> Host:
    """Wrap an objective or a constraint that JAX cannot trace, such as NumPy code or a simulator.

    It is called only for the points that the algorithm needs, and its exceptions reach you unchanged. `minimize` takes
    such a constraint to be as expensive as the objective, and counts the points at which it is called.

    Args:
        fun: `fun(x, *args)` for a NumPy array `x`. Named scalars come as Python numbers.
        workers: How many threads evaluate a batch of points (-1 for one per core), or an executor or pool
            to do it. Threads suit code that waits or releases the GIL; pure Python needs a process pool.
            The default fills its batches to suit them. A named algorithm gives them one block of particles at a time.
        vectorized: Whether `fun` maps many points `[n, dim]` to their values `[n]`; or for a constraint, `[n, output]`.
        noisy: Whether to call it again at a point that it has had, where all variables are integers or choices.

    >>> import jqpso, math
    >>> result = jqpso.minimize(jqpso.host(lambda x: math.hypot(x[0] - 1, x[1])), [(-5, 5)] * 2, iterations=100)
    >>> bool(result.fun < 1e-6)
    True
    """
    if not callable(fun):
        raise TypeError(f"The objective must be callable, not {fun!r}.")
    if not callable(getattr(workers, "map", workers)):
        workers = cores() if workers == -1 else count("workers", workers)
    return Host(
        fun.fun if isinstance(fun, Host) else fun, workers, flag("vectorized", vectorized), flag("noisy", noisy)
    )
