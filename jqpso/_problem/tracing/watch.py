"""Sees what a function does besides returning a value: what it raises and catches, draws, and keeps."""

import contextlib
import gc
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jqpso._origins import origin_of_class, origin_of_module

_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, jax.errors.UnexpectedTracerError)
_MOST_OBJECTS = 200_000  # that are searched for a kept tracer


class Raised(NamedTuple):
    """An exception that passed through a function, whether or not it was caught there."""

    kind: type[BaseException]
    place: str
    about_tracers: bool


@contextlib.contextmanager
def exceptions() -> Iterator[list[Raised]]:
    """Collect the exceptions in the user's code, and those about tracers in libraries that do not know JAX.

    A library that does know it catches those on purpose. Debuggers and coverage tools are held off meanwhile.
    """
    seen: list[Raised] = []

    def on_call(frame: types.FrameType, event: str, _: object) -> Any:
        whose = origin_of_module(frame.f_globals)
        if whose != "user" and (whose != "installed" or _knows_jax(frame.f_globals)):
            return None
        frame.f_trace_lines = False
        return on_event

    def on_event(frame: types.FrameType, event: str, about: Any) -> Any:
        if event == "exception" and not issubclass(about[0], StopIteration | GeneratorExit):
            texts = [text for text in about[1].args if isinstance(text, str)]
            about_tracers = isinstance(about[1], _TRACER_ERRORS) or any("Tracer" in text for text in texts)
            if about_tracers or origin_of_module(frame.f_globals) == "user":
                seen.append(Raised(about[0], f"{frame.f_code.co_filename}:{frame.f_lineno}", about_tracers))
        return on_event

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(before)


def _knows_jax(namespace: dict[str, object]) -> bool:
    return "jax" in namespace or "jnp" in namespace or str(namespace.get("__package__")).startswith("jax")


def generators() -> tuple[object, bytes]:
    """Return the states of Python's and NumPy's global generators."""
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))


def draws(run: Callable[[], object]) -> bool:
    """Whether every call of `run` draws from those generators. Other threads move them too, Dask's among them."""
    drawn: list[object] = []

    def on_event(frame: types.FrameType, event: str, called: object) -> None:
        if event == "c_call" and isinstance(getattr(called, "__self__", None), random.Random):
            drawn.append(called)

    for _ in range(3):
        numpys, before = generators()[1], sys.getprofile()
        sys.setprofile(on_event)
        try:
            run()
        finally:
            sys.setprofile(before)
        if drawn or numpys == generators()[1]:
            return bool(drawn)
    return True


def holds_tracer(*roots: object) -> bool:
    """Whether a tracer can be reached from some objects, without passing through JAX's own."""
    seen, level = set[int](), list(roots)
    while level and len(seen) < _MOST_OBJECTS:
        if any(issubclass(type(item), jax.core.Tracer) for item in level):
            return True
        fresh = {id(item): item for item in level if id(item) not in seen}
        seen.update(fresh)
        level = [part for item in fresh.values() for part in _parts(item) if gc.is_tracked(part)]
    return False


def _parts(item: object) -> list[object]:
    if type(item) is types.FunctionType:
        if origin_of_module(item.__globals__) != "user":
            return [*(item.__closure__ or ())] if not _knows_jax(item.__globals__) else []
        named = [item.__globals__.get(name) for name in _names(item.__code__)]
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item), *named]
    if type(item) is types.ModuleType:
        return [vars(item)] if "__file__" in vars(item) and origin_of_module(vars(item)) == "user" else []
    if issubclass(type(item), type):
        return [*vars(item).values()] if origin_of_class(cast(type, item)) == "user" else []
    return [] if str(type(item).__module__).startswith("jax") else gc.get_referents(item)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
