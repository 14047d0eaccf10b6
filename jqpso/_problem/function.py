"""A user's objective or constraint: the function itself, which is the truth, and its trace while the two match."""

import contextlib
import copy
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqpso._core.noise import Noisy
from jqpso._core.types import AnyFunction, ArrayLike, DType, PyTree
from jqpso._identity import refresh_copies
from jqpso._jax.debugging import is_debugging
from jqpso._jax.jaxprs import under_transformation
from jqpso._jax.xla import full_precision
from jqpso._problem.hosting import Host, Mapper, host, serially
from jqpso._problem.samples import Samples
from jqpso._problem.tracing import watch
from jqpso._problem.tracing.program import Traced
from jqpso._problem.tracing.trace import Trace, Traces, Untraceable, as_datum, trace, with_data
from jqpso._problem.trees import leaves_of, map_leaves
from jqpso._problem.values import Reader
from jqpso._problem.variables.layout import Layout

_ARRAYS = (np.ndarray, np.generic, jax.Array)
_FEW_STEPS = 5000  # operations in loops that are done one by one in about the time that compiling them takes


class UserFunction:
    """`fun(x, *args)` on flat points. Make it and use it in the precision of the runs.

    Args:
        name: What messages call it.
        read: Makes numbers of what it returns.

    Attributes:
        is_noisy: Whether it takes a key. That is then the first of its `args`, and all calls from Python get the same.
        trace: None if JAX cannot trace it, or it is marked with `host`.
        fallback_reason: Why it is called from Python, though the user did not ask for that; or None.
        mismatch: How a call has differed from the trace, or None.
        calls: How often it has been called on a point.
        samples: Some of those calls.
        scale: The usual size of its values, or 1 if that is less.
    """

    def __init__(
        self,
        name: str,
        fun: AnyFunction,
        args: tuple[PyTree, ...],
        layout: Layout,
        dtype: DType,
        read: Reader,
        traces: Traces | None = None,
    ) -> None:
        self.name, self.host = name, fun if isinstance(fun, Host) else host(fun)
        self.is_noisy = isinstance(self.host.fun, Noisy)
        args = (jax.random.key(0, impl="threefry2x32"), *args) if self.is_noisy else args
        self._args, self._layout, self._dtype, self._read = args, layout, dtype, read
        self.trace: Trace | None = None
        self.fallback_reason: str | None = None
        self.mismatch: str | None = None
        self.hides: str | None = None  # an exception that it caught while it was traced, and never meets otherwise
        self.broken: Exception | None = None  # an error that only tracing shows, since JAX would pass over it
        self.calls, self.samples, self.scale = 0, Samples(), 1.0
        self._takes_numpy: bool | None = None
        refresh_copies(self.roots)
        if isinstance(fun, Host) or layout.objects:
            return
        if is_debugging() and not under_transformation() and not self.is_noisy:
            self.host = host(_Debugged(fun))
            return
        try:
            self.trace = self._traced(fun, traces)
            self.fallback_reason = self.trace.fault or (None if under_transformation() else self.trace.effect)
        except IndexError as error:
            self.broken, self.fallback_reason = error, str(error)
        except Untraceable as error:
            self.fallback_reason = " ".join([str(advised(error)), *getattr(error, "__notes__", ())])

    def _traced(self, fun: AnyFunction, traces: Traces | None) -> Trace:
        """Give named integer variables as real numbers, or if the function needs that, as integers."""
        try:
            return trace(fun, self._args, self._layout, self._dtype, traces)
        except Untraceable as error:
            if self._layout.integer is None or self._layout.is_plain:
                raise
            try:
                found = trace(fun, self._args, whole := self._layout.with_integers(True), self._dtype, traces)
            except Untraceable:
                raise error from error.__cause__
            self._layout = whole
            return found

    def sibling(self, data: Mapping[int, ArrayLike], layout: Layout) -> "UserFunction":
        """Return a traced function with other numbers. `UserProblem.sibling` explains them."""
        assert self.trace is not None
        own, places = copy.copy(self), itertools.count(-self.is_noisy)
        own._args, own._layout = (
            map_leaves(lambda leaf: data.get(next(places), leaf), self._args),
            layout.with_integers(self._layout.as_integers),
        )
        own.samples, own.mismatch = Samples(), None
        chosen = itertools.compress(itertools.count(-self.is_noisy), self.trace.is_data)
        pairs = itertools.zip_longest(chosen, self.trace.traced.data)
        arrays = tuple(as_datum(data[place], self._dtype) if place in data else old for place, old in pairs)
        own.trace = dataclasses.replace(
            self.trace, traced=self.trace.traced.replace(data=arrays).with_last(layout.data)
        )
        return own

    def refuse_if_noisy_on_host(self) -> None:
        """Raise a TypeError if it takes a key, but cannot be compiled into the loop that has the keys."""
        if self.is_noisy and self.traced is None:
            raise self.broken or TypeError(
                f"jqpso.noisy needs a function fun(x, key, *args) that JAX can compile, and {self.name} is none: "
                f"{self.fallback_reason or 'it is marked with host, or has a Choice of objects'}. If it draws its own "
                "noise, wrap it in jqpso.host(fun, noisy=True)."
            )

    @property
    def traced(self) -> Traced | None:
        """The program that stands in for the function, unless Python has to call it."""
        return None if self.trace is None or self.fallback_reason else self.trace.traced

    @property
    def roots(self) -> dict[str, object]:
        """The objects from which its `Sources` are found."""
        return {"fun": self.host, "args": self._args}

    @property
    def program(self) -> str | None:
        """What is stored of its trace, if that gives its values."""
        trace = self.trace
        return None if trace is None or trace.fault or (self.fallback_reason and not trace.effect) else trace.record

    @functools.cached_property
    def eps(self) -> float:
        """The rounding error of the coarsest numbers that it computes with."""
        assert self.trace is not None
        dtypes = [self._dtype, *(leaf.dtype for leaf in leaves_of(self._args) if isinstance(leaf, _ARRAYS))]
        coarsest = max(float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, np.inexact))
        return max(coarsest, self.trace.traced.program.eps)

    @property
    def is_expensive(self) -> bool:
        """Whether JAX compiles the function's loops anew for each call on a point."""
        return self.trace is not None and self.trace.traced.program.steps_in_loops > _FEW_STEPS

    def __call__(self, x: np.ndarray) -> float | np.ndarray:
        """Return the real function's value or values at a point."""
        if self.broken:
            raise self.broken
        self.calls += 1
        steps = 0 if self.trace is None else self.trace.traced.program.steps_in_loops
        try:
            with jax.disable_jit() if 0 < steps <= _FEW_STEPS else contextlib.nullcontext(), full_precision():
                if self.trace is not None and self._takes_numpy is None:
                    value = self._first_call(x, self.trace)
                else:
                    value = self._call(x, self._takes_numpy is not False)
        except Exception as error:
            advised(error)
            raise
        self.samples.add(x, value)
        return value

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return a point of the swarm on the user's scales."""
        return x if self._layout.scales is None else np.asarray(self._layout.scales.outward(x))

    def evaluate(self, points: np.ndarray, map_: Mapper) -> Iterator[tuple[int, Any]]:
        """Yield each row of `points [n, dim]` with the function's value or values there, as they come."""
        if self.broken or self.trace:
            yield from map_(self, list(points))
            return
        self.calls += len(points)
        try:
            for row, value in self.host.evaluate(map_, points, self._layout, self._args, self._read):
                self.samples.add(points[row], value)
                yield row, value
        except Exception as error:
            advised(error)
            raise

    def values(self, points: np.ndarray, map_: Mapper = serially) -> list[Any]:
        """Return the same in the order of the points."""
        found = dict(self.evaluate(points, map_))
        return [found[row] for row in range(len(points))]

    def _call(self, x: np.ndarray, with_numpy: bool) -> float | np.ndarray:
        if with_numpy:
            return self._read(self.host.fun(self._layout.point(x.copy()), *self._args))
        assert self.trace is not None
        args = with_data(self._args, self.trace.is_data, [jnp.asarray(array) for array in self.trace.traced.data])
        return self._read(self.host.fun(self._layout.unravel(jnp.asarray(x)), *args))

    def _first_call(self, x: np.ndarray, trace: Trace) -> float | np.ndarray:
        """Find out whether it takes NumPy arrays, as SciPy would pass, or needs JAX's, as `x.at[0]` does."""
        failure = None
        with watch.exceptions() as raised:
            try:
                value = self._call(x, with_numpy=True)
            except (AttributeError, TypeError, ValueError, AssertionError) as error:
                failure = error
        self._takes_numpy = failure is None and not any(
            new.about_tracers or new.kind is AttributeError for new in set(raised) - trace.caught
        )
        if not self._takes_numpy:
            self.calls += 1
            with watch.exceptions() as raised:
                try:
                    value = self._call(x, with_numpy=False)
                except Exception as error:
                    self._takes_numpy = True
                    raise failure or error from None
        for hidden in sorted(trace.caught - set(raised), key=str):
            self.hides = f"it caught the {hidden.kind.__name__} that tracing raised at {hidden.place}"
        return value


@dataclasses.dataclass
class _Debugged:
    """A function that is called on JAX arrays with `jit` disabled, as its user has asked, and is never traced."""

    fun: AnyFunction

    def __call__(self, x: PyTree, *args: PyTree) -> object:
        with jax.disable_jit():
            return self.fun(map_leaves(lambda leaf: jnp.asarray(leaf) if np.ndim(leaf) else leaf, x), *args)


def advised(error: Exception) -> Exception:
    """Add what to change to an error that comes of the way in which the function is run."""
    text = str(error.__cause__ if isinstance(error, Untraceable) else error)
    if isinstance(error, jax.errors.UnexpectedTracerError):
        note = "The function kept a placeholder from tracing in its own state: wrap it in jqpso.host(fun)."
    elif isinstance(error, TypeError | ValueError) and ("float32" in text or "f32[" in text) and "64" in text:
        note = (
            "The function mixes float32 and float64. jqpso computes in float64 unless told otherwise, while arrays "
            "made with jax.numpy outside the call are float32. Pass dtype='float32', or make those arrays with "
            "NumPy, or with dtype=x.dtype inside the function."
        )
    else:
        return error
    if note not in getattr(error, "__notes__", ()):
        error.add_note(note)
    return error
