"""Objectives that JAX cannot trace."""

import contextlib
import functools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol

import jax
import numpy as np

from jqpso._checks import cores, count, flag
from jqpso._core.types import AnyFunction, PyTree
from jqpso._problem.values import Reader, by_point
from jqpso._problem.variables.layout import Layout
from jqpso._threads import SPELL

# Calls a function on some items, and yields the place of each item with its result, as soon as that is there.
Mapper = Callable[[AnyFunction, list[PyTree]], Iterable[tuple[int, Any]]]


class Pool(Protocol):
    """An executor, or a pool of processes."""

    @property
    def map(self) -> Callable[..., Iterable[object]]: ...


Workers = int | Pool | Callable[[AnyFunction, list[PyTree]], Iterable[object]]


def serially(fun: AnyFunction, items: list[PyTree]) -> Iterator[tuple[int, Any]]:
    """The `Mapper` that has no workers."""
    return ((place, fun(item)) for place, item in enumerate(items))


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
        """Provide the workers. With a `check`, they get one batch at a time, each after a check."""
        with contextlib.ExitStack() as stack:
            pool: Any = self.workers
            if isinstance(pool, int) and pool > 1:
                stack.callback((pool := ThreadPoolExecutor(pool, "jqpso-host")).shutdown, cancel_futures=True)
            in_order: Any = getattr(pool, "map", pool)
            map_: Mapper = serially if pool == 1 else lambda fun, items: enumerate(in_order(fun, items))
            if isinstance(pool, Executor) and str(getattr(in_order, "__module__", "")).startswith("concurrent.futures"):
                map_ = functools.partial(_submitted, pool)
            yield map_ if check is None else functools.partial(_in_batches, map_, self.width, check)

    def evaluate(
        self, map_: Mapper, points: np.ndarray, layout: Layout, args: tuple[PyTree, ...], read: Reader
    ) -> Iterator[tuple[int, Any]]:
        """Yield each row of `points [n, dim]` with what `read` makes of the function's outputs there, as they come."""
        call, points = functools.partial(_call, self.fun, args), points.copy()  # which the function may write to
        if not self.vectorized:
            yield from ((row, read(returned)) for row, returned in map_(call, [layout.point(x) for x in points]))
            return
        shares = np.array_split(np.arange(len(points)), min(len(points), self.width or cores()))
        for place, returned in map_(call, [layout.unravel(points[share]) for share in shares]):
            yield from zip(shares[place].tolist(), by_point(returned, len(shares[place]), read), strict=True)


def _submitted(executor: Executor, fun: AnyFunction, items: list[PyTree]) -> Iterator[tuple[int, Any]]:
    """The `Mapper` of an executor. After a failure, it first yields the results of the calls that were under way."""
    places, finished = {executor.submit(fun, item): i for i, item in enumerate(items)}, queue.SimpleQueue[Future[Any]]()
    try:
        for future in list(places):
            future.add_done_callback(finished.put)
        while places:
            with contextlib.suppress(queue.Empty):
                future = finished.get(timeout=SPELL)
                if future.cancelled() or future.exception():
                    break
                yield places.pop(future), future.result()
        if places:
            future.result()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        started = [future for future in reversed(places) if not future.cancel()]
        wait(started, None if isinstance(error, Exception) else 0)
        yield from ((places[future], future.result()) for future in started if future.done() and not future.exception())
        raise
    finally:
        for future in places:
            future.cancel()


def _in_batches(
    map_: Mapper, size: int | None, check: Callable[[], None], fun: AnyFunction, items: list[PyTree]
) -> Iterator[tuple[int, Any]]:
    for first in range(0, len(items), size := size or len(items)):
        check()
        yield from ((first + place, result) for place, result in map_(fun, items[first : first + size]))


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
        noisy: Whether its value at a point varies. It may then be called again at a point that it has had, and stored
            work is not refused when its values differ.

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
